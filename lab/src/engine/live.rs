//! The engine in real time: every packet crosses a test bed between its host and the clouds.

use std::cmp::Reverse;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Packet};
use npemu_endhost::MAX_HEADER;

use super::source::{Source, Written};
use super::timers::RECEIVER;
use super::world::World;
use super::{Engine, Event, Observer, PACKET_BYTES, Tapped};
use crate::error::Result;
use crate::live::{Happening, Sent, Testbed, What};

/// How much is done of one kind of work before the others have their turn.
const BURST: usize = 64;
const CLOUDS: usize = 0;
const HOSTS: usize = 1;

struct Live<'e, 'a> {
    engine: &'e mut Engine<'a>,
    bed: &'e mut dyn Testbed,
    observer: &'e mut dyn Observer,
    tap: Option<usize>,
    /// The packet that is being received or sent.
    packet: Vec<u8>,
    /// How many packets fit in the run's memory.
    max_packets: usize,
}

impl Engine<'_> {
    /// Runs to the end of the scenario, by the clock of `bed`.
    pub(crate) fn run_live(
        &mut self,
        bed: &mut dyn Testbed,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        let setup = self.world.setup;
        let tapped = observer.tapped_cloud();
        let tap = setup.clouds.iter().position(|cloud| Some(cloud.name.as_str()) == tapped);
        let max_packets = (self.budget / (PACKET_BYTES + setup.longest_packet())) as usize;
        observer.progress(0.0);
        bed.begin()?;
        let mut live = Live { engine: self, bed, observer, tap, packet: Vec::new(), max_packets };
        while let Some(Reverse((time, event))) = live.engine.events.pop() {
            live.run_before(time)?;
            let World { network, pool, .. } = &mut live.engine.world;
            network.advance(time, pool);
            if event == Event::Sample && time == setup.duration {
                break;
            }
            live.handle(event, time)?;
        }
        live.refresh(false);
        Ok(())
    }
}

impl Live<'_, '_> {
    fn handle(&mut self, event: Event, time: Nanos) -> Result<()> {
        let setup = self.engine.world.setup;
        match event {
            Event::Sample => {
                if self.engine.sampler.is_some() {
                    self.refresh(true);
                }
                self.engine.sample();
                self.engine.plan((time + setup.sample).min(setup.duration), Event::Sample);
                self.observer.progress(time.as_secs_f64() / setup.duration.as_secs_f64());
            }
            Event::WarmupEnds => {
                self.refresh(false);
                self.engine.totals.begin(&mut self.engine.world);
            }
            Event::Stop { flow: id } => {
                let flow = &mut self.engine.world.flows[id as usize];
                if matches!(flow.sender, Source::Real(_)) {
                    self.bed.stop(id);
                } else if flow.start < time {
                    flow.sender.finish();
                    self.poll(id, time)?;
                }
            }
            Event::Arrival { group } => {
                self.engine.open(group, Some(time));
                self.engine.plan_arrival(group, time);
            }
        }
        while let Some(flow) = self.engine.world.pool.emptied.pop() {
            self.engine.retire(flow);
        }
        Ok(())
    }

    /// Asks after the fixed flows that are not npemu's own: all, or those in the time series.
    fn refresh(&mut self, only_traced: bool) {
        let World { setup, flows, .. } = &mut self.engine.world;
        let mut first = 0;
        for group in &setup.groups {
            for id in first..first + if only_traced { group.traced } else { group.count() } {
                if let Source::Real(outsider) = &mut flows[id as usize].sender {
                    outsider.status = self.bed.status(id).unwrap_or(outsider.status);
                }
            }
            first += group.count();
        }
    }

    /// Does all that is due before `limit`, and returns once that time has come.
    fn run_before(&mut self, limit: Nanos) -> Result<()> {
        loop {
            let known = self.receive()?;
            let before = limit.min(known + Nanos(1));
            self.run_clouds(before)?;
            self.run_timers(before)?;
            let next = self.engine.world.network.next_deadline().min(self.engine.timers.next());
            if next >= limit && known >= limit {
                return Ok(());
            }
            self.bed.wait(next.min(limit))?;
        }
    }

