//! Turns the state of links and senders into rows of a time series.

use npemu_dataplane::units::Nanos;
use npemu_endhost::Feedback;

use super::totals::{Reading, link_name};
use super::traffic::HostPair;
use super::world::World;
use crate::scenario::setup::Setup;
use crate::series::{Row, Series};

/// About how many columns there are for each traced flow, and for each link.
const FLOW_COLUMNS: u64 = 12;
const LINK_COLUMNS: u64 = 19;
/// A shorter sample holds so few packets that its rate is noise, so plots take means, as long as enough points are left.
const SMOOTHING: Nanos = Nanos::from_millis(100);
const FEWEST_POINTS: u64 = 50;

#[derive(Default)]
pub(super) struct Sampler {
    series: Series,
    last: Nanos,
    /// The byte counts behind each flow's rate at the last row, in the order in which they are read.
    counts: Vec<u64>,
    /// In a live run, the most that a packet left the clouds and a host late since the last row.
    pub(super) late: Option<[Nanos; 2]>,
}

impl Sampler {
    pub(super) fn new(setup: &Setup) -> Self {
        let mut series = Series::default();
        let rows = SMOOTHING.min(Nanos(setup.duration.0 / FEWEST_POINTS)).0 / setup.sample.0;
        series.smoothing =
            (rows > 1 && setup.has_default_sample()).then(|| (rows as usize, setup.sample * rows));
        Self { series, late: setup.live.then_some([Nanos::ZERO; 2]), ..Self::default() }
    }

    pub(super) fn bytes(setup: &Setup) -> u64 {
        let flows: u64 = setup.groups.iter().map(|group| u64::from(group.traced)).sum();
        let columns = FLOW_COLUMNS * flows
            + LINK_COLUMNS * 2 * setup.clouds.len() as u64
            + setup.groups.len() as u64;
        (columns * setup.samples()).saturating_mul(size_of::<f64>() as u64)
    }

    pub(super) fn add_row(&mut self, world: &mut World<'_>, links: &[Reading]) {
        let now = world.network.now();
        let since = std::mem::replace(&mut self.last, now);
        let mut before = std::mem::take(&mut self.counts).into_iter();
        let mut bits = |bytes: u64| {
            self.counts.push(bytes);
            8.0 * (bytes - before.next().unwrap_or(0)) as f64
        };
        let row = &mut self.series.row(since..now);
        let mut samples = Vec::new();
        for (at, (Reading { state, peak }, &id)) in
            links.iter().zip(world.links.iter().flatten()).enumerate()
        {
            let link = link_name(world.setup, at);
            let mut sample = world.pool.samplers[id.index()].take(state, world.network.history(id));
            world
                .network
                .gauges(id, |gauge| sample.add_gauge(gauge.source, gauge.name, gauge.value));
            sample.write_counts(row, &link, Some(*peak));
            samples.push((link, sample));
        }
        let mut first = 0;
        for running in &world.groups {
            let group = running.group;
            row.rate(format_args!("{}.rate", group.name), bits(running.delivered));
            for (index, flow) in world.flows[first..][..group.traced as usize].iter().enumerate() {
                add_flow(row, &format!("{}.{index}", group.name), flow, bits(flow.delivered), now);
            }
            first += group.count() as usize;
        }
        for (name, late) in ["late", "hosts_late"].into_iter().zip(self.late.iter_mut().flatten()) {
            row.number(format_args!("{name}"), std::mem::take(late).as_secs_f64());
        }
        for (link, sample) in samples {
            sample.write_details(row, &link, now <= world.setup.warmup);
        }
    }

    pub(super) fn finish(self) -> Series {
        self.series
    }
}

fn add_flow(row: &mut Row<'_>, name: &str, flow: &HostPair, bits: f64, now: Nanos) {
    let status = flow.sender.status(now);
    let running = flow.start < now.min(flow.stop) && flow.end.is_none();
    let mut feedback = [None; 4];
    match status.feedback {
        Some(
            Feedback::LoadFactor(value) | Feedback::MarkedShare(value) | Feedback::Value(value),
        ) => feedback[0] = Some(value),
        Some(Feedback::Rate(rate)) => feedback[1] = Some(rate.0 as f64),
        Some(Feedback::Thresholds { max_ssthresh, ssthresh }) => {
            feedback[2..].copy_from_slice(&[Some(max_ssthresh), Some(ssthresh)]);
        }
        _ => {}
    }
    row.rate(format_args!("{name}.rate"), if running { bits } else { f64::NAN });
    let columns = [
        ("allowed", status.rate.map(|rate| rate.0 as f64)),
        ("window", status.window),
        ("rtt", status.rtt.map(Nanos::as_secs_f64)),
        ("estimate", feedback[0]),
        ("fair_rate", feedback[1]),
        ("max_ssthresh", feedback[2]),
        ("ssthresh", feedback[3]),
    ];
    for (column, value) in columns {
        let value = value.filter(|value| running && value.is_finite());
        row.number(format_args!("{name}.{column}"), value.unwrap_or(f64::NAN));
    }
    row.word(format_args!("{name}.mode"), if running { status.mode } else { "" });
}
