//! One direction of a cloud: hop, rewrite, duplicate, queue, shaper, loss and corruption, reorder, delay, slot.
//! With the rate at the exit, the queue and the shaper come between the delay and the slot.
//!
//! A link runs its own events (a packet sent, an interval ended, a step of its schedule) in order of time,
//! but only when it must: before a packet arrives, or when its [`alarm`](Link::alarm) rings. Since every
//! stage works from logical time, running an event late changes no result.

mod active;
mod change;
mod egress;
mod exit;
mod history;
mod idle;
mod lines;
mod queueing;
mod route;
mod runs;
mod timers;

use std::mem::offset_of;
use std::slice;
use std::sync::Arc;

use prefetch_index::prefetch_index;

use active::Stages;
pub(crate) use change::{LinkChange, Origin};
pub(crate) use lines::Lines;
pub(crate) use route::{EXIT, MAX_LINKS, RouteTable};
pub use route::{Route, TooLarge};
pub(crate) use runs::MIN_RUN;

use crate::hook::AnyHook;
use crate::packet::{Driver, Fifo, IcmpReply, LinkId, Marks, Packet};
use crate::queue::Discipline;
use crate::rewrite;
use crate::rng::{Rng, Seed};
use crate::settings::{Conditions, Hop, LinkSettings, Rule};
use crate::stage::corrupt::CorruptState;
use crate::stage::hop;
use crate::stage::jitter::JitterState;
use crate::stage::loss::LossState;
use crate::stage::reorder::ReorderState;
use crate::stage::shaper::ShaperState;
use crate::stage::slot::SlotState;
use crate::stage::trigger::TriggerState;
use crate::stats::{DropCause, LinkHistory, LinkState, Meter, Tally};
use crate::units::{BitRate, Nanos};
use crate::wire::Frame;

/// What a plain packet touches comes first, a cache line at a time, so that many links fit in the cache together.
#[repr(C, align(64))]
pub(crate) struct Link {
    /// The packet in the shaper, if `busy`. Not an `Option`, which would keep it out of registers.
    sending: Packet,
    /// The earliest of `next_step`, the hooks' deadlines and the reorder stage's. Zero before the first packet.
    timer: Nanos,
    /// When the shaper next lets a packet go or takes one.
    service: Nanos,
    /// The latest departure among the packets that keep their order.
    last_due: Nanos,
    /// This, `rules` and `overhead` are copies from `conditions`.
    delay: Nanos,

    rules: Option<Arc<[Rule]>>,
    /// See [`shaper::overhead`](crate::stage::shaper::overhead).
    overhead: Option<u32>,
    hooks: Box<[RunningHook]>,
    fifo: Fifo,
    active: Stages,
    /// Steps of the schedule since the shaper last took a packet.
    idle_steps: u32,
    id: LinkId,
    busy: bool,
    /// Whether the network has put off setting its alarm.
    pub(crate) unarmed: bool,

    /// How long an event can wait without making any packet late.
    slack: Nanos,
    next_step: Nanos,
    shaper: ShaperState,

    /// The time that the network's alarms hold for this link.
    pub(crate) armed: Nanos,
    /// When the schedule started, once it has.
    started: Option<Nanos>,
    /// After this many `idle_steps` it counts as stalled for good.
    max_idle_steps: u32,
    discipline: Option<Box<dyn Discipline>>,

    next_line: [CacheLine; 0],
    pub(crate) state: LinkState,
    /// The conditions in force, which a schedule may have moved from those in `settings`.
    conditions: Conditions,
    reorder: ReorderState,
    settings: Arc<LinkSettings>,
    origin: Origin,
    /// When the delivery trace started.
    trace_origin: Nanos,
    /// The last rate above zero, which a limit in time refers to.
    sizing_rate: BitRate,
    /// The latest departure among those that `last_due` leaves out: late ones, and those in slots.
    last_straggler: Nanos,
    /// Whether a step of the schedule flushes.
    will_flush: bool,
    meter: Meter,
    /// Up to the last change of conditions.
    history: LinkHistory,
    seed: Seed,
    random: Random,
}

#[repr(align(64))]
struct CacheLine;

const _: () = assert!(offset_of!(Link, slack) == 128);

struct RunningHook {
    name: &'static str,
    hook: AnyHook,
    /// When its interval ends; `None` until it has been started.
    deadline: Option<Nanos>,
}

/// The stages that draw, each from its own stream.
struct Random {
    duplicate: TriggerState,
    aqm: Rng,
    loss: LossState,
    corrupt: CorruptState,
    jitter: JitterState,
    slot: SlotState,
}

