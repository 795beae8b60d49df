//! The records of a plan, and what its checks and figures make of them.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::batch::{Shard, arrange};
use crate::error::Result;
use crate::formula::{Column, Names};
use crate::output::chart::{Chart, Line};
use crate::output::grid::number;
use crate::plan::Plan;
use crate::record::Record;
use crate::scenario::figure::Figure;
use crate::scenario::sweep::SEED;

/// The results of a whole plan, or of one shard of it.
#[derive(Debug)]
pub struct Results<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) records: Vec<(usize, Record)>,
    /// One for each combination of the axes other than `seed`.
    pub(crate) cases: Vec<Case>,
}

/// The runs that differ only in their seed.
#[derive(Debug)]
pub(crate) struct Case {
    /// The first of them.
    pub(crate) run: usize,
    /// The sum and count of each figure's values.
    sums: BTreeMap<String, (f64, f64)>,
}

impl Case {
    pub(crate) fn mean(&self, name: &str) -> Option<f64> {
        self.sums.get(name).map(|(sum, count)| sum / count)
    }
}

/// How one `[[check]]` came out.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The scenario's name.
    pub scenario: String,
    /// What is claimed.
    pub claim: String,
    /// The bound, as text.
    pub published: String,
    /// The values that it applies to.
    pub measured: Vec<f64>,
    /// Whether there are any, and all are within it.
    pub holds: bool,
    /// Why the scenario expects it to differ, if it does.
    pub cause: Option<String>,
}

impl Verdict {
    /// Whether it differs although the scenario expects it to hold.
    pub fn is_failure(&self) -> bool {
        !self.holds && self.cause.is_none()
    }

    pub(crate) fn measured_text(&self) -> String {
        let ends = [f64::min, f64::max]
            .map(|pick| number(self.measured.iter().copied().fold(f64::NAN, pick)));
        let [least, greatest] = ends;
        let range = if least == greatest { least } else { format!("{least} to {greatest}") };
        let partly = self.measured.len() > 1 && self.measured.iter().any(|value| value.is_nan());
        if partly { format!("{range}, or none") } else { range }
    }
}

impl<'a> Results<'a> {
    /// Finds the record of each run of `shard` among `records`, whose order does not matter.
    pub fn new(plan: &'a Plan, shard: Shard, records: &[Record]) -> Result<Self> {
        Ok(Self::of(plan, arrange(plan, shard, records)?))
    }

    fn of(plan: &'a Plan, records: Vec<(usize, Record)>) -> Self {
        let mut cases = BTreeMap::new();
        for (run, record) in &records {
            let steps =
                plan.axes.iter().zip(plan.steps(*run)).filter(|(axis, _)| axis.name != SEED);
            let case = cases
                .entry(steps.map(|(_, step)| step).collect::<Vec<_>>())
                .or_insert_with(|| Case { run: *run, sums: BTreeMap::new() });
            for (name, value) in numbers(record) {
                let (sum, count) = case.sums.entry(name).or_default();
                if !value.is_nan() {
                    (*sum, *count) = (*sum + value, *count + 1.0);
                }
            }
        }
        Self { plan, records, cases: cases.into_values().collect() }
    }

    /// Evaluates every formula that spans runs, for the errors alone.
    pub(crate) fn rehearse(plan: &'a Plan, records: Vec<(usize, Record)>) -> Result<()> {
        let results = Self::of(plan, records);
        let swept = plan.figures.iter().filter(|figure| figure.x.is_some());
        let plotted = swept.flat_map(|figure| &figure.y).map(|(_, formula)| formula);
        let mut formulas = plan.checks.iter().map(|check| &check.value).chain(plotted);
        Ok(formulas
            .try_for_each(|formula| formula.check_names(&Cases(&results, &results.cases)))?)
    }

