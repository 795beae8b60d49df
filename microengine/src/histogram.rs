//! Counts spans of time in a fixed array, so that an engine can record and copy it without allocating.

use npemu_dataplane::units::Nanos;

/// Each doubling is split into 32 buckets.
const FINE_BITS: u32 = 5;
/// Up to 2^40 ns, which is 18 minutes.
const BUCKETS: usize = (41 - FINE_BITS as usize) << FINE_BITS;

/// A distribution of times, kept to within 3 %.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Histogram {
    counts: [u64; BUCKETS],
    total: u128,
    longest: Nanos,
}

impl Default for Histogram {
    fn default() -> Self {
        Self { counts: [0; BUCKETS], total: 0, longest: Nanos::ZERO }
    }
}

#[inline]
fn bucket(time: Nanos) -> usize {
    let shift = (time.0 | 1 << FINE_BITS).ilog2() - FINE_BITS;
    (((shift as usize) << FINE_BITS) + (time.0 >> shift) as usize).min(BUCKETS - 1)
}

/// The longest time that falls in `bucket`.
fn upper_edge(bucket: usize) -> Nanos {
    let shift = (bucket >> FINE_BITS).saturating_sub(1);
    let edge = Nanos((((bucket - (shift << FINE_BITS)) as u64 + 1) << shift) - 1);
    if bucket == BUCKETS - 1 { Nanos::NEVER } else { edge }
}

impl Histogram {
    /// Counts one time.
    #[inline]
    pub fn record(&mut self, time: Nanos) {
        self.counts[bucket(time)] += 1;
        self.total += u128::from(time.0);
        self.longest = self.longest.max(time);
    }

    /// Counts many times, quickly if neighbours are alike.
    #[inline]
    pub(crate) fn record_all(&mut self, times: impl Iterator<Item = Nanos>) {
        let (mut total, mut longest) = (self.total, self.longest);
        let (mut current, mut least, mut most, mut run) = (0, Nanos::ZERO, Nanos::ZERO, 0);
        for time in times {
            if time < least || time > most {
                self.counts[current] += std::mem::take(&mut run);
                current = bucket(time);
                least = current
                    .checked_sub(1)
                    .map_or(Nanos::ZERO, |below| upper_edge(below) + Nanos(1));
                most = upper_edge(current);
            }
            (run, total, longest) = (run + 1, total + u128::from(time.0), longest.max(time));
        }
        self.counts[current] += run;
        (self.total, self.longest) = (total, longest);
    }

    /// How many times were counted.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Their sum, in nanoseconds.
    pub fn total(&self) -> u128 {
        self.total
    }

    /// The longest, exactly.
    pub fn longest(&self) -> Nanos {
        self.longest
    }

    /// Each bucket that is not empty, as its upper edge and its count.
    pub fn buckets(&self) -> impl Iterator<Item = (Nanos, u64)> + '_ {
        let filled = self.counts.iter().enumerate().filter(|(_, count)| **count > 0);
        filled.map(|(bucket, count)| (upper_edge(bucket).min(self.longest), *count))
    }

    /// A time that at least `share` of the counted ones do not exceed; zero if none were counted.
    pub fn quantile(&self, share: f64) -> Nanos {
        let (wanted, mut seen) = ((share * self.count() as f64).ceil() as u64, 0);
        let reached = self.buckets().find(|(_, count)| {
            seen += count;
            seen >= wanted
        });
        reached.map_or(self.longest, |(edge, _)| edge)
    }

    /// Adds the times of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(count, more)| *count += more);
        self.total += other.total;
        self.longest = self.longest.max(other.longest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_never_under_the_truth_and_within_three_percent() {
        let mut rng = npemu_dataplane::Seed(1).rng();
        let mut times: Vec<u64> = (0..10_000).map(|_| rng.bits() >> (24 + rng.below(40))).collect();
        let mut histogram = Histogram::default();
        times.iter().for_each(|&time| histogram.record(Nanos(time)));
        times.sort_unstable();
        let mut at_once = Histogram::default();
        at_once.record_all(times.iter().rev().map(|&time| Nanos(time)));
        assert_eq!(at_once, histogram);
        for rank in (1..=10_000).step_by(99) {
            let (found, exact) = (histogram.quantile((rank as f64 - 0.5) / 1e4).0, times[rank - 1]);
            assert!(found >= exact && found <= exact + exact / 32, "{found} for {exact}");
        }
        histogram.record(Nanos(u64::MAX - 1));
        assert_eq!((histogram.quantile(1.0), histogram.count()), (Nanos(u64::MAX - 1), 10_001));
    }
}
