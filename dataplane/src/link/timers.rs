//! A link's clock: runs its events in order, and says when it next needs to.

use super::{Lines, Link, MIN_RUN, Stages};
use crate::packet::Driver;
use crate::units::Nanos;

/// Of a longer silence only this much is run through, so that a gap of years in a capture costs no time.
const SILENCE: Nanos = Nanos::from_secs(60);
/// A link with a queue runs its events at least this soon, so that catching up is never a long job.
const MAX_SLACK_WITH_QUEUE: Nanos = Nanos::from_micros(500);
/// The shortest interval that a hook gets.
const MIN_INTERVAL: Nanos = Nanos::from_micros(1);

impl Link {
    /// Runs every event up to and including `until`.
    #[inline(always)]
    pub(crate) fn catch_up(&mut self, until: Nanos, lines: &mut Lines, driver: &mut impl Driver) {
        if self.service.min(self.timer) <= until {
            self.run_events(until, lines, driver);
        }
        self.state.now = until;
    }

    #[inline(never)]
    fn run_events(&mut self, until: Nanos, lines: &mut Lines, driver: &mut impl Driver) {
        let mut served = 0;
        while self.service.min(self.timer) <= until {
            if self.service < self.timer {
                // Mostly one packet is due, however long the queue, and setting up a run would cost more.
                served += 1;
                if served >= MIN_RUN && self.drains_in_runs() {
                    self.serve_run(until.min(self.timer - Nanos(1)), lines, driver);
                    continue;
                }
                self.state.now = self.service;
                self.serve(lines, driver);
            } else if self.started.is_some() && self.timer != Nanos::NEVER {
                self.run_timers(until, lines, driver);
            } else {
                break;
            }
        }
    }

    /// Lets one packet go, if that is the next event and is due by `until`. Returns whether another is.
    #[inline(always)]
    pub(crate) fn serve_one(
        &mut self,
        until: Nanos,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) -> bool {
        let due = |link: &Self| link.service <= until && link.service < link.timer;
        if due(self) {
            self.state.now = self.service;
            self.serve(lines, driver);
        }
        due(self)
    }

    /// The latest time to call [`catch_up`](Self::catch_up) at if no packet is to be late.
    #[inline]
    pub(crate) fn alarm(&self) -> Nanos {
        let mut event = self.service;
        // Whether the next step of the schedule must run on time, even with no event before it.
        let mut steps = self.busy && self.idle_steps < self.max_idle_steps;
        if self.has(Stages::REORDER | Stages::WILL_FLUSH) {
            event = event.min(self.reorder.deadline().max(self.state.now));
            steps |= self.has(Stages::WILL_FLUSH) && self.horizon() > self.next_step;
        }
        if event == Nanos::NEVER && !steps {
            event
        } else {
            let slack = if self.state.backlog.packets > 0 {
                self.slack.min(MAX_SLACK_WITH_QUEUE)
            } else {
                self.slack
            };
            (event + slack).min(self.next_step)
        }
    }

    #[inline(never)]
    fn run_timers(&mut self, until: Nanos, lines: &mut Lines, driver: &mut impl Driver) {
        let silent = until - self.timer > SILENCE && self.alarm() == Nanos::NEVER;
        let now = if silent { until - SILENCE } else { self.timer };
        self.state.now = now;
        if self.next_step <= now {
            self.idle_steps = self.idle_steps.saturating_add(1);
            self.take_step(now);
        }
        if self.has(Stages::FLUSH) {
            self.flush(lines, driver);
        }
        for running in &mut self.hooks {
            match running.deadline {
                None => running
                    .hook
                    .get_mut()
                    .start(&self.state, self.seed.child("hook").child(running.name).rng()),
                Some(deadline) if deadline <= now => {
                    running.hook.get_mut().end_interval(&self.state)
                }
                Some(_) => continue,
            }
            let interval = running.hook.get().interval().unwrap_or(Nanos::NEVER);
            running.deadline = Some(now + interval.max(MIN_INTERVAL));
        }
        while let Some(packet) = self.reorder.release(now) {
            self.delay(packet, lines);
        }
        let hooks = self.hooks.iter().filter_map(|running| running.deadline);
        self.timer = hooks.fold(self.next_step.min(self.reorder.deadline()), Nanos::min);
    }
}
