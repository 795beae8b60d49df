//! A checked scenario, as the list of its runs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use npemu_dataplane::Schemes;

use crate::cases::{self, CaseNames};
use crate::engine::{Engine, Observer};
use crate::error::{Error, Result};
use crate::formula::{Column, Names, is_true};
use crate::key::{FIRST_REVISION, Fingerprint, REVISION};
use crate::live::{Layout, Testbed};
use crate::output::line::{Line, time_lines};
use crate::record::Record;
use crate::released;
use crate::scenario::check::{Check, Condition};
use crate::scenario::figure::Figure;
use crate::scenario::setup::{Setup, check_top};
use crate::scenario::sweep::{AxisNames, Sweep, Variant};
use crate::scenario::{Scenario, configuration, keys};
use crate::series::Series;

const TRIED_STEPS: usize = 8;
const MAX_TABLES: usize = 200;

/// The runs of a scenario, one for each combination of the steps of its sweeps. All have been checked.
#[derive(Debug)]
pub struct Plan {
    pub(crate) scenario: Scenario,
    schemes: Schemes,
    title: String,
    pub(crate) about: String,
    pub(crate) sweep: Sweep,
    pub(crate) checks: Vec<Check>,
    pub(crate) figures: Vec<Figure>,
    fingerprints: Vec<Fingerprint>,
    warnings: Vec<String>,
    files: BTreeSet<PathBuf>,
    clouds: Vec<String>,
    bottleneck: usize,
}

impl Plan {
    /// Checks `scenario`, in which `feedback` can name any of `schemes`.
    pub fn new(scenario: Scenario, schemes: &Schemes) -> Result<Self> {
        Self::with_progress(scenario, schemes, |_, _| {})
    }

