//! Says when a packet leaves the link: leaky bucket, token bucket, delivery trace or policer.
//!
//! Work is counted in bits times 10^9, so that a rate of r bit/s does r units in a nanosecond. A departure
//! is rounded up to a whole nanosecond and the surplus is carried to the next packet: nothing leaves early
//! and nothing drifts.

use std::hint::select_unpredictable;
use std::sync::Arc;

use crate::packet::{Driver, Packet};
use crate::settings::{Counts, Rate, Shaper, Trace};
use crate::units::{BitRate, ByteSize, Nanos, saturate};
use crate::wire::{Frame, link_layer};

const BYTE: u64 = 8_000_000_000;

/// What `packet` costs against `rate`, in bytes.
#[inline(always)]
pub(crate) fn cost(rate: &Rate, packet: &mut Packet, driver: &mut impl Driver) -> u64 {
    let len = match rate.counts {
        Counts::Frame => packet.len as usize,
        Counts::Wire => packet.len.max(60) as usize + 4 + 20,
        Counts::Ip => {
            let bytes = driver.head(packet);
            let frame = Frame::of(packet, bytes);
            let header = || link_layer(frame.bytes(), frame.framing()).map_or(0, |(_, len)| len);
            frame
                .ip_packet()
                .map_or_else(|| (packet.len as usize).saturating_sub(header()), |ip| ip.len())
        }
    };
    let len = (len as u64).saturating_add_signed(rate.overhead.into());
    rate.cell.map_or(len, |cell| {
        let cell = u64::from(cell.get());
        len.div_ceil(cell).saturating_mul(cell.saturating_add_signed(rate.cell_overhead.into()))
    })
}

/// What [`cost`] adds to every packet's length, if it does no more than that, as for most rates.
pub(crate) fn overhead(rate: &Rate) -> Option<u32> {
    rate.overhead.try_into().ok().filter(|_| rate.counts == Counts::Frame && rate.cell.is_none())
}

/// Some work as whole nanoseconds at a rate, and the rest.
#[derive(Clone, Copy, Default)]
pub(crate) struct Split(u64, u64);

/// Does work at a steady rate.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Serial {
    rate: u64,
    /// Work done between the last exact finish and the whole nanosecond after it.
    surplus: u64,
}

impl Serial {
    #[inline(always)]
    fn time_for(&mut self, work: u64) -> Nanos {
        if self.rate == 0 {
            return if work == 0 { Nanos::ZERO } else { Nanos::NEVER };
        }
        self.carry(Split(work / self.rate, work % self.rate))
    }

    // Dividing before the surplus is taken off lets one packet's division overlap the next's, or serve for it.
    #[inline(always)]
    fn carry(&mut self, Split(nanos, rest): Split) -> Nanos {
        let (surplus, short) = self.surplus.overflowing_sub(rest);
        self.surplus = surplus.wrapping_add(select_unpredictable(short, self.rate, 0));
        Nanos(nanos + u64::from(short))
    }

    /// The work of `bytes`, at a rate above zero.
    #[inline(always)]
    pub(crate) fn split(&self, bytes: u64) -> Split {
        let work = bytes.saturating_mul(BYTE);
        Split(work / self.rate, work % self.rate)
    }

    /// How long `work` takes. A packet that `queued` follows the last without a gap.
    #[inline(always)]
    pub(crate) fn send(&mut self, work: Split, queued: bool) -> Nanos {
        if !queued {
            std::hint::cold_path();
            self.surplus = 0;
        }
        self.carry(work)
    }

    #[inline(always)]
    fn start(&mut self, work: u64, queued: bool) -> Nanos {
        self.surplus *= u64::from(queued);
        self.time_for(work)
    }
}

#[derive(Clone, Copy, Debug)]
struct TokenBucket {
    rate: u64,
    size: i128,
    /// Below zero after a packet larger than the bucket.
    level: i128,
    filled: Nanos,
    peak: Option<Serial>,
    last_departure: Nanos,
    /// When the waiting packet has its tokens, if it had to wait for them.
    earned: Option<Nanos>,
}

