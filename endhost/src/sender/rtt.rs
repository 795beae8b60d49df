//! The smoothed round-trip time and the retransmission timeout (RFC 6298).

use npemu_dataplane::units::Nanos;

const MAX_TIMEOUT: Nanos = Nanos(60_000_000_000);

#[derive(Debug)]
pub(super) struct RttEstimator {
    smoothed: Option<Nanos>,
    variation: u64,
    initial_timeout: Nanos,
    /// The least margin of the timeout over the smoothed RTT. As in Linux, it bounds the margin
    /// and not the sum, or a steady path longer than the bound would time out on any hiccup.
    margin: Nanos,
    backoffs: u32,
}

impl RttEstimator {
    pub(super) fn new(initial_timeout: Nanos, margin: Nanos) -> Self {
        Self { smoothed: None, variation: 0, initial_timeout, margin, backoffs: 0 }
    }

    pub(super) fn smoothed(&self) -> Option<Nanos> {
        self.smoothed
    }

    pub(super) fn sample(&mut self, rtt: Nanos) {
        let rtt = rtt.0.clamp(1, u64::MAX / 16);
        let (smoothed, variation) = match self.smoothed {
            None => (rtt, rtt / 2),
            Some(Nanos(old)) => ((7 * old + rtt) / 8, (3 * self.variation + old.abs_diff(rtt)) / 4),
        };
        (self.smoothed, self.variation, self.backoffs) = (Some(Nanos(smoothed)), variation, 0);
    }

    pub(super) fn back_off(&mut self) {
        self.backoffs = (self.backoffs + 1).min(16);
    }

    /// An ACK of new data shows that the path works, even if it cannot be timed.
    pub(super) fn end_backoff(&mut self) {
        if self.smoothed.is_some() {
            self.backoffs = 0;
        }
    }

    pub(super) fn timeout(&self) -> Nanos {
        let base = self
            .smoothed
            .map_or(self.initial_timeout.0, |rtt| rtt.0 + (4 * self.variation).max(self.margin.0));
        Nanos(base.saturating_mul(1 << self.backoffs).min(MAX_TIMEOUT.0.max(base)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_rfc_6298() {
        let ms = Nanos::from_millis;
        let mut rtt = RttEstimator::new(ms(1000), ms(200));
        assert_eq!(rtt.timeout(), ms(1000));
        rtt.sample(ms(160));
        assert_eq!(rtt.timeout(), ms(480));
        // Variation 3/4 · 80 + 1/4 · 80 = 80; smoothed 7/8 · 160 + 1/8 · 240 = 170.
        rtt.sample(ms(240));
        assert_eq!((rtt.smoothed(), rtt.timeout()), (Some(ms(170)), ms(490)));
        rtt.back_off();
        assert_eq!(rtt.timeout(), ms(980));
        (0..40).for_each(|_| rtt.back_off());
        assert_eq!(rtt.timeout(), ms(60_000));
    }
}
