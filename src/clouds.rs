//! The flags that describe the clouds, shared by every command that runs some.

use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser};
use npemu_config::{Config, Disk, Document, Edit, Loader, Profile};
use npemu_dataplane::Schemes;

use crate::error::{Failure, Result};
use crate::output::note;

/// The most lines of settings that start-up prints.
const SUMMARY_LINES: usize = 60;

/// A file, flags that make one cloud named `wan`, or a file with flags that change it.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Clouds")]
pub(crate) struct Clouds {
    /// Read clouds and paths from this TOML file; the other flags then change it
    #[arg(short, long, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,

    /// Delay one way, in each direction, like 100ms
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    delay: Option<String>,

    /// Vary the delay uniformly within this much either way, keeping order
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    jitter: Option<String>,

    /// Lose this share of packets at random, like 0.5%
    #[arg(long, value_name = "PERCENT", allow_hyphen_values = true)]
    loss: Option<String>,

    /// Limit the rate, like 100mbit or 12.5MB/s
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    rate: Option<String>,

    /// Size of the queue before the rate limit, like 200p, 1MB or 20ms [default: 100ms]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    queue: Option<String>,

    /// Run router feedback schemes at the queue, like bmcc or oq,xcp
    #[arg(long, value_name = "SCHEME")]
    feedback: Vec<String>,

    /// Start from netem's arguments, a tc script or what `tc qdisc show` prints, like "delay 50ms 5ms loss 1%"
    #[arg(long, value_name = "ARGS", conflicts_with = "profile")]
    netem: Option<String>,

    /// Start from a typical link
    #[arg(long, value_name = "NAME", value_parser = profiles(), ignore_case = true)]
    profile: Option<String>,

    /// Set any key, like loss.burst=3 or b_to_a.rate=5mbit; with several clouds, CLOUD.KEY=VALUE
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,

    /// Seed every random choice [default: drawn and printed]
    #[arg(long, value_name = "N", allow_hyphen_values = true)]
    seed: Option<String>,
}

pub(crate) fn profiles() -> PossibleValuesParser {
    Profile::ALL.iter().map(|profile| PossibleValue::new(profile.name).help(profile.basis)).into()
}

impl From<npemu_config::Error> for Failure {
    fn from(error: npemu_config::Error) -> Self {
        Self::usage(error)
    }
}

impl Clouds {
    /// Loads the clouds and prints them as understood to standard error.
    pub(crate) fn load(&self, schemes: &Schemes) -> Result<Config> {
        let config = Loader::new(schemes.clone()).load(self.document()?, &Disk)?;
        announce(&config);
        Ok(config)
    }

    /// The file as it is now, with the flags applied.
    pub(crate) fn document(&self) -> npemu_config::Result<Document> {
        let mut document =
            self.config.as_deref().map(Document::read).transpose()?.unwrap_or_default();
        let feedback = (!self.feedback.is_empty()).then(|| self.feedback.join(","));
        let flags = [
            ("profile", &self.profile),
            ("netem", &self.netem),
            ("delay", &self.delay),
            ("jitter", &self.jitter),
            ("loss", &self.loss),
            ("rate", &self.rate),
            ("queue", &self.queue),
            ("feedback", &feedback),
            ("seed", &self.seed),
        ];
        let flags = flags.iter().filter_map(|(key, value)| Some(Edit::flag(key, value.as_ref()?)));
        let edits = flags.chain(self.set.iter().map(|text| Edit::parse(text)));
        document.apply(&edits.collect::<npemu_config::Result<Vec<_>>>()?)?;
        Ok(document)
    }
}

/// Prints the settings as understood to standard error, cut short if they are many.
pub(crate) fn summarise(config: &Config) {
    let summary = config.summary();
    let mut lines = summary.lines();
    lines.by_ref().take(SUMMARY_LINES).for_each(note);
    if let left @ 1.. = lines.count() {
        note(format_args!("and {left} more lines, which `npemu check FILE` prints"));
    }
}

/// Prints the settings as understood, a drawn seed and any warnings to standard error.
pub(crate) fn announce(config: &Config) {
    summarise(config);
    if config.seed_was_drawn() && !config.settings().clouds.is_empty() {
        let seed = config.settings().seed.0;
        note(format_args!("seed {seed} was drawn; --seed {seed} repeats it"));
    }
    warn(config);
}

/// Prints the warnings to standard error.
pub(crate) fn warn(config: &Config) {
    config.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
}