    /// Takes what has happened, and returns the time up to which all of it is known. The clouds go no
    /// further, so a packet enters them at the time of its arrival however late it is read.
    fn receive(&mut self) -> Result<Nanos> {
        let (now, mut last) = (self.bed.now(), Nanos::ZERO);
        for _ in 0..BURST {
            let Some(Happening { flow: id, time, what }) = self.bed.receive(&mut self.packet)?
            else {
                return Ok(now);
            };
            last = time;
            match what {
                What::Entered(direction) => self.enter(id, direction, time)?,
                What::Delivered(direction) => self.arrive(id, direction, time)?,
                What::Ended(status) => {
                    if let Source::Real(outsider) = &mut self.engine.world.flows[id as usize].sender
                    {
                        outsider.status = status;
                    }
                    self.end(id, time);
                }
            }
        }
        Ok(last)
    }

    fn enter(&mut self, id: u32, direction: Direction, time: Nanos) -> Result<()> {
        let World { network, pool, flows, groups, .. } = &mut self.engine.world;
        let flow = &mut flows[id as usize];
        let legs = &groups[flow.group].legs;
        let is_data = direction == legs[0].direction;
        let (leg, time) = if is_data { (0, time + flow.access) } else { (legs.len() / 2, time) };
        match &mut flow.sender {
            Source::Real(outsider) => outsider.acks += u64::from(!is_data),
            _ => pool.in_flight[id as usize] -= 1,
        }
        let (spare, len) = (pool.spare(), self.packet.len() as u32);
        (spare.flow, spare.leg) = (id, leg as u8);
        let buffer = pool.keep();
        std::mem::swap(pool.whole_mut(buffer), &mut self.packet);
        network.inject(pool.packet(time, buffer, len, direction), legs[leg].route, pool);
        if pool.is_overfull() || pool.buffers.len() > self.max_packets {
            return Err(self.engine.out_of_memory());
        }
        Ok(())
    }

    fn run_clouds(&mut self, before: Nanos) -> Result<()> {
        // A packet takes several steps.
        for _ in 0..8 * BURST {
            let World { network, pool, .. } = &mut self.engine.world;
            let next = network.next_deadline();
            if next >= before {
                break;
            }
            network.advance(next, pool);
            if let Some(packet) = network.pop() {
                self.forward(packet)?;
            }
        }
        Ok(())
    }

    /// Hands a packet that left a link to the next link or to the test bed.
    fn forward(&mut self, packet: Packet) -> Result<()> {
        let World { network, pool, flows, groups, .. } = &mut self.engine.world;
        let buffer = &mut pool.buffers[packet.buffer as usize];
        buffer.leg += 1;
        let (id, done) = (buffer.flow, usize::from(buffer.leg));
        let flow = &mut flows[id as usize];
        let running = &mut groups[flow.group];
        let (leg, (bytes, len), time) = (running.legs[done - 1], pool.ip(&packet), packet.time);
        if self.tap == Some(leg.cloud) {
            let headers = &bytes[..bytes.len().min(MAX_HEADER)];
            self.observer.packet(&Tapped { time, direction: leg.direction, headers, len })?;
        }
        if done % (running.legs.len() / 2) != 0 {
            network.inject(packet, running.legs[done].route, pool);
            return Ok(());
        }
        let sent = Sent { group: flow.group, flow: id, direction: leg.direction, due: time };
        self.bed.deliver(sent, bytes)?;
        if !matches!(flow.sender, Source::Real(_)) {
            pool.in_flight[id as usize] += 1;
        } else if done < running.legs.len() {
            running.delivered += u64::from(len);
            // A program can end with much still in its socket.
            flow.delivered += if flow.end.is_none() { u64::from(len) } else { 0 };
        }
        pool.release(packet.buffer);
        self.note_lateness(CLOUDS, time);
        self.engine.retire(id);
        Ok(())
    }

