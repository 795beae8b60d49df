//! `npemu sim`: one simulation or a sweep, from a scenario file or from flags.

pub(super) mod live;
mod progress;
pub(super) mod runner;
mod settings;
mod watcher;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use npemu_dataplane::Schemes;
use npemu_lab::{Plan, Record, Results, Scenario, Series, Shard, Verdict};
use npemu_nic_io::OutputFile;

use crate::error::{Failure, Result};
use crate::output::{note, print, print_json, save};
use crate::report::Files;
use live::Twin;
use runner::Runner;
use settings::Settings;
use watcher::Watcher;

/// The report of a sweep of no more runs shows each over time.
const TRACED_RUNS: usize = 6;

const EXAMPLES: &str = "Examples:
  npemu sim --protocol sack --rate 45mbit --rtt 40ms --flows 10 --queue 225p --duration 100s --warmup 25s
  npemu sim --protocol bmcc --rate 100mbit --flows 2 --report bmcc.html
  npemu sim --loss 0.01% --sweep protocol=sack,xcp,bmcc --sweep rtt=20ms,200ms --sweep seed=1..5
  npemu sim --protocol xcp --print > mine.toml && npemu sim mine.toml";

#[derive(clap::Args)]
#[command(arg_required_else_help = true, after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A scenario file. Without one, the flags describe a dumbbell
    scenario: Option<PathBuf>,
    /// Print the scenario with the flags applied, and run nothing
    #[arg(long, conflicts_with_all = ["json", "csv", "series", "report", "plots", "capture", "merge", "resume", "shard"])]
    print: bool,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    outputs: Outputs,
    #[command(flatten)]
    sweep: Sweep,
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Results")]
struct Outputs {
    /// Print one line of JSON for each run
    #[arg(long)]
    json: bool,
    /// Write a row of CSV for each run
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write the time series of a single run as CSV
    #[arg(long, value_name = "FILE", conflicts_with_all = ["merge", "resume", "shard"])]
    series: Option<PathBuf>,
    /// Write tables and plots as one HTML page
    #[arg(long, value_name = "FILE", conflicts_with = "shard")]
    report: Option<PathBuf>,
    /// Write each plot of the report to this directory as an SVG file
    #[arg(long, value_name = "DIR", conflicts_with = "shard")]
    plots: Option<PathBuf>,
    /// Write the packets that leave a cloud in a single run, as pcap or pcapng
    #[arg(long, value_name = "FILE", conflicts_with_all = ["merge", "resume", "shard"])]
    capture: Option<PathBuf>,
    /// The cloud to capture [default: the bottleneck]
    #[arg(long, value_name = "NAME", requires = "capture")]
    cloud: Option<String>,
}

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Sweeps")]
struct Sweep {
    /// Run once for each value, like rtt=20ms,40ms or seed=1..10. Several sweeps multiply
    #[arg(long, value_name = "KEY=VALUES")]
    sweep: Vec<String>,
    #[command(flatten)]
    runner: Runner,
    /// Run only the Ith of N parts, from 1/N to N/N
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Run nothing, and take the results from what shards wrote with --json or --resume
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with_all = ["shard", "resume"])]
    merge: Vec<PathBuf>,
}

impl From<npemu_lab::Error> for Failure {
    fn from(error: npemu_lab::Error) -> Self {
        Self::new(error.is_usage(), error)
    }
}

impl Args {
    fn scenario(&self) -> Result<Scenario> {
        self.settings.scenario(self.scenario.as_deref(), &self.sweep.sweep)
    }

    fn output_paths(&self) -> [Option<&Path>; 4] {
        let Outputs { csv, series, report, capture, .. } = &self.outputs;
        [csv, series, report, capture].map(Option::as_deref)
    }

    /// The files that the outputs with these numbers may not be.
    fn other_paths<'a>(&'a self, plan: &'a Plan, own: &[usize]) -> Vec<&'a Path> {
        let inputs = self.sweep.merge.iter().chain(&self.sweep.runner.resume);
        let outputs =
            self.output_paths().into_iter().enumerate().filter(|(other, _)| !own.contains(other));
        inputs
            .map(PathBuf::as_path)
            .chain(plan.files())
            .chain(outputs.filter_map(|(_, path)| path))
            .collect()
    }
}

