//! A short cut for a burst that is spread over many links, where most packets find their leaky bucket idle.
//!
//! It gives exactly the result of [`Link::arrive`], and touches only the first lines of the link.

use super::runs::IN_RUNS;
use super::{Lines, Link, Stages};
use crate::hook::{Hook, Pass, Verdict};
use crate::packet::{Driver, Packet};
use crate::rewrite;
use crate::stats::{DropCause, LinkState};
use crate::units::Nanos;
use crate::wire::Frame;

impl Link {
    /// As [`arrive`](Self::arrive). Returns a time no later than any alarm that this packet calls for.
    #[inline(always)]
    pub(crate) fn arrive_alone(
        &mut self,
        packet: &mut Packet,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) -> Nanos {
        let now = packet.time;
        let idle = !self.busy && self.service == Nanos::NEVER && now < self.timer;
        let plain =
            self.active.at_most(Stages::INGRESS | Stages::QUEUEING, Stages::REWRITE | IN_RUNS);
        let (true, Some(overhead), Some(_)) = (idle && plain, self.overhead, self.shaper.leaky())
        else {
            return self.arrive_aside(packet, lines, driver);
        };
        let state = &mut self.state;
        state.now = now;
        state.counters.received.add(packet.len);
        if let Some(rules) = &self.rules {
            let matched = rewrite::apply_in_place(rules, packet, driver, state, &mut self.meter);
            state.counters.rewritten += u64::from(matched);
        }
        state.counters.offered.add(packet.len);
        let passed = self
            .hooks
            .first_mut()
            .and_then(|only| only.hook.run(StraightPass { state, packet, driver }));
        if passed == Some(0) {
            self.discard(*packet, DropCause::Hook, driver);
            return Nanos::NEVER;
        }
        self.state.counters.served.add(packet.len);
        driver.dequeued(self.id, &[Nanos::ZERO]);
        self.service = self.shaper.begin(now, u64::from(packet.len) + u64::from(overhead), false);
        (self.sending, self.busy, self.idle_steps) = (*packet, true, 0);
        (self.service + self.slack).min(self.next_step)
    }

    #[inline(never)]
    fn arrive_aside(
        &mut self,
        packet: &Packet,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) -> Nanos {
        self.arrive(*packet, lines, driver);
        self.alarm()
    }
}

/// Shows a hook a packet that leaves the queue as it arrives.
struct StraightPass<'a, D> {
    state: &'a LinkState,
    packet: &'a mut Packet,
    driver: &'a mut D,
}

impl<D: Driver> Pass for StraightPass<'_, D> {
    const ARRIVING: bool = true;
    const DEPARTING: bool = true;

    #[inline(never)]
    fn with(self, hook: &mut impl Hook) -> usize {
        let Self { state, packet, driver } = self;
        let bytes = driver.head(packet);
        Frame::visit(
            packet,
            bytes,
            #[inline(always)]
            |frame| {
                let passes = hook.arrive(frame, state) != Verdict::Drop;
                if passes {
                    hook.depart(frame, state);
                }
                passes.into()
            },
        )
    }
}
