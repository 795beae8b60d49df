//! `--report`, `--series` and `--plots`: records a run of the engines or a replay, and writes its pictures.

mod files;
mod flows;
mod page;
mod recorder;
mod recording;

use std::path::{Path, PathBuf};

use npemu_dataplane::units::Nanos;

pub(crate) use files::Files;
pub(crate) use page::Account;
pub(crate) use recorder::Recorder;
pub(crate) use recording::{Lane, Recording};

use crate::error::Result;

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Reports")]
#[command(group = clap::ArgGroup::new("recorded").multiple(true))]
pub(crate) struct Flags {
    /// Write tables and plots as one HTML page at exit
    #[arg(long, value_name = "FILE", group = "recorded")]
    report: Option<PathBuf>,

    /// Write the time series as CSV at exit
    #[arg(long, value_name = "FILE", group = "recorded")]
    series: Option<PathBuf>,

    /// Write each plot of the report to this directory as an SVG file
    #[arg(long, value_name = "DIR", group = "recorded")]
    plots: Option<PathBuf>,

    /// The step of the time series and the plots
    #[arg(long, value_name = "TIME", default_value = "100ms", requires = "recorded", value_parser = sample)]
    sample: Nanos,
}

fn sample(text: &str) -> std::result::Result<Nanos, String> {
    let allowed = Nanos::from_millis(1)..=Nanos::from_secs(3600);
    match text.parse::<Nanos>().map_err(|error| error.to_string())? {
        time if allowed.contains(&time) => Ok(time),
        _ => Err("give a time from 1ms to 1h".to_owned()),
    }
}

impl Flags {
    /// The files that it names.
    pub(crate) fn paths(&self) -> impl Iterator<Item = &Path> {
        [&self.report, &self.series].into_iter().flatten().map(PathBuf::as_path)
    }

    /// Opens the outputs, which may not be any of `others`. `None` if nothing is to be recorded.
    pub(crate) fn open(&self, others: &[&Path]) -> Result<Option<(Files, Recording)>> {
        let [report, series, plots] =
            [&self.report, &self.series, &self.plots].map(Option::as_deref);
        let files = Files::create(report, series, plots, others)?;
        Ok(files.are_wanted().then(|| (files, Recording::new(self.sample))))
    }
}
