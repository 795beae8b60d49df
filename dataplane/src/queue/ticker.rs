//! A periodic update that needs no timer: it is caught up whenever a packet comes or goes.

use crate::units::Nanos;

/// Bounds the work after a silence; the controllers here settle in far fewer steps.
const MAX_CATCH_UP: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub(super) struct Ticker {
    period: Nanos,
    /// `None` before the first packet.
    next: Option<Nanos>,
}

impl Ticker {
    pub(super) fn new(period: Nanos) -> Self {
        Self { period, next: None }
    }

    pub(super) fn period(&self) -> Nanos {
        self.period
    }

    /// Takes the times of the ticks up to `now`. A caller whose state has settled need not go through all.
    #[inline]
    pub(super) fn due(&mut self, now: Nanos) -> impl Iterator<Item = Nanos> + use<> {
        let period = self.period;
        let first = *self.next.get_or_insert(now + period);
        let count = if now < first { 0 } else { (now - first).0 / period.0 + 1 };
        self.next = Some(first + period * count);
        (count.saturating_sub(MAX_CATCH_UP)..count).map(move |tick| first + period * tick)
    }
}
