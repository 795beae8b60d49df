//! A distribution of times in a queue.

use npemu_dataplane::units::Nanos;

/// A bucket is named by the exponent and the first six bits of a time as `f32`, so its middle is within 0.8 %.
const COARSE_BITS: u32 = f32::MANTISSA_DIGITS - 1 - 6;

/// Takes only the room between its shortest and longest time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Waits {
    zeros: u64,
    /// The bucket of `counts[0]`.
    first: usize,
    counts: Vec<u64>,
    longest: Nanos,
}

impl Waits {
    #[inline]
    pub(super) fn add(&mut self, time: Nanos, packets: u64) {
        self.longest = self.longest.max(time);
        match time.0 {
            0 => self.zeros += packets,
            nanos => *self.count(((nanos as f32).to_bits() >> COARSE_BITS) as usize) += packets,
        }
    }

    #[inline]
    fn count(&mut self, bucket: usize) -> &mut u64 {
        if bucket.wrapping_sub(self.first) >= self.counts.len() {
            self.reach(bucket);
        }
        &mut self.counts[bucket - self.first]
    }

    #[cold]
    fn reach(&mut self, bucket: usize) {
        if self.counts.is_empty() {
            self.first = bucket;
        }
        let lower = self.first.saturating_sub(bucket);
        self.counts.splice(..0, std::iter::repeat_n(0, lower));
        self.first -= lower;
        self.counts.resize(self.counts.len().max(bucket + 1 - self.first), 0);
    }

    pub(super) fn merge(&mut self, other: &Self) {
        (self.zeros, self.longest) = (self.zeros + other.zeros, self.longest.max(other.longest));
        for (bucket, count) in (other.first..).zip(&other.counts) {
            *self.count(bucket) += count;
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.counts.capacity() * size_of::<u64>()
    }

    pub(super) fn has_any_above_zero(&self) -> bool {
        self.longest > Nanos::ZERO
    }

    /// Each time in seconds that occurs, in order, with the share of the packets that waited no longer.
    pub(super) fn cumulative(&self) -> impl Iterator<Item = (f64, f64)> {
        let last = self.first + self.counts.len();
        let middle = move |bucket: usize| match bucket + 1 == last {
            true => self.longest.as_secs_f64(),
            false => {
                let bits = (bucket as u32) << COARSE_BITS | 1 << (COARSE_BITS - 1);
                f64::from(f32::from_bits(bits)).round() / 1e9
            }
        };
        let all = (self.zeros + self.counts.iter().sum::<u64>()) as f64;
        let buckets = (self.first..).map(middle).zip(self.counts.iter().copied());
        let filled = [(0.0, self.zeros)].into_iter().chain(buckets).filter(|(_, count)| *count > 0);
        filled.scan(0, move |seen, (time, count)| {
            *seen += count;
            Some((time, *seen as f64 / all))
        })
    }

    /// The seconds that `share` of the packets did not exceed; NaN if there were none.
    pub(super) fn quantile(&self, share: f64) -> f64 {
        self.cumulative().find(|(_, seen)| *seen >= share).map_or(f64::NAN, |(time, _)| time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_of_merged_parts_are_those_of_the_sorted_times() {
        let mut rng = npemu_dataplane::Seed(1).rng();
        let mut times: Vec<u64> = (0..10_000).map(|_| rng.bits() >> (24 + rng.below(40))).collect();
        let mut all = Waits::default();
        assert!(all.quantile(0.5).is_nan());
        for part in times.chunks(700) {
            let mut waits = Waits::default();
            part.iter().for_each(|&time| waits.add(Nanos(time), 3));
            all.merge(&waits);
        }
        times.sort_unstable();
        for rank in (1..=10_000).step_by(99) {
            let (found, exact) =
                (all.quantile((rank as f64 - 0.5) / 1e4) * 1e9, times[rank - 1] as f64);
            assert!((found - exact).abs() <= exact / 64.0, "{found} for {exact}");
        }
        assert_eq!(all.quantile(1.0), Nanos(times[9999]).as_secs_f64());
    }
}
