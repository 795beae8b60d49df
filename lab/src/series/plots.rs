//! Plots of a time series' columns.

use super::Series;
use crate::output::chart::Chart;
use crate::output::grid::Grid;
use crate::output::line::Line;
use crate::output::scale::Unit;

/// More marks than this would hide the lines.
const MARKED_CHANGES: usize = 40;

#[doc(hidden)]
impl Series {
    fn time(&self) -> Vec<f64> {
        self.numbers("time").unwrap_or_default()
    }

    /// A column as a line, which is empty if there is no such column.
    pub fn line(&self, label: &str, column: &str) -> Line {
        Line::over_time(label, &self.time(), &self.numbers(column).unwrap_or_default())
    }

    /// As [`line`](Self::line), for a column of rates.
    pub(crate) fn rate_line(&self, label: &str, column: &str) -> Line {
        self.smoothed(label, &self.numbers(column).unwrap_or_default())
    }

    fn smoothed(&self, label: &str, rates: &[f64]) -> Line {
        let rows = self.smoothing.map_or(1, |(rows, _)| rows);
        let time: Vec<_> = self.time().chunks(rows).map(|part| part[part.len() - 1]).collect();
        let means = rates.chunks(rows).map(|part| part.iter().sum::<f64>() / part.len() as f64);
        Line::over_time(label, &time, &means.collect::<Vec<_>>())
    }

    /// The label of an axis that shows `what` by such lines.
    pub(crate) fn rate_label(&self, what: &str) -> String {
        self.smoothing.map_or(what.to_owned(), |(_, time)| format!("{what} over {time}"))
    }

    /// How fast a column of totals grew.
    pub fn line_per_second(&self, label: &str, column: &str) -> Line {
        let (time, totals, mut last) =
            (self.time(), self.numbers(column).unwrap_or_default(), (0.0, 0.0));
        let growth = time.iter().zip(totals).map(|(&time, total)| {
            let (then, before) = std::mem::replace(&mut last, (time, total));
            (total - before) / (time - then)
        });
        self.smoothed(label, &growth.collect::<Vec<_>>())
    }

    /// A plot over the whole run with the changes of settings marked, unless no line has a point.
    pub fn chart(
        &self,
        name: &str,
        title: &str,
        y: (&str, Unit),
        mut lines: Vec<Line>,
    ) -> Option<Chart> {
        lines.retain(|line| !line.is_empty());
        let mut chart = Chart::over_time(name, title, y, lines);
        chart.changes =
            Some(self.changes()).filter(|all| all.len() <= MARKED_CHANGES).unwrap_or_default();
        chart.end = self.time().last().copied();
        (!chart.lines.is_empty()).then_some(chart)
    }

    /// How late the emulator itself was, by these labels and columns.
    pub fn lateness_chart(&self, columns: &[(&str, &str)]) -> Option<Chart> {
        let lines = columns.iter().map(|(label, column)| self.line(label, column));
        let (title, y) =
            ("Lateness of the emulator, the worst in each sample", ("lateness", Unit::Seconds));
        let mut chart =
            self.chart("lateness", title, y, lines.filter(Line::shows_something).collect())?;
        chart.log[1] = true;
        Some(chart)
    }

    fn changes(&self) -> Vec<(f64, String)> {
        let mut all = [self.changes.clone(), self.steps()].concat();
        all.sort_by(|a, b| a.0.total_cmp(&b.0));
        all
    }

    /// The changes of settings, by the numbers that they have in the plots.
    pub fn changes_table(&self) -> Grid {
        let mut grid = Grid::new(["change", "at", "what"], 3);
        for (number, (time, what)) in (1..).zip(self.changes()) {
            grid.add([format!("({number})"), format!("{time:.3} s"), what]);
        }
        grid
    }
}
