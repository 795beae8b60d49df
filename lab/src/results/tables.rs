//! Results as tables.

use std::collections::BTreeSet;

use npemu_dataplane::units::BitRate;

use super::Results;
use crate::output::grid::{BLANK, Grid, number, time};
use crate::scenario::axis::SEED;
use crate::scenario::traffic::PROGRAM;
use crate::summary::{HEADLINES, Summary};

/// What tables call the [`HEADLINES`].
pub(super) const HEADINGS: [&str; HEADLINES.len()] =
    ["utilisation", "mean queue", "peak queue", "loss", "Jain", "min/max", "mean FCT (s)"];
/// A group with more flows has no row for each.
const LISTED_FLOWS: usize = 20;

fn optional(value: Option<f64>) -> String {
    number(value.unwrap_or(f64::NAN))
}

fn rate(bits: Option<f64>) -> String {
    bits.map_or(BLANK.to_owned(), |bits| BitRate(bits as u64).rounded().to_string())
}

impl Results<'_> {
    /// The tables for people: a row for each case of a sweep, or the links and flows of a single run.
    pub fn tables(&self) -> Vec<Grid> {
        self.tables_beside(None)
    }

    /// The same for a live plan, with the rows of its `simulated` twin among its own.
    #[doc(hidden)]
    pub fn tables_beside(&self, simulated: Option<&Results<'_>>) -> Vec<Grid> {
        let mut tables = self.figure_tables();
        for (own, other) in
            tables.iter_mut().zip(simulated.iter().flat_map(|it| it.figure_tables()))
        {
            *own = own.beside(&other);
        }
        tables.push(self.fidelity());
        tables.into_iter().filter(|table| !table.is_empty()).map(Grid::without_blanks).collect()
    }

    fn figure_tables(&self) -> Vec<Grid> {
        let mut tables = vec![self.headlines(), self.variant_headlines()];
        if let ([(_, only)], true) = (&self.records[..], self.plan.sweep.is_empty()) {
            tables.extend([links(&only.summary), groups(&only.summary), flows(&only.summary)]);
        }
        tables
    }

    fn measure_names(&self) -> BTreeSet<&str> {
        self.records().flat_map(|record| record.measures.keys()).map(String::as_str).collect()
    }

    /// Means over the seeds, unless nothing else varies.
    fn headlines(&self) -> Grid {
        let measures = self.measure_names();
        let by_seed = self.plan.sweep.axes.iter().all(|axis| axis.name == SEED);
        let labels =
            |run| self.plan.sweep.labels(run).filter(move |(axis, _)| by_seed || *axis != SEED);
        let header =
            labels(0).map(|(axis, _)| axis).chain(HEADINGS).chain(measures.iter().copied());
        let mut grid = Grid::new(header, labels(0).count());
        let mut add = |run, value: &dyn Fn(&str) -> Option<f64>| {
            let figures = HEADLINES.iter().chain(&measures).map(|name| optional(value(name)));
            grid.add(labels(run).map(|(_, label)| label.to_owned()).chain(figures));
        };
        if by_seed {
            for (run, record) in &self.records {
                let numbers = record.numbers();
                add(*run, &|name| numbers.get(name).copied());
            }
        } else {
            self.cases.iter().for_each(|case| add(case.run, &|name| case.mean(name)));
        }
        grid
    }

    fn variant_headlines(&self) -> Grid {
        let measures = self.measure_names();
        let header = ["variant"].into_iter().chain(HEADINGS).chain(measures.iter().copied());
        let mut grid = Grid::new(header, 1);
        for case in &self.variants {
            let name = self.plan.sweep.variant(case.run).map(|variant| variant.name.clone());
            let figures = HEADLINES.iter().chain(&measures).map(|name| optional(case.mean(name)));
            grid.add(name.into_iter().chain(figures));
        }
        grid
    }

    /// A row for each run, with all digits, for programs.
    pub fn runs(&self) -> Grid {
        let measures = self.measure_names();
        let labels = |run| self.plan.sweep.labels(run).filter(|(axis, _)| *axis != SEED);
        let names = || HEADLINES.into_iter().chain(measures.iter().copied());
        let header = labels(0).map(|(axis, _)| axis).chain([SEED]).chain(names());
        let mut grid = Grid::new(header.chain(self.plan.is_live().then_some("fidelity")), 0);
        for (run, record) in &self.records {
            let numbers = record.numbers();
            let exact =
                |name| numbers.get(name).filter(|value| !value.is_nan()).map(f64::to_string);
            let point =
                labels(*run).map(|(_, label)| label.to_owned()).chain([record.seed.to_string()]);
            let grade = record.fidelity.iter().map(|fidelity| fidelity.grade.clone());
            grid.add(point.chain(names().map(|name| exact(name).unwrap_or_default())).chain(grade));
        }
        grid
    }
}

fn links(summary: &Summary) -> Grid {
    let header = [
        "link",
        "throughput",
        "utilisation",
        "mean queue",
        "peak queue",
        "queueing",
        "drops",
        "marks",
    ];
    let mut grid = Grid::new(header, 1);
    for link in summary.links.iter().filter(|link| link.packets > 0) {
        grid.add([
            link.name.clone(),
            rate(Some(link.throughput_bits_per_second)),
            optional(link.utilisation),
            number(link.mean_queue_packets),
            link.peak_queue_packets.to_string(),
            time(link.mean_queueing_seconds),
            link.drops.to_string(),
            link.marks.to_string(),
        ]);
    }
    grid
}

fn groups(summary: &Summary) -> Grid {
    let header = [
        "group",
        "protocol",
        "throughput",
        "Jain",
        "min/max",
        "completed",
        "mean FCT",
        "median",
        "99th",
    ];
    let mut grid = Grid::new(header, 2);
    for group in &summary.groups {
        let finite = group.completed > 0 || (group.flows.is_empty() && group.started > 0);
        grid.add([
            group.name.clone(),
            group.protocol.clone(),
            rate(Some(group.throughput_bits_per_second)),
            optional(group.jain),
            optional(group.min_max_fairness),
            if finite {
                format!("{} of {}", group.completed, group.started)
            } else {
                BLANK.to_owned()
            },
            time(group.mean_fct_seconds),
            time(group.median_fct_seconds),
            time(group.p99_fct_seconds),
        ]);
    }
    grid
}

fn flows(summary: &Summary) -> Grid {
    let mut grid =
        Grid::new(["flow", "RTT", "throughput", "goodput", "retransmits", "timeouts", "FCT"], 1);
    for group in summary.groups.iter().filter(|group| group.flows.len() <= LISTED_FLOWS) {
        let known = |count: u64| {
            if group.protocol == PROGRAM { BLANK.to_owned() } else { count.to_string() }
        };
        for (index, flow) in group.flows.iter().enumerate() {
            grid.add([
                format!("{}.{index}", group.name),
                time(Some(flow.rtt_seconds)),
                rate(flow.throughput_bits_per_second),
                rate(flow.goodput_bits_per_second),
                known(flow.retransmits),
                known(flow.timeouts),
                time(flow.fct_seconds),
            ]);
        }
    }
    grid
}
