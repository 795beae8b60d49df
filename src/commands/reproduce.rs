//! `npemu reproduce`: the papers' experiments, published against measured.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use npemu_dataplane::Schemes;
use npemu_lab::{Experiment, Grid, Plan, Results, Scenario, Shard, State, Verdict};
use npemu_nic_io::OutputFile;

use super::sim::runner::{self, Runner};
use crate::error::{Failure, Result};
use crate::output::{make_directory, note, print, print_json, save};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Experiments, families of them such as `mcp`, or scenario files ending in .toml [default: all]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Write the report, the table, and each experiment's figures and runs to this directory
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Run at a reduced scale, and without the controls
    #[arg(long)]
    quick: bool,
    /// Print one line of JSON for each claim
    #[arg(long)]
    json: bool,
    /// List the experiments, and run nothing
    #[arg(long, conflicts_with_all = ["output", "json", "resume"])]
    list: bool,
    /// Print this experiment's scenario file, to edit and give to `npemu sim`
    #[arg(long, value_name = "NAME", exclusive = true)]
    print: Option<String>,
    #[command(flatten)]
    runner: Runner,
}

pub(crate) fn run(args: &Args, schemes: &Schemes) -> Result {
    if let Some(name) = &args.print {
        return print_file(name).map(|()| ExitCode::SUCCESS);
    }
    let plans = plans(args, schemes)?;
    if args.list {
        let width = plans.iter().map(|plan| plan.name().len()).max().unwrap_or(0);
        for plan in &plans {
            print(format_args!(
                "{:width$}  {:3} runs  {}",
                plan.name(),
                plan.runs(),
                plan.title()
            ))?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    // Opened first, so that a bad name costs no waiting.
    let report = args.output.as_deref().map(open_report).transpose()?;
    let records = args.runner.run(&plans, Shard::default())?;
    let results = plans.iter().map(|plan| Results::new(plan, Shard::default(), &records));
    let results = results.collect::<npemu_lab::Result<Vec<_>>>()?;
    let verdicts =
        results.iter().map(Results::verdicts).collect::<npemu_lab::Result<Vec<_>>>()?.concat();
    if args.json {
        verdicts.iter().try_for_each(print_json)?;
    } else {
        print(Verdict::outline(&verdicts))?;
    }
    if let Some((directory, report)) = args.output.as_deref().zip(report) {
        write_files(directory, &plans, &results, &verdicts)?;
        let title =
            if args.quick { "The papers, at reduced scale" } else { "The papers, reproduced" };
        save(report, &Results::joint_report(title, &results)?)?;
        note(format_args!("the report is {}", directory.join(REPORT).display()));
    }
    conclude(&verdicts)
}

const REPORT: &str = "index.html";

fn print_file(name: &str) -> Result<()> {
    match &Experiment::named(name)?[..] {
        [only] => print(only.text.trim_end()),
        many => {
            let names: Vec<&str> = many.iter().map(|experiment| experiment.name).collect();
            Err(Failure::usage(format_args!(
                "`{name}` is a family\n  fix: use one of {}",
                names.join(", ")
            )))
        }
    }
}

fn plans(args: &Args, schemes: &Schemes) -> Result<Vec<Plan>> {
    let mut scenarios = Vec::new();
    let mut built_in: Vec<Experiment> =
        if args.names.is_empty() { Experiment::ALL.into() } else { Vec::new() };
    for name in &args.names {
        if name.ends_with(".toml") {
            scenarios.push(Scenario::read(name.as_ref()));
            continue;
        }
        for experiment in Experiment::named(name)? {
            if built_in.iter().all(|chosen| chosen.name != experiment.name) {
                built_in.push(experiment);
            }
        }
    }
    let mut plans: Vec<Plan> = Vec::new();
    for scenario in built_in.iter().map(Experiment::scenario).chain(scenarios) {
        let mut scenario = scenario?;
        if args.quick {
            scenario.make_quick();
        } else {
            scenario.add_controls();
        }
        let plan = runner::plan(scenario, schemes)?;
        if plans.iter().any(|other| other.name() == plan.name()) {
            let name = plan.name();
            return Err(Failure::usage(format_args!(
                "two scenarios are called `{name}`\n  fix: rename a file"
            )));
        }
        plans.push(plan);
    }
    Ok(plans)
}

fn open_report(directory: &Path) -> Result<OutputFile> {
    make_directory(directory, "-o")?;
    Ok(OutputFile::create(&directory.join(REPORT), &[])?)
}

fn write_files(
    directory: &Path,
    plans: &[Plan],
    results: &[Results<'_>],
    verdicts: &[Verdict],
) -> Result<()> {
    let write =
        |name: String, text: &str| save(OutputFile::create(&directory.join(name), &[])?, text);
    for (plan, results) in plans.iter().zip(results) {
        write(format!("{}.csv", plan.name()), &results.runs().to_csv())?;
        for (number, svg) in (1..).zip(results.figures()?) {
            write(format!("{}-{number}.svg", plan.name()), &svg)?;
        }
    }
    let tables: Vec<_> = Verdict::tables(verdicts).iter().map(Grid::to_markdown).collect();
    write("results.md".to_owned(), &tables.join("\n"))
}

fn conclude(verdicts: &[Verdict]) -> Result {
    let count = |state| verdicts.iter().filter(|verdict| verdict.state == state).count();
    let failed = verdicts.iter().filter(|verdict| verdict.is_failure()).count();
    note(format_args!(
        "{} of {} claims are reproduced; {} differ for a cause that their scenario gives; {} are not run",
        count(State::Reproduced),
        verdicts.len(),
        count(State::Differs) - failed,
        count(State::NotRun),
    ));
    if failed > 0 {
        return Err(Failure::running(format_args!(
            "{failed} should hold but do not; see DIFFERS in the table"
        )));
    }
    Ok(ExitCode::SUCCESS)
}
