//! Runs sweeps on all cores, with progress, and resumes them.

use std::io::IsTerminal;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use npemu_lab::{Batch, Journal, Plan, Record, Shard};

use crate::error::Result;
use crate::output::note;

/// How often progress is noted when standard error is a log and not a terminal.
const LOG_EVERY: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Runner {
    /// How many runs at once [default: one for each core]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// Add each finished run to FILE, and skip the runs that it holds already
    #[arg(long, value_name = "FILE")]
    pub(crate) resume: Option<PathBuf>,
}

impl Runner {
    /// The records of every run of `shard`, in any order and perhaps among others.
    pub(crate) fn run(&self, plans: &[Plan], shard: Shard) -> Result<Vec<Record>> {
        let (mut journal, records) = self.resume.as_deref().map(Journal::open).transpose()?.unzip();
        let mut records = records.unwrap_or_default();
        let batch = Batch::new(plans, shard, &records);
        let (left, all) = (batch.runs(), Batch::new(plans, shard, &[]).runs());
        if left < all {
            note(format_args!("resuming: {} of {all} runs are done", all - left));
        }
        let bar = progress_bar(left as u64, "{wide_bar} {pos}/{len} runs, {elapsed}");
        let mut logged = Instant::now();
        let jobs =
            self.jobs.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN);
        batch.run(jobs, |record| {
            journal.iter_mut().try_for_each(|journal| journal.add(&record))?;
            records.push(record);
            bar.inc(1);
            if !std::io::stderr().is_terminal() && logged.elapsed() >= LOG_EVERY {
                logged = Instant::now();
                note(format_args!("{}/{left} runs", bar.position()));
            }
            Ok(())
        })?;
        Ok(records)
    }
}

/// Shows on a terminal only, and leaves no trace.
pub(super) fn progress_bar(steps: u64, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(steps).with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(250));
    }
    bar
}
