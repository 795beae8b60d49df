//! `npemu manual`: man pages and completions, made from the command line's own definition, which names each command's page.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use npemu_dataplane::Schemes;

use crate::error::{Failure, Result};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to write to
    folder: PathBuf,
}

pub(crate) fn run(Args { folder }: &Args, schemes: &Schemes) -> Result {
    write(crate::definition(schemes), folder)
        .map_err(|error| Failure::running(format_args!("{}: {error}", folder.display())))?;
    Ok(ExitCode::SUCCESS)
}

/// Ends the help of `command` with the page of the manual that describes it.
pub(crate) fn name_page(command: Command) -> Command {
    let page = match command.get_name() {
        "run" | "ctl" => "control",
        "check" => "configuration",
        "demo" | "manual" => "install",
        "doctor" => "ports",
        "send" | "recv" | "probe" => "hosts",
        "sim" => "simulation",
        "reproduce" => "papers",
        name => name,
    };
    let before = command.get_after_help().map(|text| format!("{text}\n\n")).unwrap_or_default();
    let text = format!("{before}Manual: docs/{page}.md");
    command.after_help(text)
}

fn write(program: Command, folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut program.clone(), "npemu", folder)?;
    }
    let mut program = program.disable_help_subcommand(true);
    program.build();
    write_man_pages(&program, folder)
}

fn write_man_pages(command: &Command, folder: &Path) -> io::Result<()> {
    let mut visible = command.get_subcommands().filter(|command| !command.is_hide_set());
    visible.try_for_each(|command| write_man_pages(command, folder))?;
    // The footer would otherwise hold a subcommand's last word, and no version.
    let footer = concat!("npemu ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone()).source(footer).generate_to(folder).map(drop)
}
