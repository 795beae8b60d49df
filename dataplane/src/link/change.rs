//! Changes a link under traffic. Whatever needs memory is built beforehand and freed afterwards.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Lines, Link, Random, RunningHook, Stages};
use crate::hook::AnyHook;
use crate::packet::Driver;
use crate::queue::Discipline;
use crate::rng::Seed;
use crate::settings::{Conditions, Displacement, LinkSettings, QueueLimit, Shaper};
use crate::stage::reorder::HoldRoom;
use crate::stage::{jitter, shaper};
use crate::units::{BitRate, Nanos, QueueSize};

/// Any link runs its events at least this soon, so that a drop is not reported much after its time.
const MAX_SLACK: Nanos = Nanos::from_millis(5);

/// A repeating schedule that sends nothing in this many steps never will, and must not keep a replay going for ever.
const MAX_IDLE_STEPS: u32 = 1 << 20;

/// When a cloud's schedule starts. Both directions share it, so that an outage hits them together.
#[derive(Clone, Debug)]
pub(crate) struct Origin(Arc<AtomicU64>);

impl Default for Origin {
    fn default() -> Self {
        Self(Arc::new(AtomicU64::new(Nanos::NEVER.0)))
    }
}

impl Origin {
    /// The time of the first call from either direction.
    fn get_or_set(&self, now: Nanos) -> Nanos {
        Nanos(self.0.fetch_min(now.0, Ordering::Relaxed)).min(now)
    }
}

/// New settings for a link. After [`Link::change`] it holds the old ones.
pub(crate) struct LinkChange {
    settings: Arc<LinkSettings>,
    seed: Seed,
    /// Set if the schedule starts anew.
    origin: Option<Origin>,
    /// Set if the discipline changes.
    discipline: Option<Option<Box<dyn Discipline>>>,
    hooks: Box<[RunningHook]>,
    /// Whether counts, random streams and hooks start afresh, and whether the trace does.
    fresh: bool,
    new_trace: bool,
    /// The first rate above zero, if there is one.
    first_rate: Option<BitRate>,
    max_idle_steps: u32,
    will_flush: bool,
    hold_room: HoldRoom,
}

impl LinkChange {
    /// The way from `old` to `settings`. A link that starts afresh has no `old`.
    pub(crate) fn new(
        old: Option<&LinkSettings>,
        settings: Arc<LinkSettings>,
        seed: Seed,
        origin: &Origin,
    ) -> Self {
        let timing = |link: &LinkSettings| {
            let schedule = link.schedule.as_ref()?;
            let steps: Vec<_> = schedule.steps().iter().map(|step| (step.at, step.ramp)).collect();
            Some((steps, schedule.period()))
        };
        let hooks = settings.feedback.iter();
        let first_rate = shapers(&settings).map(Shaper::mean_rate).find(|rate| rate.0 > 0);
        let trace = |link| shapers(link).find(|shaper| matches!(shaper, Shaper::Trace(_)));
        let new_trace = old.is_none_or(|old| trace(old) != trace(&settings));
        let hold_room = HoldRoom::new(settings.all_conditions().any(|now| now.reorder.is_some()));
        let will_flush = settings.all_conditions().any(Conditions::flushes);
        Self {
            seed,
            origin: old.is_none_or(|old| timing(old) != timing(&settings)).then(|| origin.clone()),
            discipline: old
                .is_none_or(|old| old.aqm != settings.aqm)
                .then(|| settings.aqm.as_ref().map(|aqm| aqm.build())),
            hooks: hooks
                .map(|one| RunningHook {
                    name: one.name(),
                    hook: AnyHook::new(one.build()),
                    deadline: None,
                })
                .collect(),
            fresh: old.is_none(),
            new_trace,
            first_rate,
            will_flush,
            hold_room,
            max_idle_steps: if settings.all_conditions().all(Conditions::stalls) {
                0
            } else {
                MAX_IDLE_STEPS
            },
            settings,
        }
    }
}

fn shapers(link: &LinkSettings) -> impl Iterator<Item = &Shaper> {
    link.all_conditions().filter_map(|now| Some(&now.rate.as_ref()?.shaper))
}

impl Link {
    /// Puts `change` in force at `now`. Packets stay where they are, and hooks that stay keep their state.
    pub(crate) fn change(
        &mut self,
        change: &mut LinkChange,
        now: Nanos,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) {
        self.catch_up(now, lines, driver);
        if let Some(next) = &mut change.discipline
            && (next.is_some() || self.discipline.is_some())
        {
            while let Some(packet) = self.surrender(lines, driver) {
                mem::swap(&mut self.discipline, next);
                match self.with_discipline(lines, driver) {
                    Some((discipline, mut queue)) => discipline.adopt(packet, &mut queue),
                    None => self.push(packet, lines),
                }
                mem::swap(&mut self.discipline, next);
            }
        }
        for (new, feedback) in change.hooks.iter_mut().zip(&change.settings.feedback) {
            let mut old = self.hooks.iter_mut().zip(&self.settings.feedback);
            if let Some((old, _)) =
                old.find(|(old, same)| !change.fresh && old.deadline.is_some() && *same == feedback)
            {
                mem::swap(new, old);
            }
        }
        self.adopt(change, now);
        self.catch_up(now, lines, driver);
    }

