//! The middle of a link: hooks, the queue, and feeding the shaper.

use super::{Lines, Link, Stages};
use crate::hook::Verdict;
use crate::packet::{Driver, Packet};
use crate::queue::{Discipline, QueueAccess};
use crate::stage::shaper;
use crate::stats::DropCause;
use crate::units::Nanos;
use crate::wire::Frame;

impl Link {
    /// Brings a packet to the queue.
    #[inline(always)]
    pub(super) fn offer(
        &mut self,
        mut packet: Packet,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) {
        if self.has(Stages::INGRESS_LOSS) && self.loses(&mut packet, driver) {
            return self.discard(packet, DropCause::Loss, driver);
        }
        if self.has(Stages::RATE_AT_EXIT) {
            return self.delay_first(packet, lines, driver);
        }
        self.enqueue(packet, lines, driver);
    }

    #[inline(always)]
    pub(super) fn enqueue(
        &mut self,
        mut packet: Packet,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) {
        self.state.counters.offered.add(packet.len);
        if self.has(Stages::HOOKS) {
            let bytes = driver.head(&packet);
            let mut frame = Frame::of(&mut packet, bytes);
            let state = &self.state;
            if self
                .hooks
                .iter_mut()
                .any(|running| running.hook.get_mut().arrive(&mut frame, state) == Verdict::Drop)
            {
                return self.discard(packet, DropCause::Hook, driver);
            }
        }
        if !self.has(Stages::RATE) {
            self.depart(&mut packet, driver);
            self.state.counters.served.add(packet.len);
            return self.egress(packet, lines, driver);
        }

        let (now, backlog, limit) = (self.state.now, self.state.backlog, self.state.limit);
        let free = !self.busy && backlog.packets == 0 && self.shaper.opens(now) == now;
        let fits =
            backlog.packets < limit.packets && backlog.bytes + u64::from(packet.len) <= limit.bytes;
        match self.with_discipline(lines, driver) {
            Some((discipline, mut queue)) => discipline.enqueue(packet, free || fits, &mut queue),
            None if free => return self.begin(packet, driver),
            None if fits => self.push(packet, lines),
            None => return self.discard(packet, DropCause::QueueFull, driver),
        }
        if !self.busy {
            self.wake_shaper(lines, driver);
        }
        self.note_backlog();
    }

    #[inline(never)]
    pub(super) fn wake_shaper(&mut self, lines: &mut Lines, driver: &mut impl Driver) {
        self.take_next(lines, driver);
    }

    #[inline]
    pub(super) fn note_backlog(&mut self) {
        let peak = &mut self.state.counters.peak_backlog;
        *peak = self.state.backlog.packets.max(*peak);
    }

