//! The plots and tables of links that every report has.

use std::cmp::Reverse;

use npemu_dataplane::Direction;

use super::sample::{MARKED_STEPS, Outline};
use crate::output::chart::Chart;
use crate::output::grid::{Grid, time};
use crate::output::line::Line;
use crate::output::scale::Unit;
use crate::series::Series;

/// The most links that get plots.
const LINKS: usize = 6;
/// A link that carries less than this share of the busiest one's bytes has only ACKs, unless it is busy or drops.
const MINOR_SHARE: f64 = 0.1;
/// What a link forwards gets a line of its own if it is less than this share of what left its queue.
const VISIBLY_LESS: f64 = 0.98;
const PERCENTILES: [(&str, f64); 5] =
    [("median", 0.5), ("90th", 0.9), ("99th", 0.99), ("99.9th", 0.999), ("worst", 1.0)];

impl Series {
    /// The links that say the most, the busiest first, and how many more would have been shown.
    fn shown_links(&self) -> (Vec<(&str, &Outline)>, usize) {
        let busiest = self.links().map(|(_, link)| link.bytes).max().unwrap_or(0) as f64;
        let matters = |(_, link): &(&str, &Outline)| {
            let bytes = link.bytes as f64;
            let is_busy = 8.0 * bytes > link.capacity_bits / 2.0;
            link.dropped.total() > 0 || is_busy || bytes > 0.0 && bytes >= MINOR_SHARE * busiest
        };
        let mut links: Vec<_> = self.links().filter(matters).collect();
        links.sort_by_key(|(_, link)| Reverse((link.dropped.total(), link.bytes)));
        let left = links.len().saturating_sub(LINKS);
        links.truncate(LINKS);
        links.sort_by_key(|(_, link)| Reverse(link.bytes));
        (links, left)
    }

    /// Capacity and throughput, queueing delay, delay, and drops and marks.
    pub fn link_charts(&self) -> Vec<Chart> {
        let links = self.shown_links().0;
        let mut charts = Vec::new();
        for (link, outline) in &links {
            let (line, place) =
                (|label, column| self.line(label, &format!("{link}.{column}")), place(link));
            let rate = |label, column| self.rate_line(label, &format!("{link}.{column}"));
            let mut lines =
                vec![rate("capacity", "capacity").backdrop(), rate("throughput", "rate")];
            if (outline.forwarded_bytes as f64) < VISIBLY_LESS * outline.bytes as f64 {
                lines.push(rate("not dropped afterwards", "forwarded"));
            }
            let title = format!(
                "{} of {place}",
                if lines[0].is_empty() { "Throughput" } else { "Capacity and throughput" }
            );
            charts.extend(self.chart(
                &format!("{link}-throughput"),
                &title,
                (&self.rate_label("rate"), Unit::Rate),
                lines,
            ));
            if outline.waits.has_any_above_zero() {
                let lines = vec![
                    line("median", "queueing_median"),
                    line("99th percentile", "queueing_p99"),
                ];
                let (title, y) =
                    (format!("Queueing delay in {place}"), ("queueing delay", Unit::Seconds));
                charts.extend(self.chart(&format!("{link}-queueing"), &title, y, lines));
            }
        }
        charts.extend(distribution(&links));
        let mut drops = Vec::new();
        for (link, outline) in &links {
            let causes = outline
                .dropped
                .iter()
                .map(|(cause, _)| (cause.name(), format!("dropped.{}", cause.name())));
            for (name, column) in causes.chain([("marked", "marked".to_owned())]) {
                drops.push(
                    self.line_per_second(&format!("{link}: {name}"), &format!("{link}.{column}")),
                );
            }
        }
        charts.extend(self.chart(
            "drops",
            "Drops and marks",
            (&self.rate_label("packets per second"), Unit::Plain),
            drops,
        ));
        let delays = links.iter().map(|(link, _)| self.line(link, &format!("{link}.delay")));
        let (title, delays) =
            ("Delay and jitter, the mean in each sample", delays.filter(Line::shows_something));
        charts.extend(self.chart(
            "delay",
            title,
            ("one-way delay", Unit::Seconds),
            delays.collect(),
        ));
        charts
    }

    /// Throughput and queueing delay of several `runs`, each with its label and the name of its link.
    pub(crate) fn comparison(runs: &[(String, &str, &Self)]) -> Vec<Chart> {
        let Some((_, _, first)) = runs.first() else { return Vec::new() };
        let lines = |line: fn(&Self, &str, &str) -> Line, column: &str| -> Vec<Line> {
            runs.iter()
                .map(|(label, link, series)| line(series, label, &format!("{link}.{column}")))
                .collect()
        };
        let capacities = lines(Self::rate_line, "capacity");
        let shared = capacities.iter().all(|other| other.points == capacities[0].points);
        let capacity =
            shared.then(|| Line { label: "capacity".into(), ..capacities[0].clone() }.backdrop());
        let rates = capacity.into_iter().chain(lines(Self::rate_line, "rate")).collect();
        let same_label = runs.iter().all(|(.., series)| series.smoothing == first.smoothing);
        let y = if same_label { first.rate_label("rate") } else { "rate".to_owned() };
        let waits = lines(Self::line, "queueing_median");
        let outlines: Vec<_> = runs
            .iter()
            .filter_map(|(label, link, series)| {
                Some((label.as_str(), series.links().find(|(name, _)| name == link)?.1))
            })
            .collect();
        let mut charts: Vec<_> = [
            first.chart("throughput", "Throughput of the bottleneck", (&y, Unit::Rate), rates),
            first.chart(
                "queueing",
                "Median queueing delay in the bottleneck",
                ("queueing delay", Unit::Seconds),
                waits,
            ),
            distribution(&outlines),
        ]
        .into_iter()
        .flatten()
        .collect();
        // The runs' schedules may differ.
        charts.iter_mut().for_each(|chart| chart.changes.clear());
        charts
    }

