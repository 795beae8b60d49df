//! Spaces packets evenly at a rate that may change at any time.

use npemu_dataplane::units::Nanos;

/// A sender that wakes late makes up for at most this much, so a stall does not end in a long burst.
const CATCH_UP: u64 = 4_000_000;

#[derive(Debug, Default)]
pub(super) struct Pacer {
    /// When the last packet was due; the next follows it by `gap`.
    last: Option<Nanos>,
    gap: Nanos,
    due: Nanos,
}

impl Pacer {
    pub(super) fn due(&self) -> Nanos {
        self.due
    }

    /// Sets the time between packets and adjusts the wait that remains.
    pub(super) fn set_gap(&mut self, now: Nanos, gap: Nanos) {
        self.gap = gap;
        if let Some(last) = self.last {
            // A faster rate applies from now on; it earns nothing for the time already waited.
            self.due = (last + gap).max(self.due.min(now));
        }
    }

    /// The sender had nothing that it was allowed to send until `now`, which earns no credit.
    pub(super) fn idle_until(&mut self, now: Nanos) {
        self.due = self.due.max(now);
    }

    pub(super) fn sent(&mut self, now: Nanos) {
        let last = self.due.clamp(Nanos(now.0.saturating_sub(CATCH_UP)), now);
        self.last = Some(last);
        self.due = last + self.gap;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lateness_does_not_add_up_and_a_new_rate_adjusts_the_wait() {
        let mut pacer = Pacer::default();
        pacer.set_gap(Nanos(0), Nanos(100));
        pacer.sent(Nanos(0));
        pacer.sent(Nanos(130));
        assert_eq!(pacer.due(), Nanos(200));
        pacer.set_gap(Nanos(140), Nanos(60));
        assert_eq!(pacer.due(), Nanos(160));
        pacer.set_gap(Nanos(150), Nanos(10));
        assert_eq!(pacer.due(), Nanos(150));
    }
}
