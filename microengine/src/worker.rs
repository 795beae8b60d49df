//! One direction's work: receive, run the clouds, transmit, and answer the control thread between bursts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Change, Direction, Driver, DropCause, Framing, Packet, Pipeline, Tally};
use npemu_nic_io::{
    FrameHandle, Handover, Lane, NextArrival, PortError, Receiver, RxCounters, Transmitter,
};

use crate::clock::Clock;
use crate::driver::{LaneDriver, ReplyFrame, frame};
use crate::fate::{Fate, Tap, TapId};
use crate::jam::Jam;
use crate::join_wait;
use crate::picks::{FlowKey, Picks};
use crate::snapshot::{LaneCounters, LaneSnapshot};
use crate::waker::Waker;

/// Frames are stamped when they are taken, so a burst is large enough to empty a ring in one go.
const BURST: usize = 256;
pub(crate) const MAX_TAPS: usize = 16;
const REPLY_RING: usize = 256;
const STALL: Nanos = Nanos::from_millis(1);

/// What the control thread asks. Each comes back when done, with whatever is to be read or freed.
pub(crate) enum Request {
    Apply(Box<Change>),
    /// And swaps the picks, if any are given.
    Read(Box<LaneSnapshot>, Option<Box<Picks>>),
    /// Of the receiver and the transmitter.
    Handovers((Handover, Handover)),
    /// Swaps the tap of this number, which may be none, with the one given.
    Tap(TapId, Option<Box<dyn Tap>>),
    /// With the frames that the port had been handed when the end was asked for.
    StopReceiving(u64),
    Abandon,
}

/// What a worker shares with the control thread and the other direction.
pub(crate) struct Rings {
    pub(crate) requests: ArrayQueue<Request>,
    pub(crate) answers: ArrayQueue<Request>,
    pub(crate) failure: ArrayQueue<PortError>,
    /// Nothing more will be received and nothing more can leave.
    pub(crate) spent: CachePadded<AtomicBool>,
    pub(crate) replies: Arc<ArrayQueue<ReplyFrame>>,
    pub(crate) waker: Arc<Waker>,
}

impl Rings {
    pub(crate) fn new(waker: Arc<Waker>) -> Self {
        Self {
            requests: ArrayQueue::new(1),
            answers: ArrayQueue::new(1),
            failure: ArrayQueue::new(1),
            spent: CachePadded::default(),
            replies: Arc::new(ArrayQueue::new(REPLY_RING)),
            waker,
        }
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.spent.load(Ordering::Acquire) && self.replies.is_empty()
    }
}

pub(crate) struct Worker {
    pub(crate) receiver: Box<dyn Receiver>,
    pub(crate) transmitter: Box<dyn Transmitter>,
    pub(crate) rings: Arc<Rings>,
    pipeline: Pipeline,
    driver: LaneDriver,
    burst: [FrameHandle; BURST],
    packets: [Packet; BURST],
    /// Packets on their way out, of which the first `waiting` were due in an earlier turn.
    leaving: [Packet; BURST],
    waiting: usize,
    /// The receiver's counters when receiving stopped. What it loses after that is not ours to count.
    stopped: Option<RxCounters>,
    transmitter_failed: bool,
    jam: Jam,
    /// See [`EngineOptions::allowance`](crate::EngineOptions::allowance).
    pub(crate) allowance: Nanos,
    /// See [`EngineOptions::join_wait`](crate::EngineOptions::join_wait).
    pub(crate) join_wait: Nanos,
    pool_chunks: usize,
    /// When the port was last looked at, or watched by a sleeping engine.
    pub(crate) watched: Nanos,
    /// The last turn's stall, if that turn found no frame. The engine must not sleep on it.
    pub(crate) unheeded: Nanos,
}

impl Worker {
    pub(crate) fn new(
        lane: Lane,
        direction: Direction,
        rings: Arc<Rings>,
        opposite: &Rings,
    ) -> Self {
        let Lane { receiver, transmitter, frames, reserved, .. } = lane;
        Self {
            receiver,
            transmitter,
            rings,
            pipeline: Pipeline::with_capacity(frames.capacity(), npemu_nic_io::prefer_huge_pages),
            pool_chunks: frames.capacity().saturating_sub(reserved as usize),
            driver: LaneDriver {
                direction,
                frames,
                counters: LaneCounters::default(),
                picks: Picks::default(),
                taps: Vec::with_capacity(MAX_TAPS),
                replies: Arc::clone(&opposite.replies),
                waker: Arc::clone(&opposite.waker),
            },
            burst: [FrameHandle::default(); BURST],
            packets: [Packet::default(); BURST],
            leaving: [Packet::default(); BURST],
            waiting: 0,
            stopped: None,
            transmitter_failed: false,
            jam: Jam::default(),
            allowance: Nanos::ZERO,
            join_wait: Nanos::ZERO,
            watched: Nanos::NEVER,
            unheeded: Nanos::ZERO,
        }
    }

