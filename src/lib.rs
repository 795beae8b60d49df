//! The `npemu` command line, as a library, so that a program can be npemu plus feedback schemes of its own.

#![forbid(unsafe_code)]

mod child;
mod clouds;
mod commands;
mod doctor;
mod error;
mod fail_on;
mod lifetime;
mod live;
mod output;
mod proxy;
mod session;
mod signals;
mod target;
mod testbed;
mod tester;
mod top;
mod transfer;
mod wait;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};
pub use npemu_dataplane as dataplane;
use npemu_dataplane::Schemes;
pub use npemu_endhost as endhost;

/// An inline two-port network emulator: delay, jitter, loss, rate limits, header rewrites and router feedback
#[derive(Parser)]
#[command(name = "npemu", version)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

/// Runs the command line of this process. Flags and files can name anything in `schemes`.
pub fn main(schemes: Schemes) -> ExitCode {
    let cli = Cli::command().mut_subcommand("send", |it| commands::offer_protocols(it, &schemes));
    let cli = Cli::from_arg_matches(&cli.get_matches()).unwrap_or_else(|error| error.exit());
    cli.command.run(&schemes).unwrap_or_else(|failure| {
        output::note(format_args!("error: {}", failure.message));
        ExitCode::from(failure.status)
    })
}