impl Random {
    fn new(seed: Seed) -> Self {
        Self {
            duplicate: TriggerState::new(seed.child("duplicate")),
            aqm: seed.child("queue").rng(),
            loss: LossState::new(seed.child("loss")),
            corrupt: CorruptState::new(seed.child("corrupt")),
            jitter: JitterState::new(seed.child("jitter")),
            slot: SlotState::new(seed.child("slot")),
        }
    }
}

impl Link {
    /// A link that passes everything, until it is [`set_up`](Self::set_up).
    pub(crate) fn new(id: LinkId, seed: Seed, settings: Arc<LinkSettings>, origin: Origin) -> Self {
        Self {
            id,
            state: LinkState::default(),
            conditions: Conditions::default(),
            settings,
            armed: Nanos::NEVER,
            timer: Nanos::ZERO,
            service: Nanos::NEVER,
            slack: Nanos::ZERO,
            started: None,
            origin,
            next_step: Nanos::NEVER,
            trace_origin: Nanos::ZERO,
            idle_steps: 0,
            max_idle_steps: 0,
            sizing_rate: BitRate(0),
            fifo: Fifo::default(),
            discipline: None,
            shaper: ShaperState::default(),
            sending: Packet::default(),
            busy: false,
            active: Stages::empty(),
            last_due: Nanos::ZERO,
            hooks: Box::default(),
            delay: Nanos::ZERO,
            rules: None,
            overhead: None,
            unarmed: false,
            next_line: [],
            last_straggler: Nanos::ZERO,
            will_flush: false,
            meter: Meter::default(),
            history: LinkHistory::default(),
            seed,
            random: Random::new(seed),
            reorder: ReorderState::new(seed.child("reorder")),
        }
    }

    /// Puts a new link's settings in force.
    pub(crate) fn set_up(&mut self) {
        let settings = Arc::clone(&self.settings);
        self.adopt(&mut LinkChange::new(None, settings, self.seed, &self.origin), Nanos::ZERO);
    }

