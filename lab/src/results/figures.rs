//! The scenario's own figures.

use super::Results;
use crate::cases::Case;
use crate::error::Result;
use crate::output::chart::Chart;
use crate::output::line::Line;
use crate::output::scale::Unit;
use crate::scenario::figure::Figure;
use crate::scenario::sweep::Sweep;

impl Results<'_> {
    /// The scenario's figures, each as an SVG document.
    pub fn figures(&self) -> Result<Vec<String>> {
        Ok(self.own_charts()?.iter().map(Chart::to_svg).collect())
    }

    pub(super) fn own_charts(&self) -> Result<Vec<Chart>> {
        self.plan.figures.iter().enumerate().map(|(at, figure)| self.chart(at, figure)).collect()
    }

    fn chart(&self, index: usize, figure: &Figure) -> Result<Chart> {
        let mut shown = Vec::new();
        for case in &self.cases {
            if self.plan.is_shown(case.run, figure)? {
                shown.push(case);
            }
        }
        let legend = Legend::new(&self.plan.sweep, &shown, figure);
        let name = format!("figure-{}", index + 1);
        let mut chart =
            Chart::over_time(&name, &figure.title, (&figure.y_label, Unit::Plain), Vec::new());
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
        let places = chart.along(&self.plan.sweep.axes[along]);
        for (name, formula) in &figure.y {
            for case in &shown {
                let label = legend.label(case.run, (figure.y.len() > 1).then_some(name));
                if let Some(value) = formula.single(&self.names().only(vec![case]))? {
                    chart.add_point(label, places[self.plan.sweep.steps(case.run)[along]], value);
                }
            }
        }
        Ok(chart)
    }
}

/// A bare number needs the name of its axis.
pub(super) fn step_name(axis: &str, label: &str) -> String {
    if label.parse::<f64>().is_ok() { format!("{axis} {label}") } else { label.to_owned() }
}

/// Names lines by the axes on which they differ.
struct Legend<'a> {
    sweep: &'a Sweep,
    axes: Vec<usize>,
}

impl<'a> Legend<'a> {
    fn new(sweep: &'a Sweep, shown: &[&Case], figure: &Figure) -> Self {
        let steps: Vec<_> = shown.iter().map(|case| sweep.steps(case.run)).collect();
        let varies = |&axis: &usize| {
            Some(axis) != figure.x && steps.iter().any(|run| run[axis] != steps[0][axis])
        };
        Self { sweep, axes: (0..sweep.axes.len()).filter(varies).collect() }
    }

    fn label(&self, run: usize, own: Option<&String>) -> String {
        let labels =
            self.sweep.labels(run).enumerate().filter(|(axis, _)| self.axes.contains(axis));
        let parts = labels.map(|(_, (axis, label))| step_name(axis, label));
        parts.chain(own.cloned()).collect::<Vec<_>>().join(", ")
    }
}
