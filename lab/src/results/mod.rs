//! The records of a plan, and what its checks and figures make of them.

mod checks;
mod fidelity;
mod figures;
mod overview;
mod report;
mod selection;
mod tables;

use crate::batch::Shard;
use crate::cases::{self, Case, CaseNames};
use crate::error::Result;
use crate::plan::Plan;
use crate::record::Record;
pub use report::Run;
use selection::{Selection, select};

/// The results of a whole plan, or of one shard of it.
#[derive(Debug)]
pub struct Results<'a> {
    plan: &'a Plan,
    records: Vec<(usize, Record)>,
    /// One for each combination of the axes other than `seed`.
    cases: Vec<Case>,
    variants: Vec<Case>,
    warnings: Vec<String>,
}

impl<'a> Results<'a> {
    /// Finds the record of each run of `shard` among `records`, whose order does not matter.
    ///
    /// All that it takes are of one [revision](Record::revision), the latest that has every run.
    pub fn new(plan: &'a Plan, shard: Shard, records: &[Record]) -> Result<Self> {
        let Selection { mut records, warnings } = select(plan, shard, records)?;
        let swept = records.partition_point(|(run, _)| plan.sweep.variant(*run).is_none());
        let variants = records.split_off(swept);
        let variants = variants.chunks(1).flat_map(|one| cases::group(&plan.sweep, one)).collect();
        Ok(Self { plan, cases: cases::group(&plan.sweep, &records), records, variants, warnings })
    }

    /// The records of the sweep, in the order of the runs.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().map(|(_, record)| record)
    }

    /// What a reader must know of the records' revisions, one line each.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn names(&self) -> CaseNames<'_> {
        CaseNames::new(&self.plan.sweep, &self.cases)
    }
}
