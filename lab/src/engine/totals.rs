//! Counts what happens after the warm-up.

use hdrhistogram::Histogram;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, LinkCounters, LinkState};

use super::source::Source;
use super::traffic::HostPair;
use super::world::World;
use crate::scenario::flows::Group;
use crate::scenario::setup::Setup;
use crate::scenario::traffic::UDP_HEADERS;
use crate::summary::{FlowSummary, GroupSummary, LinkSummary, Summary, fairness};

/// A link now, and the most packets that it queued since the last reading.
pub(super) struct Reading {
    pub(super) state: LinkState,
    pub(super) peak: u64,
}

#[derive(Clone, Copy, Default)]
struct LinkTotals {
    at_warmup: LinkCounters,
    peak: u64,
    /// What the link could have sent. Its capacity is taken to change only at a reading.
    bits: f64,
    capacity: f64,
}

#[derive(Clone, Copy, Default)]
struct FlowCounts {
    delivered: u64,
    in_order: Option<u64>,
    retransmits: u64,
    timeouts: u64,
    acks: u64,
    echoes: u64,
    echo_changes: u64,
}

impl FlowCounts {
    fn of(flow: &HostPair) -> Self {
        let (sender, receiver) = (flow.sender.status(Nanos::NEVER), flow.receiver.status());
        let (in_order, acks) = match &flow.sender {
            Source::Own(_) => (Some(receiver.bytes), receiver.acks),
            Source::Cross(cross) => {
                let packets = flow.delivered / u64::from(cross.packet_size);
                (Some(flow.delivered - packets * u64::from(UDP_HEADERS)), 0)
            }
            Source::Real(outsider) => (sender.in_order, outsider.acks),
        };
        Self {
            delivered: flow.delivered,
            in_order,
            retransmits: sender.retransmits,
            timeouts: sender.timeouts,
            acks,
            echoes: receiver.echoes,
            echo_changes: receiver.echo_changes,
        }
    }
}

#[derive(Clone, Default)]
struct GroupTotals {
    delivered_at_warmup: u64,
    started: u64,
    total_time: u128,
    /// Completion times in nanoseconds, once there is one.
    times: Option<Histogram<u64>>,
}

pub(super) struct Totals {
    measured: std::ops::Range<Nanos>,
    last_read: Nanos,
    links: Vec<LinkTotals>,
    flows_at_warmup: Vec<FlowCounts>,
    groups: Vec<GroupTotals>,
}

