//! The subcommands, a file each.

mod manual;

use npemu_dataplane::Schemes;

use crate::error::Result;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write the man pages and shell completions, for packagers
    #[command(hide = true)]
    Manual(manual::Args),
}

impl Command {
    pub(crate) fn run(self, schemes: &Schemes) -> Result {
        let _ = schemes;
        match self {
            Self::Manual(args) => manual::run(&args),
        }
    }
}
