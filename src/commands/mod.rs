//! The subcommands, a file each.

mod manual;
mod measure;

use npemu_dataplane::Schemes;

use crate::error::Result;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Test what lies between two ports: loss, order, delay error and highest rate
    Measure(measure::Args),
    /// Write the man pages and shell completions, for packagers
    #[command(hide = true)]
    Manual(manual::Args),
}

impl Command {
    pub(crate) fn run(self, schemes: &Schemes) -> Result {
        let _ = schemes;
        match self {
            Self::Measure(args) => measure::run(&args),
            Self::Manual(args) => manual::run(&args),
        }
    }
}