    /// Sets up the clouds, the first tap and the first picks before the worker runs.
    pub(crate) fn prepare(
        &mut self,
        change: &mut Change,
        tap: Option<(TapId, Box<dyn Tap>)>,
        picks: Picks,
    ) {
        self.driver.picks = picks;
        self.pipeline.apply(change, &mut self.driver);
        self.driver.taps.extend(tap);
    }

    /// One round. `now` is the engine's latest reading of the clock. Returns whether there was anything to do.
    #[inline]
    pub(crate) fn turn(&mut self, clock: &Clock, now: &mut Nanos) -> bool {
        let started = *now;
        let count = self.receive(*now);
        // Read after the ring, or a stall between the two would let frames leave early.
        *now = clock.now();
        let unwatched = *now - std::mem::replace(&mut self.watched, *now);
        // What came during a stall just after the ring was read shows only in the next turn.
        let stall = unwatched.max(std::mem::take(&mut self.unheeded));
        if stall > STALL {
            match count {
                0 => self.unheeded = unwatched,
                _ => self.driver.counters.stalls.record(stall),
            }
        }
        self.pipeline.advance(*now, &mut self.driver);
        let mut worked = count > 0 || !self.rings.replies.is_empty();
        if worked {
            self.inject(count, *now);
            *now = clock.now();
            self.pipeline.advance(*now, &mut self.driver);
        }
        let due = self.pipeline.next_deadline() <= *now + self.allowance;
        if (due || self.waiting > 0 || self.transmitter.pending() > 0) && !self.transmitter_failed {
            if let Err(error) = self.transmit(*now) {
                self.transmitter_failed = true;
                self.fail(error);
            }
            *now = clock.now();
            worked |= due;
        }
        if worked {
            self.driver.counters.busy += *now - started;
        }
        if !self.rings.requests.is_empty() {
            self.answer(*now);
            return true;
        }
        worked
    }

    #[inline]
    fn receive(&mut self, now: Nanos) -> usize {
        if self.stopped.is_some() {
            return 0;
        }
        self.receiver.receive(&mut self.driver.frames, &mut self.burst, now.0).unwrap_or_else(
            |error| {
                self.fail(error);
                0
            },
        )
    }

    fn inject(&mut self, count: usize, now: Nanos) {
        let burst = &self.burst[..count];
        for (_, tap) in &mut self.driver.taps {
            burst.iter().for_each(|&frame| tap.arrived(now, frame, &self.driver.frames));
        }
        self.driver.counters.received += Tally::of(burst.iter().map(|frame| frame.len));
        for (packet, frame) in self.packets.iter_mut().zip(burst) {
            *packet = Packet::new(now, frame.handle, frame.len, Framing::Ethernet);
        }
        self.pipeline.inject_burst(&mut self.packets[..count], &mut self.driver);
        if !self.rings.replies.is_empty() {
            self.inject_reply();
        }
    }

    #[cold]
    fn inject_reply(&mut self) {
        let Some(ReplyFrame { reply, len, bytes }) = self.rings.replies.pop() else { return };
        let Some(frame) = self.driver.frames.create(&bytes[..len], 0) else {
            self.driver.counters.reply_overruns += 1;
            return;
        };
        self.driver.counters.generated += 1;
        self.pipeline.inject_reply(reply, frame.handle, frame.len, &mut self.driver);
    }

    fn transmit(&mut self, now: Nanos) -> Result<(), PortError> {
        let room = self.transmitter.room(&mut self.driver.frames)?.min(BURST);
        self.jam.observe(self.transmitter.pending(), 0, now);
        let is_blocked = room == 0 && self.jam.is_jammed();
        let room = if is_blocked { BURST } else { room };
        let on_wire = now + self.allowance;
        let free = &mut self.leaving[self.waiting..room.max(self.waiting)];
        let due = self.waiting + self.pipeline.pop_burst(on_wire, free);
        let count = if due < room { due - self.may_wait(due, on_wire) } else { room };
        self.waiting = due - count;
        if count == 0 {
            return Ok(());
        }
        let packets = &self.leaving[..count];
        self.driver.counters.transmitted += Tally::of(packets.iter().map(|packet| packet.len));
        self.driver
            .counters
            .lateness
            .record_all(packets.iter().map(|packet| on_wire - packet.time));
        let LaneDriver { picks, frames, .. } = &mut self.driver;
        picks.sent.offer(count, |at| {
            let frame = frame(&packets[at]);
            (FlowKey::of(frames.headers(frame), frame.len, Framing::Ethernet), frame.len)
        });
        if !self.driver.taps.is_empty() {
            for packet in packets {
                self.driver
                    .tell_taps(&Fate::sent(packet, self.driver.direction, on_wire), frame(packet));
            }
        }
        self.burst.iter_mut().zip(packets).for_each(|(slot, packet)| *slot = frame(packet));
        self.leaving.copy_within(count..due, 0);
        if is_blocked {
            self.jam.dropped += count as u64;
            self.burst[..count].iter().for_each(|&frame| self.driver.frames.release(frame));
            return Ok(());
        }
        self.transmitter.transmit(&mut self.driver.frames, &self.burst[..count], now.0)?;
        self.jam.observe(self.transmitter.pending(), count, now);
        Ok(())
    }