/// The name of the link with this place among all.
pub(super) fn link_name(setup: &Setup, index: usize) -> String {
    crate::links::link_name(&setup.clouds[index / 2].name, Direction::BOTH[index % 2])
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

impl Totals {
    pub(super) fn new(setup: &Setup) -> Self {
        Self {
            measured: setup.warmup..setup.duration,
            last_read: Nanos::ZERO,
            links: vec![LinkTotals::default(); 2 * setup.clouds.len()],
            flows_at_warmup: Vec::new(),
            groups: vec![GroupTotals::default(); setup.groups.len()],
        }
    }

    pub(super) fn started(&mut self, flow: &HostPair) {
        self.groups[flow.group].started += u64::from(self.measured.contains(&flow.start));
    }

    pub(super) fn completed(&mut self, flow: &HostPair, now: Nanos) {
        if self.measured.contains(&flow.start) {
            let (group, time) = (&mut self.groups[flow.group], now - flow.start);
            group.total_time += u128::from(time.0);
            let times =
                group.times.get_or_insert_with(|| Histogram::new(3).expect("3 digits are few"));
            times.record(time.0).expect("the histogram grows as needed");
        }
    }

    /// Reads every link, both of each cloud in turn.
    pub(super) fn read(&mut self, world: &mut World<'_>) -> Vec<Reading> {
        let now = world.network.now();
        let span = (now - std::mem::replace(&mut self.last_read, now)).as_secs_f64();
        let read = |(&id, totals): (_, &mut LinkTotals)| {
            let state = *world.network.link(id, &mut world.pool);
            let peak = world.network.take_peak_backlog(id);
            totals.peak = totals.peak.max(peak);
            totals.bits += span * std::mem::replace(&mut totals.capacity, state.capacity.0 as f64);
            Reading { state, peak }
        };
        world.links.iter().flatten().zip(&mut self.links).map(read).collect()
    }

    /// Forgets the warm-up.
    pub(super) fn begin(&mut self, world: &mut World<'_>) {
        for (Reading { state, .. }, totals) in self.read(world).into_iter().zip(&mut self.links) {
            (totals.at_warmup, totals.peak, totals.bits) = (state.counters, 0, 0.0);
        }
        self.flows_at_warmup = world.flows.iter().map(FlowCounts::of).collect();
        for (totals, running) in self.groups.iter_mut().zip(&world.groups) {
            totals.delivered_at_warmup = running.delivered;
        }
    }

    pub(super) fn finish(mut self, world: &mut World<'_>) -> Summary {
        let setup = world.setup;
        let links = self.read(world).into_iter().enumerate();
        let links: Vec<_> =
            links.map(|(at, reading)| self.link(setup, at, &reading.state)).collect();
        let mut fixed = world.flows.iter().enumerate();
        let groups = setup.groups.iter().enumerate().map(|(at, group)| {
            let flows = fixed.by_ref().take(group.count() as usize);
            let flows = flows.map(|(id, flow)| self.flow(group, id, flow)).collect();
            self.group(group, &self.groups[at], world.groups[at].delivered, flows)
        });
        let groups: Vec<GroupSummary> = groups.collect();

        let (cloud, direction) = setup.bottleneck;
        let competes = |group: &Group| {
            let crosses = group.direction == direction && group.path.contains(&cloud);
            crosses && group.size.is_none() && group.settings.reacts()
        };
        let competing = setup.groups.iter().zip(&groups).filter(|(group, _)| competes(group));
        let (jain, min_max_fairness) = fairness(competing.flat_map(|(_, group)| &group.flows));
        let transfers =
            setup.groups.iter().zip(&self.groups).filter(|(group, _)| group.size.is_some());
        let (time, count) = transfers.fold((0, 0), |(time, count), (_, totals)| {
            (time + totals.total_time, count + totals.completed())
        });
        let bottleneck = &links[2 * cloud + direction.index()];
        Summary {
            bottleneck: bottleneck.name.clone(),
            utilisation: bottleneck.utilisation,
            mean_queue_packets: bottleneck.mean_queue_packets,
            peak_queue_packets: bottleneck.peak_queue_packets,
            loss: bottleneck.loss,
            jain,
            min_max_fairness,
            mean_fct_seconds: ratio(time as f64 / 1e9, count as f64),
            links,
            groups,
        }
    }

    fn seconds(&self) -> f64 {
        (self.measured.end - self.measured.start).as_secs_f64()
    }

    fn link(&self, setup: &Setup, index: usize, state: &LinkState) -> LinkSummary {
        let (totals, now) = (&self.links[index], &state.counters);
        let then = &totals.at_warmup;
        let served = now.served.since(then.served);
        let arrived = now.received.since(then.received).packets + now.duplicated - then.duplicated;
        let drops = now.dropped.total() - then.dropped.total();
        let waited = (now.queueing.total - then.queueing.total) as f64 / 1e9;
        LinkSummary {
            name: link_name(setup, index),
            capacity_bits_per_second: (totals.bits > 0.0)
                .then(|| (totals.bits / self.seconds()).round()),
            throughput_bits_per_second: 8.0 * served.bytes as f64 / self.seconds(),
            utilisation: ratio(8.0 * served.bytes as f64, totals.bits),
            // Little's law, which misses no burst as sampling would.
            mean_queue_packets: waited / self.seconds(),
            peak_queue_packets: totals.peak,
            mean_queueing_seconds: ratio(waited, served.packets as f64),
            loss: ratio(drops as f64, arrived as f64).unwrap_or(0.0),
            packets: arrived,
            drops,
            marks: now.marked - then.marked,
        }
    }

    fn flow(&self, group: &Group, id: usize, flow: &HostPair) -> FlowSummary {
        let (now, then) =
            (FlowCounts::of(flow), self.flows_at_warmup.get(id).copied().unwrap_or_default());
        let until =
            if flow.start < flow.stop { flow.end.unwrap_or(self.measured.end) } else { flow.start };
        let active = (until - flow.start.max(self.measured.start)).as_secs_f64();
        FlowSummary {
            rtt_seconds: (flow.access + group.cloud_rtt).as_secs_f64(),
            throughput_bits_per_second: ratio(
                8.0 * (now.delivered - then.delivered) as f64,
                active,
            ),
            goodput_bits_per_second: now
                .in_order
                .and_then(|bytes| ratio(8.0 * (bytes - then.in_order.unwrap_or(0)) as f64, active)),
            fct_seconds: flow.end.map(|end| (end - flow.start).as_secs_f64()),
            retransmits: now.retransmits - then.retransmits,
            timeouts: now.timeouts - then.timeouts,
            acks: now.acks - then.acks,
            echoes: now.echoes - then.echoes,
            echo_changes: now.echo_changes - then.echo_changes,
        }
    }

    fn group(
        &self,
        group: &Group,
        totals: &GroupTotals,
        delivered: u64,
        flows: Vec<FlowSummary>,
    ) -> GroupSummary {
        let (jain, min_max_fairness) = fairness(&flows);
        let quantile = |share| Some(totals.times.as_ref()?.value_at_quantile(share) as f64 / 1e9);
        GroupSummary {
            name: group.name.clone(),
            protocol: group.settings.name(),
            throughput_bits_per_second: 8.0 * (delivered - totals.delivered_at_warmup) as f64
                / self.seconds(),
            jain,
            min_max_fairness,
            started: totals.started,
            completed: totals.completed(),
            mean_fct_seconds: ratio(totals.total_time as f64 / 1e9, totals.completed() as f64),
            median_fct_seconds: quantile(0.5),
            p99_fct_seconds: quantile(0.99),
            flows,
        }
    }
}

impl GroupTotals {
    fn completed(&self) -> u64 {
        self.times.as_ref().map_or(0, Histogram::len)
    }
}