    /// The part of a change that needs no packets moved; all of it for a new link.
    pub(crate) fn adopt(&mut self, change: &mut LinkChange, now: Nanos) {
        mem::swap(&mut self.hooks, &mut change.hooks);
        mem::swap(&mut self.settings, &mut change.settings);
        (self.max_idle_steps, self.idle_steps) = (change.max_idle_steps, 0);
        self.reorder.make_room(&mut change.hold_room);
        self.will_flush = change.will_flush;
        self.sizing_rate = change.first_rate.unwrap_or(self.sizing_rate);
        if change.new_trace {
            self.trace_origin = now;
        }
        if let Some(discipline) = &mut change.discipline {
            mem::swap(&mut self.discipline, discipline);
        }
        if mem::replace(&mut self.seed, change.seed) != change.seed || change.fresh {
            self.random = Random::new(self.seed);
            self.reorder.reseed(self.seed.child("reorder"));
        }
        if let Some(origin) = &mut change.origin {
            mem::swap(&mut self.origin, origin);
            self.started = self.started.map(|_| self.origin.get_or_set(now));
        }
        self.follow_schedule(now);
        self.timer = now;
    }

    /// The first packet starts the schedule, the trace and the hooks.
    #[cold]
    pub(super) fn start(&mut self, now: Nanos) {
        let started = self.origin.get_or_set(now);
        self.shaper = Default::default();
        (self.started, self.trace_origin) = (Some(started), started);
        self.follow_schedule(now);
        self.timer = now;
    }

    /// Puts in force the conditions that hold at `now`.
    pub(super) fn follow_schedule(&mut self, now: Nanos) {
        let (conditions, lasting) = match (&self.settings.schedule, self.started) {
            (Some(schedule), Some(started)) => {
                schedule.at(&self.settings.conditions, now - started)
            }
            _ => (self.settings.conditions.clone(), Nanos::NEVER),
        };
        self.history = self.history(now);
        self.next_step = now + lasting;
        let old = mem::replace(&mut self.conditions, conditions);
        let new = &self.conditions;

        if old.duplicate != new.duplicate {
            self.random.duplicate.restart();
        }
        if old.corrupt != new.corrupt {
            self.random.corrupt.restart();
        }
        if old.reorder != new.reorder {
            self.reorder.restart();
        }
        self.random
            .loss
            .change(old.loss.as_ref().map(|it| &it.model), new.loss.as_ref().map(|it| &it.model));

        (self.delay, self.rules) = (new.delay, new.rewrite.clone());
        self.overhead = new.rate.as_ref().and_then(shaper::overhead);
        self.active = self.active_stages();
        self.state.lowers_ttl = self.has(Stages::HOP);
        let skips = new
            .reorder
            .as_ref()
            .is_some_and(|it| matches!(it.displacement, Displacement::Early { .. }));
        let least = new.jitter.as_ref().map_or(new.delay, |it| jitter::least(it, new.delay));
        self.slack = if skips || self.has(Stages::DELAYED_IN_QUEUE) {
            Nanos::ZERO
        } else {
            MAX_SLACK.min(least / 2)
        };
        self.change_rate(now);
    }

    fn change_rate(&mut self, now: Nanos) {
        let shaper = self.conditions.rate.as_ref().map(|rate| &rate.shaper);
        let capacity = shaper.map_or(BitRate(0), |shaper| shaper.mean_rate());
        // A stall keeps the limit that the last rate gave, or the queue would drop all that a stall should hold.
        if capacity.0 > 0 {
            self.sizing_rate = capacity;
        }
        let queue = match shaper {
            None => QueueLimit::Unlimited,
            Some(Shaper::Policer { .. }) => QueueLimit::Size(QueueSize::Packets(0)),
            Some(_) => self.conditions.queue,
        };
        (self.state.capacity, self.state.limit) = (capacity, queue.at(self.sizing_rate));

        let waited = self.shaper.waits();
        let done = self.shaper.change(shaper, now, self.trace_origin, self.busy);
        if !self.busy {
            // What waits for a trace's next chance must ask again.
            self.service = if self.state.backlog.packets > 0 { now } else { Nanos::NEVER };
            return;
        }
        self.service = done;
        let packet = self.sending;
        match (waited, self.shaper.waits()) {
            (true, false) => {
                self.state.backlog.remove(packet.len);
                self.count_served(&packet);
            }
            (false, true) => {
                self.state.counters.served.remove(packet.len);
                self.state.backlog.add(packet.len);
                self.sending.time = now;
            }
            _ => {}
        }
    }
}
