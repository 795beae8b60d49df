//! Spreads runs over threads, and sweeps over machines.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

use crate::error::{Error, Result};
use crate::plan::Plan;
use crate::record::Record;

/// One of N parts of a sweep, written `I/N` with I from 1. The default is the whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    index: usize,
    of: usize,
}

impl Default for Shard {
    fn default() -> Self {
        Self { index: 0, of: 1 }
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let whole = |text: &str| text.trim().parse::<usize>().ok();
        match text.split_once('/').and_then(|(number, of)| whole(number).zip(whole(of))) {
            Some((number, of)) if (1..=of).contains(&number) => Ok(Self { index: number - 1, of }),
            _ => Err("write I/N with I from 1 to N, like 3/8"),
        }
    }
}

impl Shard {
    /// Runs are dealt out in turn, so that slow ends of an axis are shared.
    pub(crate) fn runs(self, plan: &Plan) -> impl Iterator<Item = usize> + use<> {
        (self.index..plan.runs()).step_by(self.of)
    }
}

/// The runs of some plans that are still to be done.
#[derive(Debug)]
pub struct Batch<'a> {
    pending: Vec<(&'a Plan, usize)>,
}

impl<'a> Batch<'a> {
    /// The runs of `shard` in each of `plans` that have no [current](Record::is_current) record in `done`.
    /// Equal runs count once.
    pub fn new(plans: &'a [Plan], shard: Shard, done: &[Record]) -> Self {
        let mut seen: HashSet<String> = done.iter().map(|record| record.key.clone()).collect();
        let runs = plans.iter().flat_map(|plan| shard.runs(plan).map(move |run| (plan, run)));
        Self { pending: runs.filter(|(plan, run)| seen.insert(plan.key(*run))).collect() }
    }

    /// How many runs it has.
    pub fn runs(&self) -> usize {
        self.pending.len()
    }

    /// Each run, with its plan.
    pub fn pending(&self) -> &[(&'a Plan, usize)] {
        &self.pending
    }

    /// Simulates on `jobs` threads, and calls `finished` on this one as each run ends.
    ///
    /// After an error no further run starts, but those under way are finished and reported.
    pub fn run(
        &self,
        jobs: NonZeroUsize,
        finished: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        self.run_with(jobs, |plan, run| plan.simulate(run, &mut ()), finished)
    }

    /// As [`run`](Self::run), with `work` in place of a plain simulation.
    #[doc(hidden)]
    pub fn run_with<T: Send>(
        &self,
        jobs: NonZeroUsize,
        work: impl Fn(&Plan, usize) -> Result<T> + Sync,
        mut finished: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let (next, (sender, results)) = (AtomicUsize::new(0), mpsc::channel());
        let stop = || next.store(self.pending.len(), Ordering::Relaxed);
        std::thread::scope(|scope| {
            for worker in 0..jobs.get().min(self.pending.len()) {
                let (sender, next, work) = (sender.clone(), &next, &work);
                let work = move || {
                    while let Some((plan, run)) =
                        self.pending.get(next.fetch_add(1, Ordering::Relaxed))
                    {
                        _ = sender.send(work(plan, *run).inspect_err(|_| stop()));
                    }
                };
                match std::thread::Builder::new().spawn_scoped(scope, work) {
                    Err(error) if worker == 0 => return Err(Error::Output(error)),
                    // The threads that did start will do all the work.
                    Err(_) => break,
                    Ok(_) => {}
                }
            }
            drop(sender);
            let outcomes = results
                .into_iter()
                .map(|result| result.and_then(&mut finished).inspect_err(|_| stop()));
            outcomes.fold(Ok(()), Result::and)
        })
    }
}
