//! The `npemu` command line, as a library, so that a program can be npemu plus feedback schemes of its own.

#![forbid(unsafe_code)]

mod child;
mod clouds;
mod commands;
mod doctor;
mod error;
mod fail_on;
mod hang_up;
mod lifetime;
mod live;
mod output;
mod proxy;
mod report;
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

const MANUAL: &str = "Start with docs/tutorial.md. docs/glossary.md defines cloud, hook and the other words, and \
docs/troubleshooting.md goes by symptom. These pages are in npemu's source, and with the Debian package in /usr/share/doc/npemu.

Exit status: 0 for success, 1 for a failure while running, 2 for bad usage or input, and 3 for a verdict that --fail-on rejects. \
With a COMMAND that fails, it is that command's.";

/// An inline two-port network emulator: delay, jitter, loss, rate limits, header rewrites and router feedback
#[derive(Parser)]
#[command(name = "npemu", version, after_help = MANUAL)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

/// The command line's definition, from which the help, the man pages and the completions all come.
fn definition(schemes: &Schemes) -> clap::Command {
    Cli::command().mut_subcommands(|command| match command.get_name() {
        "send" => commands::name_page(commands::offer_protocols(command, schemes)),
        _ => commands::name_page(command),
    })
}

/// Runs the command line of this process. Flags and files can name anything in `schemes`.
pub fn main(schemes: Schemes) -> ExitCode {
    let matches = definition(&schemes).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    cli.command.run(&schemes).unwrap_or_else(|failure| {
        output::note(format_args!("error: {}", failure.message));
        ExitCode::from(failure.status)
    })
}