    /// A plot for each gauge of a hook or a queue discipline that is ever off zero, but for those named `except`.
    pub fn gauge_charts(&self, except: &[&str]) -> Vec<Chart> {
        let links = self.shown_links().0;
        let mut gauges = Vec::new();
        for gauge in links.iter().flat_map(|(_, outline)| &outline.gauges) {
            if !gauges.contains(gauge) && !except.contains(&gauge.1) {
                gauges.push(*gauge);
            }
        }
        let chart = |(source, name): (&str, &str)| {
            let lines =
                links.iter().map(|(link, _)| self.line(link, &format!("{link}.{source}.{name}")));
            let units = [("_bits_per_second", Unit::Rate), ("_seconds", Unit::Seconds)];
            let (what, unit) = units
                .into_iter()
                .find_map(|(ending, unit)| Some((name.strip_suffix(ending)?, unit)))
                .unwrap_or((name, Unit::Plain));
            let (what, lines) = (what.replace('_', " "), lines.filter(Line::shows_something));
            self.chart(
                &format!("{source}-{name}"),
                &format!("Gauge of {source}: {what}"),
                (&what, unit),
                lines.collect(),
            )
        };
        gauges.into_iter().filter_map(chart).collect()
    }

    /// The percentiles of each link's queueing delay.
    pub fn queueing_table(&self) -> Grid {
        let mut grid =
            Grid::new(["queueing delay"].into_iter().chain(PERCENTILES.map(|it| it.0)), 1);
        for (link, outline) in self.links().filter(|(_, link)| link.waits.has_any_above_zero()) {
            let times = PERCENTILES.map(|(_, share)| time(Some(outline.waits.quantile(share))));
            grid.add([link.to_owned()].into_iter().chain(times));
        }
        grid
    }

    /// What the plots of links leave out, if anything.
    pub fn omissions(&self) -> String {
        let (mut sentences, left) = (Vec::new(), self.shown_links().1);
        if left > 0 {
            sentences.push(format!(
                "The plots show the {LINKS} links that dropped or carried most; --series has {left} more."
            ));
        }
        if self.links().any(|(_, link)| link.steps.count > MARKED_STEPS) {
            sentences.push(format!(
                "The steps of a schedule that took more than {MARKED_STEPS} are not marked."
            ));
        }
        sentences.join(" ")
    }

    /// When the schedules of the links that are shown took their steps.
    pub(crate) fn steps(&self) -> Vec<(f64, String)> {
        let mut steps = Vec::new();
        for (link, outline) in self.shown_links().0 {
            let cloud = cloud(link).0;
            for (time, went_down) in &outline.steps.known {
                let what = match went_down {
                    Some(true) => format!("an outage of {cloud} begins"),
                    Some(false) => format!("an outage of {cloud} ends"),
                    None => format!("a step of {cloud}'s schedule"),
                };
                let step = (time.as_secs_f64(), what);
                if !steps.contains(&step) {
                    steps.push(step);
                }
            }
        }
        steps
    }
}

/// The cloud that `link` belongs to, and its direction in words.
fn cloud(link: &str) -> (&str, &str) {
    let of = |direction: Direction| link.strip_suffix(direction.name())?.strip_suffix('.');
    let forward = (of(Direction::AToB).unwrap_or(link), "A to B");
    of(Direction::BToA).map_or(forward, |cloud| (cloud, "B to A"))
}

fn place(link: &str) -> String {
    let (cloud, direction) = cloud(link);
    format!("{cloud}, {direction}")
}

fn distribution(links: &[(&str, &Outline)]) -> Option<Chart> {
    let line = |(link, outline): &(&str, &Outline)| {
        let mut below = 0.0;
        let stairs = outline.waits.cumulative().flat_map(|(time, share)| {
            let share = 100.0 * share as f32;
            [(time as f32, std::mem::replace(&mut below, share)), (time as f32, share)]
        });
        Line { label: (*link).to_owned(), points: stairs.collect(), is_backdrop: false }
    };
    let lines: Vec<_> =
        links.iter().filter(|(_, link)| link.waits.has_any_above_zero()).map(line).collect();
    let (title, y) =
        ("Distribution of queueing delay", ("packets that waited no longer (%)", Unit::Plain));
    let mut chart = Chart::over_time("queueing-distribution", title, y, lines);
    (chart.labels[0], chart.units[0]) = ("queueing delay".into(), Unit::Seconds);
    (!chart.lines.is_empty()).then_some(chart)
}
