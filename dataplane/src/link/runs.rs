//! Short cuts for many packets at once: a burst that joins a drop-tail queue, a queue that drains through a
//! leaky bucket, and packets that share one delay.
//!
//! Each gives exactly the result of taking the packets one by one. It asks once what the link does, and
//! keeps its sums in registers, which takes far fewer instructions.

use std::mem;

use super::{Lines, Link, Stages};
use crate::hook::{Hook, Pass, Verdict};
use crate::packet::{Driver, Packet};
use crate::stage::shaper::{self, Serial, Split};
use crate::stats::{DropCause, LinkState, Spans, Tally};
use crate::units::Nanos;
use crate::wire::Frame;

/// Fewer packets than this do not repay the questions.
pub(crate) const MIN_RUN: usize = 4;

/// The most packets that leave the queue in one run.
const MAX_RUN: usize = 64;

/// What a run can take through the queue. Its sums are late until it ends, which only a built-in hook allows.
pub(super) const IN_RUNS: Stages = Stages::RATE.union(Stages::HOOKS);

impl Link {
    /// Brings packets that arrive now to the queue.
    #[inline(never)]
    pub(super) fn offer_run(
        &mut self,
        mut packets: &mut [Packet],
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) {
        let now = self.state.now;
        if !self.has(Stages::QUEUEING | Stages::REORDER) {
            let all = Tally::of(packets.iter().map(|packet| packet.len));
            self.state.counters.offered += all;
            self.state.counters.served += all;
            return self.egress_run(packets, lines, driver);
        }
        // The first packets go alone, until one has the shaper busy and the rest can only queue.
        let mut may_fit = self.has(Stages::RATE) && self.active.at_most(Stages::QUEUEING, IN_RUNS);
        while let [first, ..] = packets {
            self.catch_up(now, lines, driver);
            if may_fit && self.busy {
                if self.queue_run(packets, lines, driver) {
                    return;
                }
                may_fit = false;
                continue;
            }
            self.offer(*first, lines, driver);
            packets = &mut packets[1..];
        }
    }

    /// Queues all of `packets` behind a busy shaper, or does nothing and returns false if they may not fit.
    #[inline]
    fn queue_run(
        &mut self,
        packets: &mut [Packet],
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) -> bool {
        let all = Tally::of(packets.iter().map(|packet| packet.len));
        let (backlog, limit) = (self.state.backlog, self.state.limit);
        if backlog.packets + all.packets > limit.packets || backlog.bytes + all.bytes > limit.bytes
        {
            return false;
        }
        let mut hooks = mem::take(&mut self.hooks);
        let seen = hooks
            .first_mut()
            .and_then(|only| only.hook.run(ArrivalPass { link: self, packets, driver }));
        self.hooks = hooks;
        if seen.is_none() {
            self.state.counters.offered += all;
            self.state.backlog += all;
        }
        lines.slab.extend(&mut self.fifo, &packets[..seen.unwrap_or(packets.len())]);
        self.note_backlog();
        true
    }

    /// Whether [`serve_run`](Self::serve_run) may stand in for [`serve`](Self::serve).
    #[inline(always)]
    pub(super) fn drains_in_runs(&self) -> bool {
        self.fifo.len() >= MIN_RUN
            && self.busy
            && self.shaper.leaky().is_some()
            && self.active.at_most(Stages::QUEUEING, IN_RUNS | Stages::INGRESS_LOSS)
            && !self.has(Stages::REORDER)
    }

    /// Sends queued packets back to back, the last of them starting by `until`.
    #[inline(never)]
    pub(super) fn serve_run(&mut self, until: Nanos, lines: &mut Lines, driver: &mut impl Driver) {
        let (mut run, mut waits) = ([Packet::default(); MAX_RUN + 1], [Nanos::ZERO; MAX_RUN]);
        while self.service <= until && !self.fifo.is_empty() {
            run[0] = Packet { time: self.service, ..self.sending };
            let count = self.send_run(until, &mut run[1..], &mut waits, lines, driver);
            driver.dequeued(self.id, &waits[..count]);
            let (run, state) = (&mut run[..=count], &mut self.state);
            let seen = self
                .hooks
                .first_mut()
                .and_then(|only| only.hook.run(DeparturePass { state, run, driver }));
            let begun = Tally::of(run[1..].iter().map(|packet| packet.len));
            self.state.counters.served += begun;
            if seen.is_none() {
                self.state.backlog = self.state.backlog.since(begun);
            }
            (self.sending, self.idle_steps) = (run[count], 0);
            self.egress_run(&mut run[..count], lines, driver);
        }
    }

    /// Moves packets from the queue to `run` as the shaper takes them, gives each the time at which it
    /// leaves, notes their `waits` and counts them.
    #[inline(never)]
    fn send_run(
        &mut self,
        until: Nanos,
        run: &mut [Packet],
        waits: &mut [Nanos; MAX_RUN],
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) -> usize {
        let (Some(rate), Some(serial)) = (&self.conditions.rate, self.shaper.leaky()) else {
            return 0;
        };
        let Some(overhead) = self.overhead else {
            let rate = rate.clone();
            return self.send_each(until, run, waits, lines, serial, |packet| {
                serial.split(shaper::cost(&rate, packet, driver))
            });
        };
        // Small packets come quickest when they are all alike, and then one division does for all.
        let mut last = (0, serial.split(overhead.into()));
        self.send_each(
            until,
            run,
            waits,
            lines,
            serial,
            #[inline(always)]
            |packet| {
                if packet.len != last.0 {
                    last = (packet.len, serial.split(u64::from(packet.len) + u64::from(overhead)));
                }
                last.1
            },
        )
    }

