//! The plots that a report has without being asked.

use super::Results;
use super::figures::step_name;
use super::tables::HEADINGS;
use crate::formula::quantity;
use crate::output::chart::Chart;
use crate::output::line::Line;
use crate::output::scale::Unit;
use crate::scenario::axis::SEED;
use crate::series::Series;
use crate::summary::{HEADLINES, Summary};

/// Gauges that are shown beside what the senders made of them.
const LOAD_FACTOR: &str = "load_factor";
const FAIR_RATE: &str = "fair_rate_bits_per_second";

/// The links, the flows and the routers' feedback over the time of one run.
pub(super) fn of_run(summary: &Summary, series: &Series) -> Vec<Chart> {
    let flows = || {
        summary
            .groups
            .iter()
            .flat_map(|group| (0..group.flows.len()).map(|at| format!("{}.{at}", group.name)))
    };
    let of_flows = |column: &str| -> Vec<Line> {
        flows().map(|flow| series.line(&flow, &format!("{flow}.{column}"))).collect()
    };
    let of_links = |column: &str| -> Vec<Line> {
        let links = summary
            .links
            .iter()
            .filter(|link| link.peak_queue_packets > 0 || link.name == summary.bottleneck);
        links.map(|link| series.line(&link.name, &format!("{}.{column}", link.name))).collect()
    };
    let at_router = |gauge: &str| -> Vec<Line> {
        let scheme = |name: &str| {
            let scheme =
                name.strip_prefix(&summary.bottleneck)?.strip_prefix('.')?.strip_suffix(gauge)?;
            scheme.strip_suffix('.').filter(|scheme| !scheme.contains('.')).map(str::to_owned)
        };
        series
            .names()
            .filter_map(|name| Some(series.line(&format!("{} router", scheme(name)?), name)))
            .collect()
    };
    let rate_of = |name: String| series.rate_line(&name, &format!("{name}.rate"));
    let groups = summary.groups.iter().map(|group| rate_of(group.name.clone()));
    let label = series.rate_label("rate");
    let (rate, packets) = ((label.as_str(), Unit::Rate), ("packets", Unit::Plain));
    let own = [
        (
            "groups",
            "Rate of each group",
            rate,
            groups.filter(|_| summary.groups.iter().any(|group| group.flows.len() != 1)).collect(),
        ),
        ("flows", "Rate of each flow", rate, flows().map(rate_of).collect()),
        ("window", "Window", packets, of_flows("window")),
        ("queue", "Queue, the peak in each sample", packets, of_links("peak")),
        (
            "load-factor",
            "Load factor, true and as estimated",
            ("load factor", Unit::Plain),
            [at_router(LOAD_FACTOR), of_flows("estimate")].concat(),
        ),
        (
            "fair-rate",
            "Fair rate, at the router and as heard",
            ("rate", Unit::Rate),
            [at_router(FAIR_RATE), of_flows("fair_rate")].concat(),
        ),
    ];
    let mut charts = series.link_charts();
    charts.extend(
        own.into_iter().filter_map(|(name, title, y, lines)| series.chart(name, title, y, lines)),
    );
    charts.extend(series.gauge_charts(&[LOAD_FACTOR, FAIR_RATE]));
    charts.extend(series.lateness_chart(&[("clouds", "late"), ("hosts", "hosts_late")]));
    charts
}

/// The bottlenecks of a small sweep's runs over time.
pub(super) fn of_runs(results: &Results<'_>, series: &[Series]) -> Vec<Chart> {
    let runs = results.records.iter().zip(series).map(|((run, record), series)| {
        let steps = results.plan.sweep.labels(*run).map(|(axis, label)| step_name(axis, label));
        (steps.collect::<Vec<_>>().join(", "), record.summary.bottleneck.as_str(), series)
    });
    Series::comparison(&runs.collect::<Vec<_>>())
}

/// Each headline figure against the longest axis of a sweep.
pub(super) fn of_sweep(results: &Results<'_>) -> Vec<Chart> {
    let sweep = &results.plan.sweep;
    let axes = sweep.axes.iter().enumerate().filter(|(_, axis)| axis.name != SEED);
    let values = |labels: &[String]| {
        labels.iter().map(|label| quantity(label)).collect::<Option<Vec<f64>>>()
    };
    let Some((along, axis)) =
        axes.max_by_key(|(_, axis)| (values(&axis.labels).is_some(), axis.labels.len()))
    else {
        return Vec::new();
    };
    let values = values(&axis.labels).unwrap_or_default();
    let least = values.iter().copied().fold(f64::NAN, f64::min);
    let wide = least > 0.0 && values.iter().any(|value| *value >= 20.0 * least);
    let chart = |(name, heading): (&str, &str)| {
        let title = format!("{heading} against {}", axis.name);
        let y = if name.ends_with("_packets") {
            format!("{heading} (packets)")
        } else {
            heading.into()
        };
        let mut chart = Chart::over_time(name, &title, (&y, Unit::Plain), Vec::new());
        chart.log[0] = wide;
        let places = chart.along(axis);
        for case in &results.cases {
            let others =
                sweep.labels(case.run).filter(|(other, _)| *other != axis.name && *other != SEED);
            let label = others.map(|(_, label)| label).collect::<Vec<_>>().join(", ");
            if let Some(value) = case.mean(name).filter(|value| value.is_finite()) {
                chart.add_point(label, places[sweep.steps(case.run)[along]], value);
            }
        }
        (!chart.lines.is_empty()).then_some(chart)
    };
    HEADLINES.into_iter().zip(HEADINGS).filter_map(chart).collect()
}