    /// Hands a packet to one of npemu's hosts.
    fn arrive(&mut self, id: u32, direction: Direction, time: Nanos) -> Result<()> {
        let World { pool, flows, groups, .. } = &mut self.engine.world;
        let flow = &mut flows[id as usize];
        let (running, now, len) = (&mut groups[flow.group], self.bed.now(), self.packet.len());
        pool.in_flight[id as usize] -= 1;
        if direction != running.group.direction {
            flow.sender.handle_packet(now, &self.packet, len);
            return self.poll(id, time);
        }
        flow.receiver.handle_packet(now, &self.packet, len);
        flow.delivered += len as u64;
        running.delivered += len as u64;
        self.poll_receiver(id, time)
    }

    fn run_timers(&mut self, before: Nanos) -> Result<()> {
        for _ in 0..BURST {
            let due = self.engine.timers.next();
            let Some(id) = (due < before).then(|| self.engine.timers.pop(due)).flatten() else {
                break;
            };
            let flow = &mut self.engine.world.flows[(id & !RECEIVER) as usize];
            if id < RECEIVER && flow.armed.rings(due) {
                self.poll(id, due)?;
            } else if id >= RECEIVER && flow.ack_armed.rings(due) {
                self.poll_receiver(id - RECEIVER, due)?;
            }
        }
        Ok(())
    }

    fn poll_receiver(&mut self, id: u32, due: Nanos) -> Result<()> {
        let (flow, mut headers) = (&mut self.engine.world.flows[id as usize], [0; MAX_HEADER]);
        if let Some(ack) = flow.receiver.poll_transmit(self.bed.now(), &mut headers) {
            self.transmit(id, false, &headers, ack.into(), due)?;
        } else if let Some(due) = flow.receiver.next_deadline() {
            self.engine.timers.arm(id + RECEIVER, &mut flow.ack_armed, due);
        } else {
            self.engine.retire(id);
        }
        Ok(())
    }

    /// Sends what a sender has had to send since `due`, and notes when to ask it again.
    fn poll(&mut self, id: u32, mut due: Nanos) -> Result<()> {
        let mut headers = [0; MAX_HEADER];
        for _ in 0..BURST {
            let (flow, now) = (&mut self.engine.world.flows[id as usize], self.bed.now());
            match &mut flow.sender {
                Source::Real(outsider) => {
                    let request = outsider.request.take();
                    return Ok(request.map_or(Ok(()), |request| self.bed.start(id, request))?);
                }
                Source::Cross(sender) => due = sender.next,
                Source::Own(_) => {}
            }
            if let Some(data) = flow.sender.poll_transmit(now, &mut headers) {
                self.transmit(id, true, &headers, data, due)?;
                continue;
            }
            if flow.sender.is_done() {
                self.end(id, now);
            } else {
                let deadline = flow.sender.next_deadline().unwrap_or(Nanos::NEVER);
                self.engine.timers.arm(id, &mut flow.armed, deadline);
            }
            return Ok(());
        }
        let flow = &mut self.engine.world.flows[id as usize];
        self.engine.timers.arm(id, &mut flow.armed, self.bed.now());
        Ok(())
    }

    fn transmit(
        &mut self,
        id: u32,
        is_data: bool,
        headers: &[u8],
        written: Written,
        due: Nanos,
    ) -> Result<()> {
        let World { pool, flows, groups, .. } = &mut self.engine.world;
        let group = flows[id as usize].group;
        let there = groups[group].group.direction;
        let direction = if is_data { there } else { there.reverse() };
        self.packet.clear();
        self.packet.extend_from_slice(&headers[..written.stored_len]);
        self.packet.resize(written.wire_len, 0);
        self.bed.transmit(Sent { group, flow: id, direction, due }, &self.packet)?;
        // While the packet is in the test bed, the flow's number must not pass to another.
        pool.in_flight[id as usize] += 1;
        self.note_lateness(HOSTS, due);
        Ok(())
    }

    fn end(&mut self, id: u32, time: Nanos) {
        let flow = &mut self.engine.world.flows[id as usize];
        if flow.end.is_none() {
            flow.end = Some(time);
            self.engine.totals.completed(flow, time);
        }
        self.engine.retire(id);
    }

    fn note_lateness(&mut self, of: usize, due: Nanos) {
        if let Some(late) = self.engine.sampler.as_mut().and_then(|sampler| sampler.late.as_mut()) {
            late[of] = late[of].max(self.bed.now() - due);
        }
    }
}