    #[inline(always)]
    fn send_each(
        &mut self,
        until: Nanos,
        run: &mut [Packet],
        waits: &mut [Nanos; MAX_RUN],
        lines: &mut Lines,
        mut serial: Serial,
        mut work: impl FnMut(&mut Packet) -> Split,
    ) -> usize {
        let (mut now, mut queueing, mut count) = (self.service, Spans::default(), 0);
        while now <= until && count < run.len() && !self.fifo.is_empty() {
            let before = count;
            for (packet, slot) in lines.slab.front_run(&self.fifo).iter().zip(&mut run[before..]) {
                if now > until {
                    break;
                }
                *slot = *packet;
                let waited = now - slot.time;
                queueing.add(waited);
                waits[count % MAX_RUN] = waited;
                now += serial.send(work(slot), waited > Nanos::ZERO);
                (slot.time, count) = (now, count + 1);
            }
            lines.slab.pass(&mut self.fifo, (count - before) as u32);
        }
        self.state.counters.queueing.merge(queueing);
        self.shaper.resume(serial, now);
        self.service = now;
        count
    }

    /// Takes packets that have left the shaper, each at its `time`.
    #[inline(never)]
    fn egress_run(&mut self, packets: &mut [Packet], lines: &mut Lines, driver: &mut impl Driver) {
        let Some(&Packet { time: start, step, .. }) = packets.first() else { return };
        let (delay, jitters) = (self.delay, self.has(Stages::JITTER));
        let plain = self.active.at_most(Stages::EGRESS, Stages::JITTER)
            && packets.iter().all(|packet| packet.step == step);
        if !plain || !jitters && self.last_due > start + delay {
            for packet in packets {
                self.state.now = packet.time;
                self.egress(*packet, lines, driver);
            }
            return;
        }
        let counters = &mut self.state.counters;
        counters.forwarded += Tally::of(packets.iter().map(|packet| packet.len));
        if jitters {
            self.jitter_run(packets);
            return lines.push_all(packets, start);
        }
        counters.delay.add_times(delay, packets.len());
        for packet in packets.iter_mut() {
            (packet.time, packet.step) = (packet.time + delay, step + 1);
        }
        self.last_due = packets[packets.len() - 1].time;
        lines.push_sorted(packets, start);
    }

    #[inline]
    fn jitter_run(&mut self, packets: &mut [Packet]) {
        for packet in packets {
            self.state.now = packet.time;
            let due = self.draw_due();
            self.last_due = self.last_due.max(due);
            self.state.counters.delay.add(due - packet.time);
            (packet.time, packet.step) = (due, packet.step + 1);
        }
    }
}

/// Shows a hook packets that join the queue, and moves those that it passes to the front.
struct ArrivalPass<'a, D> {
    link: &'a mut Link,
    packets: &'a mut [Packet],
    driver: &'a mut D,
}

impl<D: Driver> Pass for ArrivalPass<'_, D> {
    const ARRIVING: bool = true;
    const DEPARTING: bool = false;

    #[inline(never)]
    fn with(self, hook: &mut impl Hook) -> usize {
        let Self { link, packets, driver } = self;
        let (mut kept, mut offered, mut backlog) =
            (0, link.state.counters.offered, link.state.backlog);
        for at in 0..packets.len() {
            let packet = &mut packets[at];
            let len = packet.len;
            offered.add(len);
            (link.state.counters.offered, link.state.backlog) = (offered, backlog);
            let bytes = driver.head(packet);
            let verdict = Frame::visit(
                packet,
                bytes,
                #[inline(always)]
                |frame| hook.arrive(frame, &link.state),
            );
            if verdict == Verdict::Drop {
                link.discard(*packet, DropCause::Hook, driver);
                continue;
            }
            backlog.add(len);
            if kept != at {
                packets[kept] = packets[at];
            }
            kept += 1;
        }
        link.state.backlog = backlog;
        kept
    }
}

/// Shows a hook packets that leave the queue: all of `run` but the first, each when the one before it is sent.
struct DeparturePass<'a, D> {
    state: &'a mut LinkState,
    run: &'a mut [Packet],
    driver: &'a mut D,
}

impl<D: Driver> Pass for DeparturePass<'_, D> {
    const ARRIVING: bool = false;
    const DEPARTING: bool = true;

    #[inline(never)]
    fn with(self, hook: &mut impl Hook) -> usize {
        let Self { state, run, driver } = self;
        let [before, packets @ ..] = run else { return 0 };
        let (mut now, mut backlog) = (before.time, state.backlog);
        for packet in packets.iter_mut() {
            state.now = mem::replace(&mut now, packet.time);
            backlog.remove(packet.len);
            state.backlog = backlog;
            let bytes = driver.head(packet);
            Frame::visit(
                packet,
                bytes,
                #[inline(always)]
                |frame| hook.depart(frame, state),
            );
        }
        packets.len()
    }
}
