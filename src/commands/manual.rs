//! `npemu manual`: man pages and completions, made from the command line's own definition.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::CommandFactory;
use clap_complete::Shell;

use crate::Cli;
use crate::error::{Failure, Result};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to write to
    folder: PathBuf,
}

pub(crate) fn run(Args { folder }: &Args) -> Result {
    write(folder)
        .map_err(|error| Failure::running(format_args!("{}: {error}", folder.display())))?;
    Ok(ExitCode::SUCCESS)
}

fn write(folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut Cli::command(), "npemu", folder)?;
    }
    clap_mangen::generate_to(Cli::command(), folder)
}
