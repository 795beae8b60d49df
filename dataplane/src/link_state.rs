//! What hooks, queue disciplines and rewrite rules can see of their link.

use crate::counters::{DropCause, LinkCounters, Tally};
use crate::units::{BitRate, Nanos};

/// A full-size Ethernet frame without its FCS.
pub const FULL_FRAME: u64 = 1514;

/// One direction of a cloud, as it is now.
#[derive(Clone, Copy, Debug, Default)]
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

/// A link's load and losses over the last whole window. It needs no timer: call [`update`](Self::update) before use.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Meter {
    /// When the open window began, and the totals then.
    opened: Option<(Nanos, Totals)>,
    used: BitRate,
    pub(crate) queue_drops_per_billion: u32,
    pub(crate) losses_per_billion: u32,
}

#[derive(Clone, Copy, Debug)]
struct Totals {
    offered: u64,
    served: Tally,
    queue_drops: u64,
    losses: u64,
    forwarded: u64,
}

impl Meter {
    pub(crate) const DEFAULT_WINDOW: Nanos = Nanos::from_millis(200);

    /// Closes the open window if it has lasted `window` or more.
    #[inline]
    pub(crate) fn update(&mut self, link: &LinkState, window: Nanos) {
        if self.opened.is_none_or(|(since, _)| link.now - since >= window) {
            self.close(link);
        }
    }

    fn close(&mut self, link: &LinkState) {
        let LinkCounters { offered, served, forwarded, dropped, .. } = link.counters;
        let now = Totals {
            offered: offered.packets,
            served,
            queue_drops: dropped[DropCause::QueueFull] + dropped[DropCause::Aqm],
            losses: dropped[DropCause::Loss] + dropped[DropCause::Outage],
            forwarded: forwarded.packets,
        };
        let Some((since, then)) = self.opened.replace((link.now, now)) else { return };
        let per_billion =
            |part: u64, all: u64| (part as f64 / all.max(part).max(1) as f64 * 1e9) as u32;
        let losses = now.losses - then.losses;
        self.used = BitRate::of(now.served.since(then.served).bytes, link.now - since);
        self.queue_drops_per_billion =
            per_billion(now.queue_drops - then.queue_drops, now.offered - then.offered);
        self.losses_per_billion = per_billion(losses, losses + now.forwarded - then.forwarded);
    }

    /// The capacity that was left unused.
    pub(crate) fn available(&self, link: &LinkState) -> BitRate {
        BitRate(link.capacity.0.saturating_sub(self.used.0))
    }
}
