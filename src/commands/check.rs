//! `npemu check`: reads clouds as `run` would, and says what they mean.

use std::path::PathBuf;
use std::process::ExitCode;

use npemu_config::{Disk, Loader};
use npemu_dataplane::Schemes;

use crate::clouds::{Clouds, summarise, warn};
use crate::error::{Failure, Result};
use crate::output::print;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration to check; without one, the flags are printed as TOML
    #[arg(conflicts_with = "config")]
    file: Option<PathBuf>,

    /// Print TOML that -c accepts to standard output, and the summary to standard error
    #[arg(long)]
    toml: bool,

    #[command(flatten)]
    clouds: Clouds,
}

pub(crate) fn run(Args { file, toml, mut clouds }: Args, schemes: &Schemes) -> Result {
    clouds.config = file.or(clouds.config);
    let document = clouds.document()?;
    if clouds.config.is_none() && document.root().keys().next().is_none() {
        return Err(Failure::usage(
            "there is nothing to check; name a file, or give flags like --delay 10ms",
        ));
    }
    let config = Loader::new(schemes.clone()).load(document.clone(), &Disk)?;
    if toml || clouds.config.is_none() {
        summarise(&config);
        // A drawn seed is no part of what the user described.
        print(
            if config.seed_was_drawn() { document.to_toml() } else { config.to_toml() }.trim_end(),
        )?;
    } else {
        print(config.summary().trim_end())?;
    }
    warn(&config);
    Ok(ExitCode::SUCCESS)
}
