//! Runs sweeps on all cores, with progress, and resumes them.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use npemu_dataplane::Schemes;
use npemu_lab::{Batch, Journal, Plan, Record, Scenario, Series, Shard};

use super::progress::Progress;
use crate::error::Result;
use crate::output::note;

/// Checking fewer runs than this is over before anyone wonders.
const MANY_RUNS: usize = 10_000;

#[derive(Default, clap::Args)]
#[group(skip)]
pub(crate) struct Runner {
    /// How many runs at once [default: one for each core]
    #[arg(short, long, value_name = "N")]
    pub(super) jobs: Option<NonZeroUsize>,
    /// Add each finished run to FILE, and skip the runs that it holds already
    #[arg(long, value_name = "FILE")]
    pub(crate) resume: Option<PathBuf>,
}

impl Runner {
    /// The file to add runs to, and the runs that are done.
    pub(super) fn resume(
        &self,
        plans: &[Plan],
        shard: Shard,
    ) -> Result<(Option<Journal>, Vec<Record>)> {
        let (journal, records) = self.resume.as_deref().map(Journal::open).transpose()?.unzip();
        let mut records = records.unwrap_or_default();
        let stale = records.extract_if(.., |record| !record.is_current()).count();
        if let Some(path) = self.resume.as_deref().filter(|_| stale > 0) {
            note(format_args!(
                "warning: {stale} runs in {} are of another revision of the simulation, whose results \
                 may differ; they stay in the file and are not used",
                path.display()
            ));
        }
        let batch = Batch::new(plans, shard, &records);
        let (left, all) = (batch.runs(), Batch::new(plans, shard, &[]).runs());
        if left < all {
            note(format_args!("resuming: {} of {all} runs are done", all - left));
        }
        Ok((journal, records))
    }

    fn jobs(&self) -> NonZeroUsize {
        self.jobs.or(std::thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN)
    }

    /// Simulates `plan`, and keeps the series of each run if they are to be `traced`. Those are never resumed.
    pub(super) fn run_all(
        &self,
        plan: &Plan,
        shard: Shard,
        traced: bool,
    ) -> Result<(Vec<Record>, Vec<Series>)> {
        let plans = std::slice::from_ref(plan);
        if !traced {
            return Ok((self.run(plans, shard)?, Vec::new()));
        }
        let (mut runs, mut progress) = (BTreeMap::new(), Progress::new(plan.runs(), "runs"));
        let trace = |plan: &Plan, run| Ok((run, plan.trace(run, &mut ())?));
        Batch::new(plans, shard, &[]).run_with(self.jobs(), trace, |(run, traced)| {
            runs.insert(run, traced);
            progress.step();
            Ok(())
        })?;
        Ok(runs.into_values().unzip())
    }

    /// The records of every run of `shard`, in any order and perhaps among others.
    pub(crate) fn run(&self, plans: &[Plan], shard: Shard) -> Result<Vec<Record>> {
        let (mut journal, mut records) = self.resume(plans, shard)?;
        let batch = Batch::new(plans, shard, &records);
        let mut progress = Progress::new(batch.runs(), "runs");
        batch.run(self.jobs(), |record| {
            journal.iter_mut().try_for_each(|journal| journal.add(&record))?;
            records.push(record);
            progress.step();
            Ok(())
        })?;
        Ok(records)
    }
}

/// Checks `scenario`, and shows how far that is if it has many runs.
pub(crate) fn plan(scenario: Scenario, schemes: &Schemes) -> Result<Plan> {
    let mut progress = None;
    Ok(Plan::with_progress(scenario, schemes, |checked, runs| {
        if checked == 0 && runs >= MANY_RUNS {
            note(format_args!("checking {runs} runs before the first starts"));
            progress = Some(Progress::new(runs, "checked"));
        }
        progress.iter_mut().for_each(Progress::step);
    })?)
}