/// Runs in real time if it has the flags of `live`.
pub(crate) fn run(args: &Args, schemes: &Schemes, live: Option<&live::Flags>) -> Result {
    let mut scenario = args.scenario()?;
    let twin = live.filter(|flags| flags.with_sim).map(|_| scenario.clone());
    if live.is_some() {
        scenario.make_live();
    }
    let text = args.print.then(|| scenario.to_toml());
    let plan = runner::plan(scenario, schemes)?;
    plan.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
    if let Some(text) = text {
        return print(text.trim_end()).map(|()| ExitCode::SUCCESS);
    }
    let twin = twin.map(|scenario| Twin::new(scenario, schemes)).transpose()?;
    let Outputs { json, csv, series, report, plots, capture, cloud } = &args.outputs;
    if plan.runs() > 1 && (series.is_some() || capture.is_some()) {
        return Err(Failure::usage(format_args!(
            "--series and --capture are for a single run, and this sweep has {}\n  \
             fix: pick one step of each axis, like --sweep rate=10mbit, or write --csv",
            plan.runs()
        )));
    }
    let paths = args.output_paths();
    let to_stdout =
        paths.iter().flatten().filter(|path| OutputFile::is_standard_output(path)).count();
    if to_stdout + usize::from(*json) > 1 {
        return Err(Failure::usage(
            "two results would both go to standard output\n  fix: name a file for one",
        ));
    }
    let shows_tables = !*json && to_stdout == 0;
    if twin.is_some() && !shows_tables && report.is_none() && plots.is_none() {
        return Err(Failure::usage(
            "--with-sim shows in the tables, the report and the plots, and none is asked for\n  \
             fix: add --report FILE, or run `npemu sim` for the simulated records",
        ));
    }
    // Opened first, so that a bad name costs no waiting.
    let csv_file = csv
        .as_deref()
        .map(|path| OutputFile::create(path, &args.other_paths(&plan, &[0])))
        .transpose()?;
    let files = Files::create(
        report.as_deref(),
        series.as_deref(),
        plots.as_deref(),
        &args.other_paths(&plan, &[1, 2]),
    )?;

    let Sweep { runner, shard, merge, .. } = &args.sweep;
    let machine = live
        .filter(|_| merge.is_empty())
        .map(|flags| live::prepare(&plan, runner, flags))
        .transpose()?;
    let is_whole = merge.is_empty() && shard.is_none() && runner.resume.is_none();
    let traced = is_whole && files.are_wanted() && plan.runs() <= TRACED_RUNS;
    let (records, series) = if is_whole && plan.runs() == 1 {
        let mut watcher = Watcher::new();
        if let Some(path) = capture {
            watcher.capture(plan.cloud(cloud.as_deref())?, path, &args.other_paths(&plan, &[3]))?;
        }
        let (record, series) = match (&machine, traced) {
            (Some(machine), _) => machine.run(&plan, 0, traced, &mut watcher)?,
            (None, true) => plan.trace(0, &mut watcher)?,
            (None, false) => (plan.simulate(0, &mut watcher)?, Series::default()),
        };
        watcher.finish()?;
        (vec![record], vec![series])
    } else if let Some(machine) = &machine {
        live::sweep(machine, &plan, runner, shard.unwrap_or_default(), traced)?
    } else if merge.is_empty() {
        runner.run_all(&plan, shard.unwrap_or_default(), traced)?
    } else {
        let files = merge.iter().map(|path| Record::read_all(path));
        (files.collect::<npemu_lab::Result<Vec<_>>>()?.concat(), Vec::new())
    };

    let results = Results::new(&plan, shard.unwrap_or_default(), &records)?;
    results.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
    let simulated = twin.as_ref().map(|twin| twin.simulate(traced)).transpose()?;
    let beneath = simulated.as_ref().map(|(results, series)| (results, &series[..]));
    if shows_tables {
        show(&results, beneath.map(|it| it.0), shard.is_none())?;
    } else {
        live::warn_of_bad_runs(results.records());
    }
    if *json {
        results.records().try_for_each(print_json)?;
    }
    if let Some(file) = csv_file {
        save(file, &results.runs().to_csv())?;
    }
    files.save(series.first(), || Ok(results.page(&series, beneath)?))?;
    live.map_or(Ok(ExitCode::SUCCESS), |flags| flags.status(results.records()))
}

fn show(results: &Results<'_>, simulated: Option<&Results<'_>>, whole: bool) -> Result<()> {
    let verdicts = if whole { results.verdicts()? } else { Vec::new() };
    let checks = (!verdicts.is_empty()).then(|| Verdict::outline(&verdicts));
    let tables: Vec<String> =
        results.tables_beside(simulated).iter().chain(&checks).map(ToString::to_string).collect();
    print(tables.join("\n\n"))
}
