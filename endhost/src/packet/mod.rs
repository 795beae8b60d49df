//! The packets that senders and receivers exchange: IP, perhaps a shim, TCP.

pub(crate) mod ip;
pub(crate) mod shim;
pub(crate) mod tcp;

use std::net::SocketAddr;

use npemu_dataplane::checksum::{fold, sum};

use tcp::{Flags, Segment};

/// Room for the longest headers that a sender or receiver writes.
pub const MAX_HEADER: usize = 128;

/// An IP packet whose headers were written to the caller's buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The bytes written: all headers and no payload.
    pub stored_len: usize,
    /// The length of the IP packet, payload included.
    pub wire_len: usize,
    /// Where in the stream the payload starts.
    pub stream_offset: u64,
    checksum_at: usize,
}

impl Transmit {
    /// Corrects the checksum once the caller has put the payload behind the headers.
    /// A payload of zeros, stored or not, needs no correction.
    ///
    /// # Panics
    /// If `packet` is shorter than `wire_len`.
    pub fn seal(&self, packet: &mut [u8]) {
        let total = u64::from(!be16(packet, self.checksum_at))
            + sum(&packet[self.stored_len..self.wire_len]);
        packet[self.checksum_at..][..2].copy_from_slice(&(!fold(total)).to_be_bytes());
    }
}

/// Which connection a packet belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// Where the packet comes from.
    pub source: SocketAddr,
    /// Where it is going.
    pub destination: SocketAddr,
    /// Whether it asks for a new connection.
    pub opens: bool,
    /// Whether it is a reset, which senders and receivers never send and do not heed.
    pub resets: bool,
}

impl Identity {
    /// Reads the headers of an IP packet, looking through any shim.
    pub fn of(packet: &[u8]) -> Option<Self> {
        let segment = Segment::parse(packet)?;
        let (source, destination) = segment.ends();
        Some(Self {
            source,
            destination,
            opens: segment.flags & (Flags::SYN | Flags::ACK) == Flags::SYN,
            resets: segment.flags.contains(Flags::RST),
        })
    }
}

#[inline]
pub(crate) fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
pub(crate) fn be32(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}
