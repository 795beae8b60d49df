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

use clap::error::{ContextKind, ContextValue, ErrorKind};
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

/// For `--rtt`, clap would suggest `--rate`.
fn with_better_tip(mut error: clap::Error, definition: &clap::Command) -> clap::Error {
    let command = std::env::args_os().nth(1).and_then(|name| definition.find_subcommand(name));
    let has_delay =
        command.is_some_and(|it| it.get_arguments().any(|it| it.get_long() == Some("delay")));
    let is_rtt = error.get(ContextKind::InvalidArg) == Some(&ContextValue::String("--rtt".into()));
    if error.kind() == ErrorKind::UnknownArgument && is_rtt && has_delay {
        error.remove(ContextKind::SuggestedArg);
        error.remove(ContextKind::Usage);
        let tip =
            "give --delay half of the round trip, as it applies each way: --delay 50ms makes 100ms";
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}

/// Runs the command line of this process. Flags and files can name anything in `schemes`.
pub fn main(schemes: Schemes) -> ExitCode {
    let matches = definition(&schemes)
        .try_get_matches()
        .unwrap_or_else(|error| with_better_tip(error, &definition(&schemes)).exit());
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    cli.command.run(&schemes).unwrap_or_else(|failure| {
        output::note(format_args!("error: {}", failure.message));
        ExitCode::from(failure.status)
    })
}
