//! Joins clouds and end hosts in virtual time. It holds no model of either.

mod cross;
mod live;
mod pool;
mod sampler;
mod source;
mod timers;
mod totals;
mod traffic;
mod world;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Framing, Network, Packet};
use npemu_endhost::MAX_HEADER;

use crate::error::{Error, Result};
use crate::scenario::flows::Arrivals;
use crate::scenario::setup::Setup;
use crate::series::Series;
use crate::summary::Summary;
use pool::{HeaderBuffer, HeaderPool};
use sampler::Sampler;
use source::Written;
use timers::{RECEIVER, Timers};
use totals::Totals;
use traffic::{HostPair, Leg, RunningGroup};
use world::World;

/// A packet's buffer, descriptor and scoreboard entry, with room for their lists to grow.
const PACKET_BYTES: u64 = size_of::<HeaderBuffer>() as u64 + 128;
const FLOW_BYTES: u64 = size_of::<HostPair>() as u64 + 1024;

/// Watches one run.
pub trait Observer {
    /// The cloud whose packets [`packet`](Self::packet) is to see.
    fn tapped_cloud(&self) -> Option<&str> {
        None
    }

    /// A packet left the tapped cloud. An error ends the run.
    fn packet(&mut self, _packet: &Tapped<'_>) -> io::Result<()> {
        Ok(())
    }

    /// The run has done this fraction of its duration.
    fn progress(&mut self, _fraction: f64) {}
}

impl Observer for () {}

/// A packet as it leaves a cloud.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tapped<'a> {
    /// Simulated time since the start.
    pub time: Nanos,
    /// Which way it travels.
    pub direction: Direction,
    /// From the IP header to the end of the TCP header. The payload is all zeros and not stored.
    pub headers: &'a [u8],
    /// The length of the IP packet.
    pub len: u32,
}

/// What happens seldom, in the order in which it happens at one instant.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Sample,
    WarmupEnds,
    Stop { flow: u32 },
    Arrival { group: usize },
}

pub(crate) struct Engine<'a> {
    world: World<'a>,
    timers: Timers,
    events: BinaryHeap<Reverse<(Nanos, Event)>>,
    fixed_flows: usize,
    vacant: Vec<u32>,
    flows_made: u64,
    totals: Totals,
    sampler: Option<Sampler>,
    /// The memory left for packets and flows.
    budget: u64,
    /// What each packet takes of it.
    packet_bytes: u64,
}

impl<'a> Engine<'a> {
    pub(crate) fn new(setup: &'a Setup, keep_series: bool) -> Result<Self> {
        let too_large = |error| Error::input(format!("{error}"), "use fewer clouds");
        let mut network = Network::default();
        let (mut links, mut routes) = (Vec::new(), Vec::new());
        for cloud in &setup.clouds {
            let pair = network.add_cloud(cloud, setup.seed).map_err(too_large)?;
            // A route is one link, so that tapping a cloud changes the order of no two events.
            let [there, back] = pair.map(|link| network.add_route(&[link]).map_err(too_large));
            routes.push([there?, back?]);
            links.push(pair);
        }
        let start = |(index, group)| RunningGroup::new(group, index, setup.seed, &routes);
        let groups = setup.groups.iter().enumerate().map(start).collect();
        let mut pool = HeaderPool::new(setup);
        pool.samplers.resize_with(if keep_series { 2 * links.len() } else { 0 }, Default::default);
        let world = World { setup, network, links, pool, groups, flows: Vec::new() };

        let fixed_flows = setup.groups.iter().map(|group| group.count() as usize).sum();
        let series_bytes = if keep_series { Sampler::bytes(setup) } else { 0 };
        let needed = series_bytes + fixed_flows as u64 * FLOW_BYTES;
        if needed > setup.memory.0 {
            let (needed, limit) =
                (npemu_dataplane::units::ByteSize(needed).rounded(), setup.memory);
            return Err(Error::input(
                format!(
                    "the flows and time series need {needed}, more than the memory limit of {limit}"
                ),
                "use fewer flows, a longer `sample` or a lower `traced`, or --set memory=SIZE",
            ));
        }
        let frame = if world.pool.payload { setup.longest_packet() } else { MAX_HEADER as u64 };
        let mut engine = Self {
            packet_bytes: PACKET_BYTES + if setup.ethernet { frame } else { 0 },
            totals: Totals::new(setup),
            sampler: keep_series.then(|| Sampler::new(setup)),
            world,
            timers: Timers::default(),
            events: BinaryHeap::new(),
            fixed_flows,
            vacant: Vec::new(),
            flows_made: 0,
            budget: setup.memory.0 - series_bytes,
        };
        engine.plan_first_events();
        Ok(engine)
    }