    #[inline]
    pub(super) fn with_discipline<'a>(
        &'a mut self,
        lines: &'a mut Lines,
        driver: &'a mut impl Driver,
    ) -> Option<(&'a mut dyn Discipline, QueueAccess<'a>)> {
        let (link, rng) = (&mut self.state, &mut self.random.aqm);
        let discipline = self.discipline.as_deref_mut()?;
        Some((discipline, QueueAccess { link, rng, slab: &mut lines.slab, driver, id: self.id }))
    }

    #[inline(always)]
    pub(super) fn push(&mut self, packet: Packet, lines: &mut Lines) {
        self.state.backlog.add(packet.len);
        lines.slab.push(&mut self.fifo, packet);
    }

    #[inline(always)]
    fn pop(&mut self, lines: &mut Lines) -> Packet {
        let packet = lines.slab.take_front(&mut self.fifo);
        self.state.backlog.remove(packet.len);
        packet
    }

    /// Takes a packet out of the queue without judging it.
    pub(super) fn surrender(
        &mut self,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) -> Option<Packet> {
        match self.with_discipline(lines, driver) {
            Some((discipline, mut queue)) => discipline.surrender(&mut queue),
            None => (!self.fifo.is_empty()).then(|| self.pop(lines)),
        }
    }

    /// The shaper's time has come.
    #[inline(always)]
    pub(super) fn serve(&mut self, lines: &mut Lines, driver: &mut impl Driver) {
        if self.busy {
            let mut packet = self.take_sending();
            self.shaper.finish(self.state.now);
            if self.shaper.waits() {
                driver.dequeued(self.id, &[self.count_served(&packet)]);
            }
            packet.time = self.state.now;
            self.egress(packet, lines, driver);
        }
        self.take_next(lines, driver);
    }

    #[inline(always)]
    pub(super) fn take_sending(&mut self) -> Packet {
        self.busy = false;
        if self.shaper.waits() {
            self.state.backlog.remove(self.sending.len);
        }
        self.sending
    }

    #[inline(always)]
    fn take_next(&mut self, lines: &mut Lines, driver: &mut impl Driver) {
        if self.state.backlog.packets > 0 {
            self.service = self.shaper.opens(self.state.now);
            if self.service > self.state.now {
                return;
            }
        }
        if self.has(Stages::DISCIPLINE) {
            return self.take_from_discipline(lines, driver);
        }
        if self.fifo.is_empty() {
            self.service = Nanos::NEVER;
            return;
        }
        let packet = self.pop(lines);
        self.begin(packet, driver);
    }

    #[inline(never)]
    fn take_from_discipline(&mut self, lines: &mut Lines, driver: &mut impl Driver) {
        match self
            .with_discipline(lines, driver)
            .and_then(|(discipline, mut queue)| discipline.dequeue(&mut queue))
        {
            Some(packet) => self.begin(packet, driver),
            None => self.service = Nanos::NEVER,
        }
    }

    /// Hands a packet to the shaper.
    #[inline(always)]
    fn begin(&mut self, mut packet: Packet, driver: &mut impl Driver) {
        let now = self.state.now;
        if self.has(Stages::POLICER) && self.police(packet, driver) {
            return;
        }
        self.depart(&mut packet, driver);
        let cost = match (self.overhead, &self.conditions.rate) {
            (Some(overhead), _) => u64::from(packet.len) + u64::from(overhead),
            (None, Some(rate)) => shaper::cost(rate, &mut packet, driver),
            (None, None) => 0,
        };
        self.service = self.shaper.begin(now, cost, packet.time < now);
        if self.shaper.waits() {
            self.state.backlog.add(packet.len);
            if self.service > now {
                self.note_backlog();
            }
        } else {
            driver.dequeued(self.id, &[self.count_served(&packet)]);
        }
        (self.sending, self.busy, self.idle_steps) = (packet, true, 0);
    }

    /// Drops the packet if the policer has no tokens for it, and says whether it did.
    #[inline(never)]
    fn police(&mut self, mut packet: Packet, driver: &mut impl Driver) -> bool {
        let (now, rate) = (self.state.now, self.conditions.rate.as_ref());
        let refused = rate
            .is_some_and(|rate| self.shaper.refuses(now, shaper::cost(rate, &mut packet, driver)));
        if refused {
            self.discard(packet, DropCause::Policer, driver);
            // Only an earlier shaper can have left a backlog.
            self.service = if self.state.backlog.packets > 0 { now } else { Nanos::NEVER };
        }
        refused
    }

    /// Returns how long it waited.
    #[inline(always)]
    pub(super) fn count_served(&mut self, packet: &Packet) -> Nanos {
        let waited = self.state.now - packet.time;
        self.state.counters.served.add(packet.len);
        self.state.counters.queueing.add(waited);
        waited
    }

    #[inline(always)]
    fn depart(&mut self, packet: &mut Packet, driver: &mut impl Driver) {
        if self.has(Stages::HOOKS) {
            let bytes = driver.head(packet);
            let mut frame = Frame::of(packet, bytes);
            for running in &mut self.hooks {
                running.hook.get_mut().depart(&mut frame, &self.state);
            }
        }
    }
}
