//! What hooks, queue disciplines and rewrite rules can see of their link.

use super::{LinkCounters, Tally};
use crate::units::{BitRate, Nanos};

/// A full-size Ethernet frame without its FCS.
pub const FULL_FRAME: u64 = 1514;

/// One direction of a cloud, as it is now.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)] // What every packet changes lies together.
#[non_exhaustive]
pub struct LinkState {
    /// The logical time of the event being handled.
    pub now: Nanos,
    /// The rate; a trace's mean rate. Zero if the link is stalled or has no rate.
    pub capacity: BitRate,
    /// What the queue holds. The packet being sent is not in it.
    pub backlog: Tally,
    /// What the queue may hold. The measure that is not limited is `u64::MAX`.
    pub limit: Tally,
    /// Whether the cloud is a hop. If so, a packet's TTL is already one lower when hooks see it.
    pub lowers_ttl: bool,
    /// Totals since the start.
    pub counters: LinkCounters,
}

impl LinkState {
    /// The queue's limit in packets, full-size ones if it is set in bytes or time.
    pub fn limit_packets(&self) -> u64 {
        self.limit.packets.min(self.limit.bytes / FULL_FRAME)
    }

    /// How long the backlog takes to send; zero if there is none.
    pub fn queueing_delay(&self) -> Nanos {
        match self.backlog.bytes {
            0 => Nanos::ZERO,
            bytes => self.capacity.time_for(bytes),
        }
    }
}

/// What a link's settings allowed it, in totals since the start.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LinkHistory {
    /// What it could have sent: by its rates, or its trace's chances, while it was not down.
    pub capacity_bits: f64,
    /// For how long that does not count: it had no rate, or its schedule was not followed through a silence.
    pub unknown: Nanos,
    /// The steps that its schedule took, of which a ramp has one at each end. Too many, if some were skipped.
    pub steps: u64,
    /// When it took the last.
    pub last_step: Nanos,
    /// Whether that took it down or brought it back, if it did either.
    pub went_down: Option<bool>,
    /// The end of the time that these cover.
    pub(crate) until: Nanos,
}