    /// The records, in the order of the runs.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().map(|(_, record)| record)
    }

    /// Evaluates the scenario's checks.
    pub fn verdicts(&self) -> Result<Vec<Verdict>> {
        let checks =
            self.plan.checks.iter().filter(|check| check.quick || !self.plan.scenario.quick);
        let verdicts = checks.map(|check| {
            let measured = check.value.evaluate(&Cases(self, &self.cases))?;
            Ok(Verdict {
                scenario: self.plan.name().to_owned(),
                claim: check.claim.clone(),
                published: check.bound.describe(),
                holds: !measured.is_empty()
                    && measured.iter().all(|value| check.bound.admits(*value)),
                measured,
                cause: check.differs.clone(),
            })
        });
        verdicts.collect()
    }

    /// The scenario's figures, each as an SVG document.
    pub fn figures(&self) -> Result<Vec<String>> {
        let charts =
            self.plan.figures.iter().enumerate().map(|(at, figure)| self.chart(at, figure));
        charts.map(|chart| Ok(chart?.to_svg())).collect()
    }

    pub(crate) fn chart(&self, index: usize, figure: &Figure) -> Result<Chart> {
        let mut shown = Vec::new();
        for case in &self.cases {
            if self.plan.is_shown(case.run, figure)? {
                shown.push(case);
            }
        }
        let legend = Legend::new(self.plan, &shown, figure);
        let mut chart = Chart::over_time(&figure.title, &figure.y_label, Vec::new());
        chart.log = figure.log;
        let Some(along) = figure.x else {
            for (run, record) in
                self.records.iter().filter(|(run, _)| shown.iter().any(|case| case.run == *run))
            {
                let lines = record.lines.get(&index.to_string()).map_or(&[][..], Vec::as_slice);
                let label =
                    |line: &Line| legend.label(*run, (lines.len() > 1).then_some(&line.label));
                chart
                    .lines
                    .extend(lines.iter().map(|line| Line { label: label(line), ..line.clone() }));
            }
            return Ok(chart);
        };
        let places = chart.along(&self.plan.axes[along]);
        for (name, formula) in &figure.y {
            for case in &shown {
                let label = legend.label(case.run, (figure.y.len() > 1).then_some(name));
                if let Some(value) = formula.single(&Cases(self, std::slice::from_ref(case)))? {
                    chart.add_point(label, places[self.plan.steps(case.run)[along]], value);
                }
            }
        }
        Ok(chart)
    }
}

/// Every number of a record by its name in formulas.
pub(crate) fn numbers(record: &Record) -> BTreeMap<String, f64> {
    let mut numbers = record.summary.flatten();
    numbers.extend(
        record.measures.iter().map(|(name, value)| (name.clone(), value.unwrap_or(f64::NAN))),
    );
    numbers
}

/// Names lines by the axes on which they differ.
struct Legend<'a> {
    plan: &'a Plan,
    axes: Vec<usize>,
}

impl<'a> Legend<'a> {
    fn new(plan: &'a Plan, shown: &[&Case], figure: &Figure) -> Self {
        let steps: Vec<_> = shown.iter().map(|case| plan.steps(case.run)).collect();
        let varies = |&axis: &usize| {
            Some(axis) != figure.x && steps.iter().any(|run| run[axis] != steps[0][axis])
        };
        Self { plan, axes: (0..plan.axes.len()).filter(varies).collect() }
    }

    fn label(&self, run: usize, own: Option<&String>) -> String {
        let labels = self.plan.labels(run).enumerate().filter(|(axis, _)| self.axes.contains(axis));
        let parts = labels.map(|(_, (axis, label))| match label.parse::<f64>() {
            Ok(_) => format!("{axis} {label}"),
            Err(_) => label.to_owned(),
        });
        parts.chain(own.cloned()).collect::<Vec<_>>().join(", ")
    }
}

/// The names across runs: each has one value for each case.
struct Cases<'a>(&'a Results<'a>, &'a [Case]);

impl Names for Cases<'_> {
    fn column(&self, name: &str) -> Option<Column> {
        let Self(Results { plan, cases: all, .. }, cases) = self;
        if let Some(axis) = plan.axes.iter().position(|axis| axis.name == name) {
            let label = |case: &Case| plan.axes[axis].labels[plan.steps(case.run)[axis]].clone();
            return Some(Column::Words(cases.iter().map(label).collect()));
        }
        let means = cases.iter().map(|case| case.mean(name).unwrap_or(f64::NAN));
        all.iter().any(|case| case.mean(name).is_some()).then(|| Column::Numbers(means.collect()))
    }

    fn all(&self) -> Vec<String> {
        let figures = self.1.iter().take(1).flat_map(|case| case.sums.keys());
        figures.chain(self.0.plan.axes.iter().map(|axis| &axis.name)).cloned().collect()
    }
}