impl TokenBucket {
    fn fill(&mut self, now: Nanos) {
        let gain = i128::try_from(u128::from(self.rate) * u128::from((now - self.filled).0));
        // Tokens earned while a departure was being rounded up do not spill.
        let size = self.size + if self.earned == Some(now) { i128::from(self.rate) } else { 0 };
        self.level = self.level.saturating_add(gain.unwrap_or(i128::MAX)).min(size);
        self.filled = now;
    }

    #[inline(never)]
    fn departure(&mut self, now: Nanos, work: u64) -> Nanos {
        self.earned = None;
        self.fill(now);
        let lack = i128::from(work).min(self.size) - self.level;
        self.earned = (lack > 0).then(|| match self.rate {
            0 => Nanos::NEVER,
            rate => now + Nanos(saturate((lack as u128).div_ceil(rate.into()))),
        });
        let ready = self.earned.unwrap_or(now);
        let Some(peak) = self.peak.as_mut().filter(|_| self.last_departure != Nanos::NEVER) else {
            return ready;
        };
        let spaced = self.last_departure + peak.time_for(work);
        if spaced < ready {
            peak.surplus = 0;
        }
        spaced.max(ready)
    }
}

#[derive(Clone, Debug)]
struct Playback {
    trace: Arc<Trace>,
    /// When this round of the trace began.
    round: Nanos,
    index: usize,
    /// Unused bytes of the chance at `index`.
    left: u64,
}

impl Playback {
    fn time(&self) -> Nanos {
        self.round + self.trace.chances[self.index]
    }

    fn step(&mut self) {
        (self.index, self.left) = (self.index + 1, Trace::CHANCE);
        if self.index == self.trace.chances.len() {
            (self.round, self.index) = (self.round + self.trace.period(), 0);
        }
    }

    /// The first chance from `now` on that has bytes left.
    fn opens(&mut self, now: Nanos) -> Nanos {
        if self.left == 0 {
            self.step();
        }
        if self.time() < now {
            // A round's last chances fall on its very end, so that instant still belongs to it.
            let period = self.trace.period();
            self.round += period * ((now - self.round - Nanos(1)).0 / period.0);
            self.index = self.trace.chances.partition_point(|&chance| chance < now - self.round);
            self.left = Trace::CHANCE;
        }
        self.time()
    }

    #[inline(never)]
    fn departure(&mut self, now: Nanos, mut bytes: u64) -> Nanos {
        self.opens(now);
        while bytes > self.left {
            bytes -= self.left;
            self.step();
        }
        self.left -= bytes;
        self.time()
    }
}

#[derive(Clone, Debug, Default)]
#[repr(u8)]
enum Kind {
    #[default]
    Open,
    Leaky(Serial),
    Token(TokenBucket),
    Policer(TokenBucket),
    Trace(Playback),
}

/// A link's shaper, which works on one packet at a time.
#[derive(Debug, Default)]
#[repr(C)]
pub(crate) struct ShaperState {
    /// The work of the packet in hand, as it stood when `done` was worked out.
    work: u64,
    done: Nanos,
    kind: Kind,
}

impl ShaperState {
    /// Whether the packet in hand is waiting for tokens, and so still counts as queued.
    #[inline]
    pub(crate) fn waits(&self) -> bool {
        matches!(self.kind, Kind::Token(_))
    }

    /// The serial link of a leaky bucket that is not stalled, to send with and then [`resume`](Self::resume) from.
    #[inline]
    pub(crate) fn leaky(&self) -> Option<Serial> {
        match self.kind {
            Kind::Leaky(serial) if serial.rate > 0 => Some(serial),
            _ => None,
        }
    }

    /// Goes on from `serial`, whose last packet leaves at `done`.
    #[inline]
    pub(crate) fn resume(&mut self, serial: Serial, done: Nanos) {
        if let Kind::Leaky(own) = &mut self.kind {
            (*own, self.done) = (serial, done);
        }
    }

    /// When an idle shaper will next take a packet.
    #[inline(always)]
    pub(crate) fn opens(&mut self, now: Nanos) -> Nanos {
        match &mut self.kind {
            Kind::Trace(playback) => playback.opens(now),
            _ => now,
        }
    }

