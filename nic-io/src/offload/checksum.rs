//! Filling in the checksums that a sender left to hardware that a virtual link does not have.

use super::headers::{Headers, SCTP, get16, put16};

/// The one's complement sum (RFC 1071) of `bytes`, as big-endian words.
#[inline]
pub(super) fn sum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
    let total: u64 = words.iter().map(|&word| u64::from(u32::from_ne_bytes(word))).sum();
    u16::from_be(fold(total + u64::from(u32::from_ne_bytes(last))))
}

#[inline]
fn fold(mut total: u64) -> u16 {
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}

/// What an unfinished checksum field holds.
#[inline]
pub(super) fn pseudo_header_sum(frame: &[u8], headers: &Headers) -> u16 {
    let [source, destination] = headers.addresses(frame).map(sum).map(u64::from);
    fold(
        source
            + destination
            + u64::from(headers.protocol)
            + (headers.end - headers.transport) as u64,
    )
}

/// A checksum that is still to be computed: it covers `start..end` and goes in `field`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unfinished {
    pub(super) start: usize,
    pub(super) field: usize,
    pub(super) end: usize,
}

impl Unfinished {
    /// Tells from a frame's first bytes alone. A good checksum that looks unfinished by chance is
    /// computed again and comes out the same; of bad ones, one in 65,536 is taken for unfinished.
    #[inline]
    pub(super) fn detect(head: &[u8]) -> Option<Self> {
        let headers = Headers::find(head)?;
        let field = headers.checksum_field().filter(|field| field + 2 <= headers.end)?;
        let unfinished = match headers.protocol {
            SCTP => head.get(field..field + 4)? == [0; 4],
            _ => get16(head, field)? == pseudo_header_sum(head, &headers),
        };
        unfinished.then_some(Self { start: headers.transport, field, end: headers.end })
    }

    /// Does what the hardware would have done, and says whether the frame was long enough for that.
    pub(super) fn finish(self, frame: &mut [u8]) -> bool {
        let at = self.field - self.start;
        let Some(covered) =
            frame.get_mut(self.start..self.end).filter(|covered| at + 2 <= covered.len())
        else {
            return false;
        };
        if at == 8 && covered.len() >= 12 {
            // Only SCTP has its field here, and it uses a CRC.
            let crc = crc32c(covered);
            covered[8..12].copy_from_slice(&crc.to_le_bytes());
        } else {
            covered_checksum(covered, at);
        }
        true
    }
}

/// Replaces the pseudo-header sum at `at` by the checksum of `covered`.
pub(super) fn covered_checksum(covered: &mut [u8], at: usize) {
    const UDP_FIELD: usize = 6;
    let checksum = !sum(covered);
    // To UDP, zero means that there is no checksum.
    put16(covered, at, if checksum == 0 && at == UDP_FIELD { 0xffff } else { checksum });
}

/// RFC 9260, appendix A.
pub(super) fn crc32c(bytes: &[u8]) -> u32 {
    const TABLE: [u32; 256] = {
        let (mut table, mut step) = ([0; 256], 0);
        while step < 256 * 8 {
            let crc = if step % 8 == 0 { step as u32 / 8 } else { table[step / 8] };
            table[step / 8] = (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
            step += 1;
        }
        table
    };
    !bytes.iter().fold(!0, |crc: u32, &byte| (crc >> 8) ^ TABLE[usize::from(crc as u8 ^ byte)])
}