    /// As [`new`](Self::new). Before checking each run it tells `progress` how many are checked, and of how many.
    pub fn with_progress(
        scenario: Scenario,
        schemes: &Schemes,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Self> {
        let root = scenario.document.root();
        check_top(root)?;
        let mut sweep =
            Sweep::read(root, &scenario.added_axes, &scenario.directory, scenario.quick)?;
        let variants = Variant::read_all(root)?;
        if scenario.controls {
            sweep.variants.clone_from(&variants);
        }
        let checks = root.tables("check", MAX_TABLES)?.into_iter();
        let checks = checks.map(|table| Check::read(table, &variants));
        let figures = root.tables("figure", MAX_TABLES)?.into_iter();
        let mut plan = Self {
            schemes: schemes.clone(),
            title: root.get("title")?.unwrap_or_else(|| scenario.name.clone()),
            about: root.get("about")?.unwrap_or_default(),
            checks: checks.collect::<npemu_config::Result<_>>()?,
            figures: figures
                .map(|table| Figure::read(table, &sweep.axes))
                .collect::<npemu_config::Result<_>>()?,
            files: scenario.file.iter().cloned().collect(),
            sweep,
            scenario,
            fingerprints: Vec::new(),
            warnings: Vec::new(),
            clouds: Vec::new(),
            bottleneck: 0,
        };
        for run in 0..plan.runs() {
            progress(run, plan.runs());
            plan.check_run(run).map_err(|error| plan.blame(run, error))?;
        }
        plan.check_formulas()?;
        Ok(plan)
    }

    fn check_run(&mut self, run: usize) -> Result<()> {
        let setup = self.setup(run)?;
        // Two runs of equal settings still differ if a formula reads the labels that tell them apart.
        let plotted = self.time_figures(run)?.into_iter().flat_map(|(_, figure)| &figure.y);
        let read: Vec<&str> =
            setup.measures.iter().chain(plotted).flat_map(|(_, formula)| formula.names()).collect();
        let labels = self.sweep.labels(run).filter(|(axis, _)| read.contains(axis));
        let labelled =
            setup.fingerprint.with(labels.map(|(axis, label)| format!("{axis}={label}")));
        self.fingerprints.push(self.with_plots(run, labelled)?);
        for warning in setup.warnings {
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
        self.files.extend(setup.files);
        if run == 0 {
            self.clouds = setup.clouds.into_iter().map(|cloud| cloud.name).collect();
            self.bottleneck = setup.bottleneck.0;
        }
        Ok(())
    }

    /// A record holds the run's part of each figure over time.
    fn with_plots(&self, run: usize, settings: Fingerprint) -> Result<Fingerprint> {
        Ok(settings.with(self.time_figures(run)?.into_iter().flat_map(|(at, figure)| {
            figure.y.iter().map(move |(label, formula)| format!("{at} {label} {formula}"))
        })))
    }

    /// The key of a record of this run from now.
    pub(crate) fn key(&self, run: usize) -> String {
        self.fingerprints[run].key(REVISION)
    }

    /// The key that it has under any revision.
    pub(crate) fn key_under(&self, revision: u32, run: usize) -> Result<String> {
        if revision != FIRST_REVISION {
            return Ok(self.fingerprints[run].key(revision));
        }
        let Setup { written, clouds, .. } = self.setup(run)?;
        Ok(self.with_plots(run, released::fingerprint(written, &clouds))?.key(revision))
    }

    /// Tries the formulas on runs that have not started, so that a misspelt name costs no waiting.
    fn check_formulas(&self) -> Result<()> {
        let unstarted = |run| {
            let setup = self.setup(run)?;
            let (summary, series) = Engine::new(&setup, self.needs_series(run, &setup)?)?.finish();
            Ok((run, self.record(run, &setup, summary, &series)?))
        };
        // The first run and those that differ from it on one axis have nearly every name between them.
        let (mut runs, mut stride) = (vec![0], 1);
        for steps in self.sweep.axes.iter().rev().map(|axis| axis.labels.len()) {
            runs.extend((1..steps).rev().take(TRIED_STEPS).map(|step| step * stride));
            stride *= steps;
        }
        let records =
            runs.into_iter().map(|run| unstarted(run).map_err(|error| self.blame(run, error)));
        let cases = cases::group(&self.sweep, &records.collect::<Result<Vec<_>>>()?);
        let names = CaseNames::new(&self.sweep, &cases);
        let swept = self.figures.iter().filter(|figure| figure.x.is_some());
        let plotted = swept.flat_map(|figure| &figure.y).map(|(_, formula)| formula);
        let parts = self.checks.iter().flat_map(|check| &check.parts);
        let mut formulas = parts.flat_map(Condition::formulas).chain(plotted);
        Ok(formulas.try_for_each(|formula| formula.check_names(&names))?)
    }

    /// The name of the scenario's file, without its extension.
    pub fn name(&self) -> &str {
        &self.scenario.name
    }

    /// The scenario's `title`, or else its name.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// How many runs there are.
    pub fn runs(&self) -> usize {
        self.sweep.runs()
    }

    /// What may not do what the user expects, one line each.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The files that it is made from: the scenario or configuration, and the traces, tables and timelines.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(PathBuf::as_path)
    }

    /// The cloud called `name`, or without a name the bottleneck's.
    pub fn cloud(&self, name: Option<&str>) -> Result<&str> {
        let name = name.unwrap_or(&self.clouds[self.bottleneck]);
        self.clouds.iter().map(String::as_str).find(|known| *known == name).ok_or_else(|| {
            let fix = format!("use one of {}", self.clouds.join(", "));
            Error::input(format!("there is no cloud called `{name}`"), fix)
        })
    }

    /// Simulates the run with this number, from 0.
    pub fn simulate(&self, run: usize, observer: &mut dyn Observer) -> Result<Record> {
        self.execute(run, false, None, observer).map(|(record, _)| record)
    }

    /// As [`simulate`](Self::simulate), and keeps the time series.
    pub fn trace(&self, run: usize, observer: &mut dyn Observer) -> Result<(Record, Series)> {
        self.execute(run, true, None, observer)
    }

    /// Whether its scenario was [made live](Scenario::make_live).
    pub fn is_live(&self) -> bool {
        self.scenario.live
    }

    /// What a test bed must be ready for in the run with this number.
    pub fn layout(&self, run: usize) -> Result<Layout> {
        Ok(Layout::of(&self.setup(run)?))
    }

    /// Does a run of a live plan in real time, on a `bed` made for its [`layout`](Self::layout).
    /// The time series is empty unless it is to be kept.
    pub fn run_live(
        &self,
        run: usize,
        keep_series: bool,
        bed: &mut dyn Testbed,
        observer: &mut dyn Observer,
    ) -> Result<(Record, Series)> {
        self.execute(run, keep_series, Some(bed), observer)
    }

    fn execute(
        &self,
        run: usize,
        keep: bool,
        bed: Option<&mut dyn Testbed>,
        observer: &mut dyn Observer,
    ) -> Result<(Record, Series)> {
        if bed.is_some() != self.is_live() {
            let problem = "a plan is either simulated or live";
            return Err(Error::input(
                problem,
                "call `make_live` for `run_live`, and only for that",
            ));
        }
        let attempt = || {
            let setup = self.setup(run)?;
            let mut engine = Engine::new(&setup, keep || self.needs_series(run, &setup)?)?;
            let fidelity = match bed {
                Some(bed) => engine.run_live(bed, observer).map(|()| Some(bed.finish()))?,
                None => engine.run(observer).map(|()| None)?,
            };
            let (summary, series) = engine.finish();
            Ok((Record { fidelity, ..self.record(run, &setup, summary, &series)? }, series))
        };
        attempt().map_err(|error| self.blame(run, error))
    }

    fn needs_series(&self, run: usize, setup: &Setup) -> Result<bool> {
        Ok(!setup.measures.is_empty() || !self.time_figures(run)?.is_empty())
    }

    fn record(
        &self,
        run: usize,
        setup: &Setup,
        summary: crate::Summary,
        series: &Series,
    ) -> Result<Record> {
        let mut names =
            RunNames { steps: AxisNames(&self.sweep, run), numbers: summary.flatten(), series };
        let mut measures = BTreeMap::new();
        for (name, formula) in &setup.measures {
            let value = formula.single(&names)?;
            names.numbers.insert(name.clone(), value.unwrap_or(f64::NAN));
            measures.insert(name.clone(), value);
        }
        let time = series.numbers("time").unwrap_or_default();
        let mut lines: BTreeMap<String, Vec<Line>> = BTreeMap::new();
        for (at, figure) in self.time_figures(run)? {
            for (label, formula) in &figure.y {
                let drawn = time_lines(label, &time, &formula.evaluate(&names)?);
                lines.entry(at.to_string()).or_default().extend(drawn);
            }
        }
        let (key, revision) = (self.key(run), REVISION);
        Ok(Record {
            point: self.sweep.point(run),
            seed: setup.seed.0,
            summary,
            measures,
            fidelity: None,
            key,
            revision,
            lines,
        })
    }

    fn setup(&self, run: usize) -> Result<Setup> {
        let Scenario { document, directory, quick, .. } = &self.scenario;
        let mut edited = document.clone();
        for (axis, step) in self.sweep.axes.iter().zip(self.sweep.steps(run)) {
            axis.apply(step, &mut edited)?;
        }
        for assignment in document.root().list("quick").iter().filter(|_| *quick) {
            keys::set(&mut edited, &assignment.read::<String>()?, directory)?;
        }
        for assignment in self.sweep.variant(run).iter().flat_map(|variant| &variant.assignments) {
            keys::set(&mut edited, assignment, directory)?;
        }
        let mut setup = Setup::read(&edited, &self.schemes, self.is_live())?;
        if self.scenario.is_configuration {
            configuration::check(edited.root(), &mut setup)?;
        }
        Ok(setup)
    }

    pub(crate) fn is_shown(&self, run: usize, figure: &Figure) -> Result<bool> {
        let Some(only) = &figure.only else { return Ok(true) };
        Ok(only.single(&AxisNames(&self.sweep, run))?.is_some_and(is_true))
    }

    /// The figures over time that show this run, with their numbers.
    fn time_figures(&self, run: usize) -> Result<Vec<(usize, &Figure)>> {
        let mut shown = Vec::new();
        let drawn = self.sweep.has_first_seed(run) && self.sweep.variant(run).is_none();
        for (at, figure) in self.figures.iter().enumerate() {
            if figure.x.is_none() && drawn && self.is_shown(run, figure)? {
                shown.push((at, figure));
            }
        }
        Ok(shown)
    }

    fn blame(&self, run: usize, error: Error) -> Error {
        if !self.sweep.is_empty() || self.sweep.variant(run).is_some() {
            Error::Run { point: self.sweep.describe(run), cause: error.into() }
        } else {
            error
        }
    }
}

/// The names within one run.
struct RunNames<'a> {
    steps: AxisNames<'a>,
    numbers: BTreeMap<String, f64>,
    series: &'a Series,
}

impl Names for RunNames<'_> {
    fn column(&self, name: &str) -> Option<Column> {
        let number = self.numbers.get(name).map(|number| Column::Numbers(vec![*number]));
        number.or_else(|| self.series.column(name)).or_else(|| self.steps.column(name))
    }

    fn all(&self) -> Vec<String> {
        let series = self.series.names().map(str::to_owned);
        self.numbers.keys().cloned().chain(series).chain(self.steps.all()).collect()
    }
}
