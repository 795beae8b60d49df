//! `npemu live`: what `sim` runs, in real time.

use std::process::ExitCode;

use npemu_dataplane::Schemes;
use npemu_lab::{Batch, Plan, Record, Results, Scenario, Series, Shard};

use super::runner::{self, Runner};
use super::watcher::Watcher;
use crate::error::{Failure, Result};
use crate::fail_on::FailOn;
use crate::live::{self, Machine};
use crate::output::note;
use crate::session::IdleFlag;

const EXAMPLES: &str = "Examples:
  npemu live --protocol xcp --rate 20mbit --flows 3 --duration 20s --warmup 5s
  npemu live --duration 30s --sweep protocol=cubic,linux:cubic,linux:bbr
  npemu live scenarios/bbr-against-cubic.toml --report bbr.html";

#[derive(clap::Args)]
#[group(skip)]
#[command(
    after_help = EXAMPLES,
    mut_arg("protocol", |arg| arg.help("As for `sim`, or the kernel's, like linux:cubic [default: sack]")),
    mut_arg("duration", |arg| arg.help("How long each run takes [default: 100s]")),
    mut_arg("jobs", |arg| arg.hide(true))
)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(crate) sim: super::Args,
    #[command(flatten)]
    pub(crate) flags: Flags,
}

/// The flags that `sim` lacks.
#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Results")]
pub(crate) struct Flags {
    /// Simulate it too, and lay both over each other in the tables, the report and the plots
    #[arg(long, conflicts_with_all = ["print", "shard"])]
    pub(super) with_sim: bool,
    #[command(flatten)]
    fail_on: FailOn,
    /// What npemu does while nothing is due
    #[arg(long, value_name = "MODE", default_value = "sleep", help_heading = "Options")]
    idle: IdleFlag,
}

impl Flags {
    pub(super) fn status<'a>(&self, records: impl Iterator<Item = &'a Record>) -> Result {
        for fidelity in records.filter_map(|record| record.fidelity.as_ref()) {
            self.fail_on.judge(&fidelity.grade, &fidelity.reason)?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// The simulated twin of a live plan.
pub(super) struct Twin(Plan);

impl Twin {
    pub(super) fn new(scenario: Scenario, schemes: &Schemes) -> Result<Self> {
        runner::plan(scenario, schemes).map(Self).map_err(|failure| Failure {
            message: format!(
                "--with-sim cannot simulate this scenario, so leave it out: {}",
                failure.message
            ),
            ..failure
        })
    }

    /// Call it after the live runs, whose test beds are built without any threads.
    pub(super) fn simulate(&self, traced: bool) -> Result<(Results<'_>, Vec<Series>)> {
        let (records, series) = Runner::default().run_all(&self.0, Shard::default(), traced)?;
        Ok((Results::new(&self.0, Shard::default(), &records)?, series))
    }
}

pub(super) fn prepare(plan: &Plan, runner: &Runner, flags: &Flags) -> Result<Machine> {
    if runner.jobs.is_some_and(|jobs| jobs.get() > 1) {
        return Err(Failure::usage(
            "live runs go one at a time, as they would disturb each other\n  \
             fix: leave --jobs out, or use --shard on several machines",
        ));
    }
    Machine::prepare(plan, flags.idle)
}

/// As [`Runner::run_all`], one run at a time.
pub(super) fn sweep(
    machine: &Machine,
    plan: &Plan,
    runner: &Runner,
    shard: Shard,
    traced: bool,
) -> Result<(Vec<Record>, Vec<Series>)> {
    let plans = std::slice::from_ref(plan);
    let (mut journal, mut records) = runner.resume(plans, shard)?;
    let batch = Batch::new(plans, shard, &records);
    let time = live::duration(batch.pending())?.rounded();
    note(format_args!("{} runs, one at a time, will take {time}", batch.runs()));
    let mut all_series = Vec::new();
    for (done, &(plan, run)) in batch.pending().iter().enumerate() {
        let (record, series) = machine.run(plan, run, traced, &mut Watcher::new())?;
        journal.iter_mut().try_for_each(|journal| journal.add(&record))?;
        let grade = record.fidelity.as_ref().map_or("", |fidelity| &fidelity.grade);
        note(format_args!("{}/{} runs, fidelity {grade}", done + 1, batch.runs()));
        records.push(record);
        all_series.extend(traced.then_some(series));
    }
    Ok((records, all_series))
}

/// For when no table shows the verdicts.
pub(super) fn warn_of_bad_runs<'a>(records: impl Iterator<Item = &'a Record>) {
    let verdicts = records.filter_map(|record| record.fidelity.as_ref());
    for fidelity in verdicts.filter(|fidelity| fidelity.grade == "bad") {
        note(format_args!("fidelity bad: {}", fidelity.reason));
    }
}