    /// If it plays a trace, the chances after `from` and up to `to`.
    pub(crate) fn chances(&self, from: Nanos, to: Nanos) -> Option<u64> {
        let Kind::Trace(Playback { trace, round, .. }) = &self.kind else { return None };
        let period = i128::from(trace.period().0);
        let up_to = |time: Nanos| {
            let since = i128::from(time.0) - i128::from(round.0);
            let rest = Nanos(since.rem_euclid(period) as u64);
            let in_last_round = trace.chances.partition_point(|&chance| chance <= rest);
            since.div_euclid(period) * trace.chances.len() as i128 + in_last_round as i128
        };
        u64::try_from(up_to(to) - up_to(from)).ok()
    }

    /// Whether this is a policer without the tokens for `bytes`.
    pub(crate) fn refuses(&mut self, now: Nanos, bytes: u64) -> bool {
        let Kind::Policer(bucket) = &mut self.kind else { return false };
        bucket.fill(now);
        bucket.level < bytes.saturating_mul(BYTE).into()
    }

    /// Takes a packet and says when it leaves. One that `queued` follows the last without a gap.
    #[inline(always)]
    pub(crate) fn begin(&mut self, now: Nanos, bytes: u64, queued: bool) -> Nanos {
        self.work = bytes.saturating_mul(BYTE);
        self.plan(now, queued)
    }

    #[inline(always)]
    fn plan(&mut self, now: Nanos, queued: bool) -> Nanos {
        self.done = match &mut self.kind {
            Kind::Open | Kind::Policer(_) => now,
            Kind::Leaky(serial) => now + serial.start(self.work, queued),
            Kind::Token(bucket) => bucket.departure(now, self.work),
            Kind::Trace(playback) => playback.departure(now, self.work.div_ceil(BYTE)),
        };
        self.done
    }

    /// The packet in hand leaves.
    #[inline(always)]
    pub(crate) fn finish(&mut self, now: Nanos) {
        if let Kind::Token(bucket) | Kind::Policer(bucket) = &mut self.kind {
            bucket.fill(now);
            bucket.level -= i128::from(self.work);
            (bucket.last_departure, bucket.earned) = (now, None);
        }
    }

    /// Goes on under `shaper`, and says when the packet in hand, if `busy`, now leaves. A trace starts at `origin`.
    pub(crate) fn change(
        &mut self,
        shaper: Option<&Shaper>,
        now: Nanos,
        origin: Nanos,
        busy: bool,
    ) -> Nanos {
        let mut level = i128::MAX;
        let mut last_departure = Nanos::NEVER;
        match (&mut self.kind, shaper) {
            (Kind::Open, None) => return self.done,
            (Kind::Leaky(old), Some(Shaper::LeakyBucket(BitRate(new)))) if old.rate == *new => {
                return self.done;
            }
            (Kind::Trace(old), Some(Shaper::Trace(new))) if old.trace == *new => {
                // Let go of the old copy, so that the control thread is the one to free it.
                old.trace = Arc::clone(new);
                return self.done;
            }
            (Kind::Leaky(old), _) if busy && self.done != Nanos::NEVER => {
                self.work =
                    (self.done - now).0.saturating_mul(old.rate).saturating_sub(old.surplus);
            }
            (Kind::Token(old) | Kind::Policer(old), _) => {
                old.fill(now);
                (level, last_departure) = (old.level, old.last_departure);
            }
            _ => {}
        }
        let serial = |rate: &BitRate| Serial { rate: rate.0, surplus: 0 };
        let bucket = |rate: &BitRate, burst: &ByteSize, peak| {
            let size = i128::from(burst.0) * i128::from(BYTE);
            let (rate, level) = (rate.0, level.min(size));
            TokenBucket { rate, size, level, filled: now, peak, last_departure, earned: None }
        };
        self.kind = match shaper {
            None => Kind::Open,
            Some(Shaper::LeakyBucket(rate)) => Kind::Leaky(serial(rate)),
            Some(Shaper::TokenBucket { rate, burst, peak }) => {
                Kind::Token(bucket(rate, burst, peak.as_ref().map(serial)))
            }
            Some(Shaper::Policer { rate, burst }) => Kind::Policer(bucket(rate, burst, None)),
            Some(Shaper::Trace(trace)) => Kind::Trace(Playback {
                trace: Arc::clone(trace),
                round: origin,
                index: 0,
                left: Trace::CHANCE,
            }),
        };
        if busy { self.plan(now, false) } else { Nanos::NEVER }
    }
}
