//! Joins clouds and end hosts in virtual time. It holds no model of either.

mod meter;
mod sampler;
mod store;
mod timers;
mod traffic;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Framing, LinkId, Network, Packet};
use npemu_endhost::Transmit;

use crate::error::{Error, Result};
use crate::scenario::flows::Arrivals;
use crate::scenario::setup::Setup;
use crate::series::Series;
use crate::summary::Summary;
use meter::Meter;
use sampler::Sampler;
use store::{Slot, Store};
use timers::{RECEIVER, Timers};
use traffic::{Flow, Source};

/// A packet's slot, descriptor and scoreboard entry, with room for their lists to grow.
const PACKET_BYTES: u64 = size_of::<Slot>() as u64 + 128;
const FLOW_BYTES: u64 = size_of::<Flow>() as u64 + 1024;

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

/// The network and its hosts.
struct World<'a> {
    setup: &'a Setup,
    network: Network,
    /// The links of each cloud.
    links: Vec<[LinkId; 2]>,
    store: Store,
    sources: Vec<Source<'a>>,
    /// The groups' fixed flows in order, then the flows that arrived.
    flows: Vec<Flow>,
}

pub(crate) struct Engine<'a> {
    world: World<'a>,
    timers: Timers,
    agenda: BinaryHeap<Reverse<(Nanos, Event)>>,
    fixed_flows: usize,
    vacant: Vec<u32>,
    flows_made: u64,
    meter: Meter,
    sampler: Option<Sampler>,
    /// The memory left for packets and flows.
    budget: u64,
    /// How many packets fit in it, beside the flows there are.
    most_packets: usize,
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
        let source = |(index, group)| Source::new(group, index, setup.seed, &routes);
        let sources = setup.groups.iter().enumerate().map(source).collect();
        let world =
            World { setup, network, links, store: Store::default(), sources, flows: Vec::new() };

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
        let mut engine = Self {
            meter: Meter::new(setup),
            sampler: keep_series.then(Sampler::default),
            world,
            timers: Timers::default(),
            agenda: BinaryHeap::new(),
            fixed_flows,
            vacant: Vec::new(),
            flows_made: 0,
            budget: setup.memory.0 - series_bytes,
            most_packets: usize::MAX,
        };
        engine.fill_agenda();
        Ok(engine)
    }

    fn fill_agenda(&mut self) {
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
            self.agenda.push(Reverse((time, event)));
        }
    }

    fn plan_arrival(&mut self, group: usize, after: Nanos) {
        let source = &mut self.world.sources[group];
        let Arrivals::Poisson { mean_gap } = source.group.arrivals else { return };
        let time = after + source.gap(mean_gap);
        if mean_gap != Nanos::NEVER && time < source.group.stop.least() {
            self.plan(time, Event::Arrival { group });
        }
    }

    /// Adds a flow of `group`, which starts at its `arrival` or else when the group says.
    fn open(&mut self, group: usize, arrival: Option<Nanos>) -> u32 {
        let World { sources, flows, store, .. } = &mut self.world;
        let mut flow = sources[group].flow(self.flows_made);
        self.flows_made += 1;
        flow.start = arrival.unwrap_or(flow.start);
        let id = self.vacant.pop().unwrap_or(flows.len() as u32);
        if flow.start < flow.stop {
            self.timers.arm(id, &mut flow.armed, flow.start);
            self.meter.started(&flow);
        }
        match flows.get_mut(id as usize) {
            Some(place) => *place = flow,
            None => {
                flows.push(flow);
                store.in_flight.push(0);
                let left = self.budget.saturating_sub(flows.len() as u64 * FLOW_BYTES);
                self.most_packets = (left / PACKET_BYTES) as usize;
            }
        }
        id
    }

    /// Runs to the end of the scenario.
    pub(crate) fn run(&mut self, observer: &mut dyn Observer) -> Result<()> {
        let setup = self.world.setup;
        let tapped = observer.tapped_cloud();
        let tap = setup.clouds.iter().position(|cloud| Some(cloud.name.as_str()) == tapped);
        while let Some(Reverse((time, event))) = self.agenda.pop() {
            self.run_before(time, tap, observer)?;
            self.world.network.advance(time, &mut self.world.store);
            match event {
                Event::Sample if time == setup.duration => break,
                Event::Sample => {
                    self.sample();
                    self.plan((time + setup.sample).min(setup.duration), Event::Sample);
                    observer.progress(time.as_secs_f64() / setup.duration.as_secs_f64());
                }
                Event::WarmupEnds => self.meter.begin(&mut self.world),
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
            while let Some(flow) = self.world.store.emptied.pop() {
                self.retire(flow);
            }
        }
        Ok(())
    }

    fn sample(&mut self) {
        let links = self.meter.read(&mut self.world);
        if let Some(sampler) = &mut self.sampler {
            sampler.add_row(&self.world, &links);
        }
    }

    /// The results up to now.
    pub(crate) fn finish(mut self) -> (Summary, Series) {
        self.sample();
        let series = self.sampler.map(Sampler::finish).unwrap_or_default();
        (self.meter.finish(&mut self.world), series)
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
                return Ok(());
            }
            self.world.network.advance(now, &mut self.world.store);
            while let Some(packet) = self.world.network.pop() {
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
        let World { store, flows, sources, .. } = &self.world;
        let slot = &store.slots[packet.buffer as usize];
        let leg = sources[flows[slot.flow as usize].group].legs[usize::from(slot.leg)];
        if leg.cloud != cloud {
            return Ok(());
        }
        let (time, len) = (packet.time, packet.len);
        observer.packet(&Tapped { time, direction: leg.direction, headers: slot.headers(), len })
    }

    /// Hands a packet that left a link to the next link or to its host.
    #[inline]
    fn deliver(&mut self, packet: Packet, now: Nanos) -> Result<()> {
        let World { network, store, flows, sources, .. } = &mut self.world;
        let slot = &mut store.slots[packet.buffer as usize];
        slot.leg += 1;
        let (id, leg) = (slot.flow, slot.leg);
        let flow = &mut flows[id as usize];
        let source = &mut sources[flow.group];
        let Some(next) = source.legs.get(usize::from(leg)) else {
            flow.sender.handle_packet(now, slot.headers(), packet.len as usize);
            store.release(packet.buffer);
            return self.poll(id, now);
        };
        if 2 * usize::from(leg) != source.legs.len() {
            network.inject(packet, next.route, store);
            return Ok(());
        }
        flow.receiver.handle_packet(now, slot.headers(), packet.len as usize);
        flow.delivered += u64::from(packet.len);
        source.delivered += u64::from(packet.len);
        store.release(packet.buffer);
        self.poll_receiver(id, now);
        Ok(())
    }

    /// Sends a receiver's ACK, or notes when it is due.
    #[inline]
    fn poll_receiver(&mut self, id: u32, now: Nanos) {
        let World { network, store, flows, sources, .. } = &mut self.world;
        let flow = &mut flows[id as usize];
        if let Some(ack) = flow.receiver.poll_transmit(now, &mut store.spare().bytes) {
            let legs = &sources[flow.group].legs;
            let back = legs.len() / 2;
            network.inject(launch(store, &ack, id, back as u8, now), legs[back].route, store);
        } else if let Some(due) = flow.receiver.next_deadline() {
            self.timers.arm(id + RECEIVER, &mut flow.ack_armed, due);
        } else {
            self.retire(id);
        }
    }

    /// Sends what a sender has to send, and notes when to ask it again.
    #[inline]
    fn poll(&mut self, id: u32, now: Nanos) -> Result<()> {
        let World { network, store, flows, sources, .. } = &mut self.world;
        let flow = &mut flows[id as usize];
        let route = sources[flow.group].legs[0].route;
        while let Some(data) = flow.sender.poll_transmit(now, &mut store.spare().bytes) {
            network.inject(launch(store, &data, id, 0, now + flow.access), route, store);
            if store.slots.len() > self.most_packets {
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
            self.meter.completed(flow, now);
        }
        self.retire(id);
        Ok(())
    }

    /// Frees the place of a flow that arrived, once nothing is left of it.
    fn retire(&mut self, id: u32) {
        let flow = &mut self.world.flows[id as usize];
        let gone = flow.end.is_some() && self.world.store.in_flight[id as usize] == 0;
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

/// Makes a packet of the headers that a host wrote into the spare slot.
#[inline]
fn launch(store: &mut Store, written: &Transmit, flow: u32, leg: u8, time: Nanos) -> Packet {
    let slot: &mut Slot = store.spare();
    (slot.flow, slot.leg, slot.stored) = (flow, leg, written.stored_len as u8);
    Packet::new(time, store.keep(), written.wire_len as u32, Framing::RawIp)
}