    fn plan_first_events(&mut self) {
        let setup = self.world.setup;
        self.plan(setup.warmup, Event::WarmupEnds);
        self.plan(setup.sample.min(setup.duration), Event::Sample);
        for (index, group) in setup.groups.iter().enumerate() {
            self.plan_arrival(index, group.start.least());
            for _ in 0..group.count() {
                let id = self.open(index, None);
                self.plan(self.world.flows[id as usize].stop, Event::Stop { flow: id });
            }
        }
    }

    fn plan(&mut self, time: Nanos, event: Event) {
        if time <= self.world.setup.duration {
            self.events.push(Reverse((time, event)));
        }
    }

    fn plan_arrival(&mut self, group: usize, after: Nanos) {
        let running = &mut self.world.groups[group];
        let Arrivals::Poisson { mean_gap } = running.group.arrivals else { return };
        let time = after + running.gap(mean_gap);
        if mean_gap != Nanos::NEVER && time < running.group.stop.least() {
            self.plan(time, Event::Arrival { group });
        }
    }

    /// Adds a flow of `group`, which starts at its `arrival` or else when the group says.
    fn open(&mut self, group: usize, arrival: Option<Nanos>) -> u32 {
        let World { groups, flows, pool, .. } = &mut self.world;
        let mut flow = groups[group].flow(self.flows_made);
        self.flows_made += 1;
        flow.start = arrival.unwrap_or(flow.start);
        let id = self.vacant.pop().unwrap_or(flows.len() as u32);
        if flow.start < flow.stop {
            self.timers.arm(id, &mut flow.armed, flow.start);
            self.totals.started(&flow);
        }
        match flows.get_mut(id as usize) {
            Some(place) => *place = flow,
            None => {
                flows.push(flow);
                pool.in_flight.push(0);
                let left = self.budget.saturating_sub(flows.len() as u64 * FLOW_BYTES);
                pool.max_buffers = (left / self.packet_bytes) as usize;
            }
        }
        id
    }

    /// Runs to the end of the scenario.
    pub(crate) fn run(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let setup = self.world.setup;
        let tapped = observer.tapped_cloud();
        let tap = setup.clouds.iter().position(|cloud| Some(cloud.name.as_str()) == tapped);
        while let Some(Reverse((time, event))) = self.events.pop() {
            self.run_before(time, tap, observer)?;
            self.world.network.advance(time, &mut self.world.pool);
            match event {
                Event::Sample if time == setup.duration => break,
                Event::Sample => {
                    self.sample();
                    self.plan((time + setup.sample).min(setup.duration), Event::Sample);
                    observer.progress(time.as_secs_f64() / setup.duration.as_secs_f64());
                }
                Event::WarmupEnds => self.totals.begin(&mut self.world),
                Event::Stop { flow } if self.world.flows[flow as usize].start < time => {
                    self.world.flows[flow as usize].sender.finish();
                    self.poll(flow, time)?;
                }
                Event::Stop { .. } => {}
                Event::Arrival { group } => {
                    self.open(group, Some(time));
                    self.plan_arrival(group, time);
                }
            }
            while let Some(flow) = self.world.pool.emptied.pop() {
                self.retire(flow);
            }
        }
        Ok(())
    }

    fn sample(&mut self) {
        let links = self.totals.read(&mut self.world);
        if let Some(sampler) = &mut self.sampler {
            sampler.add_row(&mut self.world, &links);
        }
    }

    /// The results up to now.
    pub(crate) fn finish(mut self) -> (Summary, Series) {
        self.sample();
        let series = self.sampler.map(Sampler::finish).unwrap_or_default();
        (self.totals.finish(&mut self.world), series)
    }

    /// Moves the packets and polls the hosts, up to but not including `limit`.
    fn run_before(
        &mut self,
        limit: Nanos,
        tap: Option<usize>,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        loop {
            let now = self.world.network.next_deadline().min(self.timers.next());
            if now >= limit {
                return if self.world.pool.is_overfull() {
                    Err(self.out_of_memory())
                } else {
                    Ok(())
                };
            }
            self.world.network.advance(now, &mut self.world.pool);
            while let Some(packet) = self.world.network.pop() {
                if self.world.pool.is_overfull() {
                    return Err(self.out_of_memory());
                }
                if let Some(cloud) = tap {
                    self.show(&packet, cloud, observer)?;
                }
                self.deliver(packet, now)?;
            }
            while let Some(id) = self.timers.pop(now) {
                let flow = &mut self.world.flows[(id & !RECEIVER) as usize];
                if id < RECEIVER && flow.armed.rings(now) {
                    self.poll(id, now)?;
                } else if id >= RECEIVER && flow.ack_armed.rings(now) {
                    self.poll_receiver(id - RECEIVER, now);
                }
            }
        }
    }

