//! How the stream is cut into numbered packets, and where they lie in TCP's wrapping sequence space.

use std::ops::Range;

/// Every packet but the last is full. The last carries the FIN, and may be empty.
#[derive(Debug)]
pub(super) struct Stream {
    /// The sequence number of the SYN.
    pub(super) initial: u32,
    mss: u32,
    bytes: u64,
    packets: u64,
}

impl Stream {
    pub(super) fn new(initial: u32, mss: u32, bytes: Option<u64>) -> Self {
        let bytes = bytes.unwrap_or(u64::MAX).min(u64::MAX / 2);
        Self { initial, mss, bytes, packets: bytes.div_ceil(mss.into()).max(1) }
    }

    pub(super) fn packets(&self) -> u64 {
        self.packets
    }

    /// Makes `packet` the last one, unless the stream ends before it.
    pub(super) fn end_with(&mut self, packet: u64) {
        if packet < self.packets {
            self.packets = packet + 1;
            self.bytes = self.offset(packet);
        }
    }

    /// The bytes before `packet`.
    pub(super) fn offset(&self, packet: u64) -> u64 {
        (packet * u64::from(self.mss)).min(self.bytes)
    }

    pub(super) fn payload_len(&self, packet: u64) -> usize {
        (self.offset(packet + 1) - self.offset(packet)) as usize
    }

    /// The first sequence number of `packet`; past the last packet, the one after the FIN.
    pub(super) fn sequence(&self, packet: u64) -> u32 {
        let fin = u32::from(packet >= self.packets);
        self.initial.wrapping_add(1 + fin).wrapping_add(self.offset(packet) as u32)
    }

    /// The packet that starts at `sequence`, or holds it. `None` if it is outside the `outstanding` packets.
    #[inline]
    pub(super) fn packet_at(&self, sequence: u32, outstanding: &Range<u64>) -> Option<u64> {
        let base = self.sequence(outstanding.start);
        let (ahead, span) =
            (sequence.wrapping_sub(base), self.sequence(outstanding.end).wrapping_sub(base));
        match ahead.cmp(&span) {
            std::cmp::Ordering::Less => {
                Some((outstanding.start + u64::from(ahead / self.mss)).min(outstanding.end - 1))
            }
            std::cmp::Ordering::Equal => Some(outstanding.end),
            std::cmp::Ordering::Greater => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequence_numbers_wrap_and_the_fin_takes_one() {
        let stream = Stream::new(u32::MAX - 1000, 1000, Some(2500));
        assert_eq!(
            [0, 1, 2, 3].map(|packet| stream.sequence(packet)),
            [u32::MAX - 999, 0, 1000, 1501]
        );
        assert_eq!(
            [0, 1500, 1501, 1502].map(|at| stream.packet_at(at, &(0..3))),
            [Some(1), Some(2), Some(3), None]
        );
        assert_eq!(stream.packet_at(u32::MAX - 999, &(1..3)), None);
    }

    #[test]
    fn packets_are_found_beyond_four_gigabytes() {
        let stream = Stream::new(7, 1000, None);
        let outstanding = 10_000_000..10_050_000;
        // 10,020,000,000 + 8 - 2 · 2^32
        assert_eq!(stream.packet_at(1_430_065_416, &outstanding), Some(10_020_000));
    }
}