    /// Starts to fetch what a plain packet needs into the cache.
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        let (start, step) = (slice::from_ref(&self.sending), 64 / size_of::<Packet>());
        let state = offset_of!(Self, state) / 64;
        let rewritten = offset_of!(Self, state.counters.rewritten) / 64;
        for line in [0, 1, 2, state, state + 1, state + 2, rewritten] {
            prefetch_index(start, line * step);
        }
    }

    /// The same for what lies behind a pointer, once [`prefetch`](Self::prefetch) has had time.
    #[inline(always)]
    pub(crate) fn prefetch_hook(&self) {
        prefetch_index(&self.hooks, 0);
    }

    /// And for what lies behind the hook's pointer in turn.
    #[inline(always)]
    pub(crate) fn prefetch_hook_state(&self) {
        if let Some(first) = self.hooks.first() {
            // A prefetch takes only an index, so count the bytes from a field of our own.
            let (own, state) = (slice::from_ref(&self.busy), &raw const *first.hook.get());
            prefetch_index(own, state.addr().wrapping_sub(own.as_ptr().addr()));
        }
    }

    /// Takes a packet at its `time`, which is not before any earlier packet's.
    #[inline(always)]
    pub(crate) fn arrive(
        &mut self,
        mut packet: Packet,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) {
        if self.started.is_none() {
            self.start(packet.time);
        }
        self.catch_up(packet.time, lines, driver);
        self.state.counters.received.add(packet.len);
        if self.has(Stages::DOWN) {
            return self.discard(packet, DropCause::Outage, driver);
        }
        if self.has(Stages::HOP)
            && let Err(cause) = packet.aside(|packet| self.route(packet, driver))
        {
            return self.discard(packet, cause, driver);
        }
        if let Some(rules) = &self.rules {
            let matched = rewrite::apply(rules, &mut packet, driver, &self.state, &mut self.meter);
            self.state.counters.rewritten += u64::from(matched);
        }
        if self.has(Stages::DUPLICATE)
            && self
                .conditions
                .duplicate
                .as_ref()
                .is_some_and(|trigger| self.random.duplicate.picks(trigger))
        {
            return self.offer_twice(packet, lines, driver);
        }
        self.offer(packet, lines, driver);
    }

    /// Takes packets that arrive together. The result is as if they came one by one, but each stage runs over
    /// all of them where that makes no difference, which takes far fewer instructions.
    #[inline(never)]
    pub(crate) fn arrive_together(
        &mut self,
        now: Nanos,
        mut packets: &mut [Packet],
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) {
        if self.started.is_none() {
            self.start(now);
        }
        self.catch_up(now, lines, driver);
        if !self.active.at_most(Stages::INGRESS, Stages::HOP | Stages::REWRITE) {
            return packets.iter().for_each(|packet| self.arrive(*packet, lines, driver));
        }
        self.state.counters.received += Tally::of(packets.iter().map(|packet| packet.len));
        if self.has(Stages::HOP) {
            let kept = self.route_all(packets, driver);
            packets = &mut packets[..kept];
        }
        if let Some(rules) = &self.rules {
            self.state.counters.rewritten +=
                rewrite::apply_to_all(rules, packets, driver, &self.state, &mut self.meter);
        }
        self.offer_run(packets, lines, driver);
    }

    /// Moves the packets that the hop forwards to the front, and counts them.
    #[inline(never)]
    fn route_all(&mut self, packets: &mut [Packet], driver: &mut impl Driver) -> usize {
        let (mut kept, mtu) = (0, self.conditions.hop.and_then(|hop| hop.mtu));
        for at in 0..packets.len() {
            let packet = &mut packets[at];
            let bytes = driver.head(packet);
            let done = Frame::visit(
                packet,
                bytes,
                #[inline(always)]
                |frame| hop::forward_plain(mtu, frame),
            );
            if !done && let Err(cause) = self.route(packet, driver) {
                self.discard(*packet, cause, driver);
                continue;
            }
            if kept != at {
                packets[kept] = packets[at];
            }
            kept += 1;
        }
        kept
    }

    #[inline(never)]
    fn route(&mut self, packet: &mut Packet, driver: &mut impl Driver) -> Result<(), DropCause> {
        let hop: Hop = self.conditions.hop.unwrap_or_default();
        let mut reply = None;
        let bytes = driver.head(packet);
        hop::forward(&hop, &mut Frame::of(packet, bytes), &mut reply).map_err(|refusal| {
            if let (Some(len), Some(reply)) = (refusal.reply_len, &reply) {
                let from =
                    IcmpReply { time: packet.time, framing: packet.framing(), step: packet.step };
                driver.reply(from, &reply[..len]);
            }
            refusal.cause
        })
    }

    #[inline(never)]
    fn offer_twice(&mut self, packet: Packet, lines: &mut Lines, driver: &mut impl Driver) {
        // The copy is made first, since the original may be edited or dropped on its way in.
        let buffer = driver.duplicate(&packet);
        self.offer(packet, lines, driver);
        let Some(buffer) = buffer else {
            self.state.counters.duplicate_overruns += 1;
            return;
        };
        let mut copy = packet;
        copy.buffer = buffer;
        copy.mark(Marks::DUPLICATE);
        self.state.counters.duplicated += 1;
        self.catch_up(copy.time, lines, driver);
        self.offer(copy, lines, driver);
    }

    #[inline(never)]
    pub(crate) fn discard(
        &mut self,
        mut packet: Packet,
        cause: DropCause,
        driver: &mut impl Driver,
    ) {
        packet.time = self.state.now;
        self.state.counters.dropped[cause] += 1;
        driver.discard(&packet, Some(self.id), cause);
    }

    /// The packets in this link that have not reached the delay line.
    pub(crate) fn held(&self) -> u64 {
        let sending = self.busy && !self.shaper.waits();
        self.state.backlog.packets + u64::from(sending) + self.reorder.held() as u64
    }

    /// Drops every packet that it holds.
    pub(crate) fn drop_held(
        &mut self,
        cause: DropCause,
        lines: &mut Lines,
        driver: &mut impl Driver,
    ) {
        while let Some(packet) = (self.busy.then(|| self.take_sending()))
            .or_else(|| self.surrender(lines, driver))
            .or_else(|| self.reorder.release(Nanos::NEVER))
        {
            self.discard(packet, cause, driver);
        }
        self.service = Nanos::NEVER;
    }

    /// Reports the gauges of the discipline and the hooks as (source, name, value).
    pub(crate) fn gauges(&self, mut report: impl FnMut(&'static str, &'static str, f64)) {
        if let (Some(discipline), Some(aqm)) = (&self.discipline, &self.settings.aqm) {
            discipline.gauges(&mut |name, value| report(aqm.name(), name, value));
        }
        for running in &self.hooks {
            running.hook.get().gauges(&mut |name, value| report(running.name, name, value));
        }
    }
}