    #[cold]
    fn show(&self, packet: &Packet, cloud: usize, observer: &mut dyn Observer) -> io::Result<()> {
        let World { pool, flows, groups, .. } = &self.world;
        let buffer = &pool.buffers[packet.buffer as usize];
        let leg = groups[flows[buffer.flow as usize].group].legs[usize::from(buffer.leg)];
        if leg.cloud != cloud {
            return Ok(());
        }
        let (bytes, len) = pool.ip(packet);
        let headers = &bytes[..buffer.stored.into()];
        observer.packet(&Tapped { time: packet.time, direction: leg.direction, headers, len })
    }

    /// Hands a packet that left a link to the next link or to its host.
    #[inline]
    fn deliver(&mut self, packet: Packet, now: Nanos) -> Result<()> {
        let World { network, pool, flows, groups, .. } = &mut self.world;
        let buffer = &mut pool.buffers[packet.buffer as usize];
        buffer.leg += 1;
        let (id, leg) = (buffer.flow, buffer.leg);
        let flow = &mut flows[id as usize];
        let running = &mut groups[flow.group];
        let Some(next) = running.legs.get(usize::from(leg)) else {
            let (bytes, len) = pool.ip(&packet);
            flow.sender.handle_packet(now, bytes, len as usize);
            pool.release(packet.buffer);
            return self.poll(id, now);
        };
        if 2 * usize::from(leg) != running.legs.len() {
            network.inject(packet, next.route, pool);
            return Ok(());
        }
        let (bytes, len) = pool.ip(&packet);
        flow.receiver.handle_packet(now, bytes, len as usize);
        flow.delivered += u64::from(len);
        running.delivered += u64::from(len);
        pool.release(packet.buffer);
        self.poll_receiver(id, now);
        Ok(())
    }

    /// Sends a receiver's ACK, or notes when it is due.
    #[inline]
    fn poll_receiver(&mut self, id: u32, now: Nanos) {
        let World { network, pool, flows, groups, .. } = &mut self.world;
        let flow = &mut flows[id as usize];
        if let Some(ack) = flow.receiver.poll_transmit(now, &mut pool.spare().bytes) {
            let legs = &groups[flow.group].legs;
            let back = legs.len() / 2;
            let Leg { route, direction, .. } = legs[back];
            network.inject(launch(pool, ack.into(), id, back as u8, direction, now), route, pool);
        } else if let Some(due) = flow.receiver.next_deadline() {
            self.timers.arm(id + RECEIVER, &mut flow.ack_armed, due);
        } else {
            self.retire(id);
        }
    }

    /// Sends what a sender has to send, and notes when to ask it again.
    #[inline]
    fn poll(&mut self, id: u32, now: Nanos) -> Result<()> {
        let World { network, pool, flows, groups, .. } = &mut self.world;
        let flow = &mut flows[id as usize];
        let Leg { route, direction, .. } = groups[flow.group].legs[0];
        while let Some(data) = flow.sender.poll_transmit(now, &mut pool.spare().bytes) {
            network.inject(launch(pool, data, id, 0, direction, now + flow.access), route, pool);
            if pool.is_overfull() {
                return Err(self.out_of_memory());
            }
        }
        if !flow.sender.is_done() {
            self.timers.arm(
                id,
                &mut flow.armed,
                flow.sender.next_deadline().unwrap_or(Nanos::NEVER),
            );
            return Ok(());
        }
        if flow.end.is_none() {
            flow.end = Some(now);
            self.totals.completed(flow, now);
        }
        self.retire(id);
        Ok(())
    }

    /// Frees the place of a flow that arrived, once nothing is left of it.
    fn retire(&mut self, id: u32) {
        let flow = &mut self.world.flows[id as usize];
        let gone = flow.end.is_some() && self.world.pool.in_flight[id as usize] == 0;
        if gone && id as usize >= self.fixed_flows && !std::mem::replace(&mut flow.retired, true) {
            self.vacant.push(id);
        }
    }

    #[cold]
    fn out_of_memory(&self) -> Error {
        let World { network, flows, setup, .. } = &self.world;
        Error::Memory {
            at: network.now().rounded(),
            packets: network.in_flight() as usize,
            flows: flows.len() - self.vacant.len(),
            limit: setup.memory,
        }
    }
}

/// Makes a packet of the headers that a host wrote into the spare buffer.
#[inline]
fn launch(
    pool: &mut HeaderPool,
    written: Written,
    flow: u32,
    leg: u8,
    direction: Direction,
    time: Nanos,
) -> Packet {
    let buffer: &mut HeaderBuffer = pool.spare();
    (buffer.flow, buffer.leg, buffer.stored) = (flow, leg, written.stored_len as u8);
    let (buffer, len) = (pool.keep(), written.wire_len as u32);
    if pool.ethernet {
        return pool.frame(time, buffer, len, direction);
    }
    Packet::new(time, buffer, len, Framing::RawIp)
}