    /// How many of the `due` packets stay for a later turn.
    #[inline]
    fn may_wait(&self, due: usize, now: Nanos) -> usize {
        if self.join_wait == Nanos::ZERO || !self.transmitter.is_joining() {
            return 0;
        }
        let times = (now, self.pipeline.next_deadline());
        let has_sequel = |packet: &Packet| self.driver.frames.has_sequel(frame(packet));
        join_wait::waiting(&self.leaving[..due], times, self.join_wait, has_sequel)
    }

    #[cold]
    fn abandon(&mut self) {
        for packet in &self.leaving[..std::mem::take(&mut self.waiting)] {
            self.driver.discard(packet, None, DropCause::Shutdown);
        }
        self.pipeline.abandon(&mut self.driver);
    }

    /// Only the first failure is kept: it is the cause.
    #[cold]
    fn fail(&mut self, error: PortError) {
        self.stop_receiving(u64::MAX);
        _ = self.rings.failure.push(error);
    }

    fn stop_receiving(&mut self, handed: u64) {
        if self.stopped.is_none() {
            let now = self.receiver.handover();
            self.driver.counters.unread =
                now.waiting.saturating_sub(now.frames.saturating_sub(handed));
            self.stopped = Some(self.receiver.counters());
        }
    }

    fn rx_counters(&mut self) -> RxCounters {
        self.stopped.unwrap_or_else(|| self.receiver.counters())
    }

    #[cold]
    fn answer(&mut self, now: Nanos) {
        let Some(mut request) = self.rings.requests.pop() else { return };
        match &mut request {
            Request::Apply(change) => self.pipeline.apply(change, &mut self.driver),
            Request::Read(snapshot, picks) => {
                self.read(snapshot, now);
                picks
                    .iter_mut()
                    .for_each(|picks| std::mem::swap(&mut **picks, &mut self.driver.picks));
            }
            Request::Handovers(both) => {
                *both = (self.receiver.handover(), self.transmitter.handover())
            }
            Request::Tap(id, tap) => {
                let taps = &mut self.driver.taps;
                let old =
                    taps.iter().position(|(other, _)| other == id).map(|at| taps.swap_remove(at).1);
                taps.extend(std::mem::replace(tap, old).map(|tap| (*id, tap)));
            }
            Request::StopReceiving(handed) => self.stop_receiving(*handed),
            Request::Abandon => self.abandon(),
        }
        self.publish_spent();
        // There is room: the control thread takes each answer before it asks again.
        _ = self.rings.answers.push(request);
    }

    fn read(&mut self, snapshot: &mut LaneSnapshot, now: Nanos) {
        self.pipeline.read(&mut snapshot.clouds, &mut self.driver);
        snapshot.clouds.in_flight += self.waiting as u64;
        snapshot.time = now;
        snapshot.counters.clone_from(&self.driver.counters);
        (snapshot.rx, snapshot.tx) = (self.rx_counters(), self.transmitter.counters());
        snapshot.tx.unsent += self.jam.dropped;
        (snapshot.pool_chunks, snapshot.pool_free) =
            (self.pool_chunks, self.driver.frames.available());
    }

    /// When the receiver next has a frame.
    pub(crate) fn next_arrival(&self) -> NextArrival {
        if self.stopped.is_some() { NextArrival::Ended } else { self.receiver.outlook() }
    }

    /// When there is next something to send; zero while the port still has frames to push out.
    pub(crate) fn next_deadline(&self) -> Nanos {
        let is_sending = self.transmitter.pending() > 0 && !self.jam.is_jammed();
        match self.transmitter_failed {
            true => Nanos::NEVER,
            false if self.waiting > 0 => Nanos::ZERO,
            false if is_sending || !self.rings.replies.is_empty() => Nanos::ZERO,
            false => match self.pipeline.next_deadline() {
                Nanos::NEVER => Nanos::NEVER,
                deadline => deadline - self.allowance,
            },
        }
    }

    pub(crate) fn do_chores(&mut self) {
        self.pipeline.tend(&mut self.driver);
        self.publish_spent();
    }

    fn publish_spent(&self) {
        let spent =
            self.next_arrival() == NextArrival::Ended && self.next_deadline() == Nanos::NEVER;
        self.rings.spent.store(spent, Ordering::Release);
    }
}
