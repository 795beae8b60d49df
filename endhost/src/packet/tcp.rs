//! TCP segments, with the shim and options that the feedback schemes put around them.

use std::net::SocketAddr;

use bitflags::bitflags;
use npemu_dataplane::checksum::{fold, sum};
use npemu_dataplane::protocol::TCP;
use npemu_dataplane::wire::quick_start;

use super::ip::{Datagram, IpFields, IpOption, Route, TTL};
use super::shim::Shim;
use super::{MAX_HEADER, Transmit, be16, be32};

const HEADER: usize = 20;
const MAX_OPTIONS: usize = 40;
const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const EXPERIMENT: u8 = 253;
/// The experiment identifier (RFC 6994) of the feedback option: "np". It is not registered.
const EXPERIMENT_ID: [u8; 2] = *b"np";

/// The largest window that TCP can advertise, which is what both ends do.
pub(crate) const MAX_WINDOW_BYTES: u64 = 0xffff << 14;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Flags: u8 {
        const FIN = 0x01;
        const SYN = 0x02;
        const RST = 0x04;
        const PSH = 0x08;
        const ACK = 0x10;
        const ECE = 0x40;
        const CWR = 0x80;
    }
}

/// What a feedback scheme puts in and behind the IP header.
#[derive(Default)]
pub(crate) struct Marks {
    pub(crate) traffic_class: u8,
    pub(crate) ip_option: Option<IpOption>,
    pub(crate) shim: Option<Shim>,
}

/// TCP options being gathered. Each is padded to whole words.
pub(crate) struct Options {
    bytes: [u8; MAX_OPTIONS],
    len: usize,
}

impl Options {
    pub(crate) const NONE: Self = Self { bytes: [0; MAX_OPTIONS], len: 0 };

    pub(crate) fn handshake(mss: u16, sack: bool) -> Self {
        let mut options = Self::NONE;
        let [high, low] = mss.to_be_bytes();
        options.push([MSS, 4, high, low, NOP, WINDOW_SCALE, 3, 14]);
        if sack {
            options.push([NOP, NOP, SACK_PERMITTED, 2]);
        }
        options
    }

    /// On a SYN the value asks for an echo; on an ACK it is the echo.
    pub(crate) fn feedback(&mut self, value: u32) {
        let [a, b, c, d] = value.to_be_bytes();
        self.push([EXPERIMENT, 8, EXPERIMENT_ID[0], EXPERIMENT_ID[1], a, b, c, d]);
    }

    pub(crate) fn quick_start_response(&mut self, option: [u8; 8]) {
        self.push(option);
    }

    /// Adds at most three blocks, each its first sequence number and the one after its last.
    pub(crate) fn sack(&mut self, blocks: impl Iterator<Item = (u32, u32)>) {
        let start = self.len;
        for (left, right) in blocks {
            if self.len == start {
                self.push([NOP, NOP, SACK, 2]);
            }
            self.push((u64::from(left) << 32 | u64::from(right)).to_be_bytes());
            self.bytes[start + 3] += 8;
        }
    }

    fn push<const N: usize>(&mut self, option: [u8; N]) {
        self.bytes[self.len..self.len + N].copy_from_slice(&option);
        self.len += N;
    }
}

/// The fields of a TCP header that change from segment to segment.
pub(crate) struct TcpFields<'a> {
    pub(crate) sequence: u32,
    pub(crate) acknowledgement: u32,
    pub(crate) flags: Flags,
    pub(crate) options: &'a Options,
    pub(crate) payload_len: usize,
}

/// One direction of a connection.
#[derive(Debug)]
pub(crate) struct Writer {
    route: Route,
    /// The source port, then the destination port.
    ports: u32,
}

impl Writer {
    pub(crate) fn new(source: SocketAddr, destination: SocketAddr, first_id: u16) -> Option<Self> {
        let route = Route::new(source.ip(), destination.ip(), first_id)?;
        Some(Self { route, ports: u32::from(source.port()) << 16 | u32::from(destination.port()) })
    }

    pub(crate) fn reply_to(segment: &Segment<'_>, first_id: u16) -> Self {
        Self { route: Route::reply_to(&segment.ip, first_id), ports: segment.ports.rotate_left(16) }
    }

    pub(crate) fn is_v6(&self) -> bool {
        self.route.is_v6()
    }

    /// Whether `segment` is between the same two ports, the other way.
    pub(crate) fn is_answered_by(&self, segment: &Segment<'_>) -> bool {
        segment.ports.rotate_left(16) == self.ports
    }

    /// The bytes of header in front of the payload of a segment without options.
    pub(crate) fn overhead(&self, shim_len: usize) -> usize {
        self.route.header_len(false) + shim_len + HEADER
    }

    /// Writes the headers. The checksum is right for a payload of zeros.
    #[inline]
    pub(crate) fn write(
        &mut self,
        marks: &Marks,
        fields: &TcpFields<'_>,
        out: &mut [u8; MAX_HEADER],
    ) -> Transmit {
        let shim_at = self.route.header_len(marks.ip_option.is_some());
        let (protocol, shim_len) =
            marks.shim.as_ref().map_or((TCP, 0), |shim| shim.write(&mut out[shim_at..]));
        let header_len = HEADER + fields.options.len;
        let tcp_len = header_len + fields.payload_len;
        let ip = IpFields {
            traffic_class: marks.traffic_class,
            ttl: TTL,
            protocol,
            option: marks.ip_option,
            payload_len: shim_len + tcp_len,
        };
        self.route.write(&ip, out);

        let tcp_at = shim_at + shim_len;
        let control = (header_len as u32 / 4) << 28 | u32::from(fields.flags.bits()) << 16 | 0xffff;
        let mut total = self.route.address_sum() + u64::from(TCP) + tcp_len as u64;
        let words = [self.ports, fields.sequence, fields.acknowledgement, control];
        for (word, place) in words.into_iter().zip(out[tcp_at..tcp_at + 16].chunks_exact_mut(4)) {
            place.copy_from_slice(&word.to_be_bytes());
            total += u64::from(word);
        }
        if fields.options.len > 0 {
            let options = &fields.options.bytes[..fields.options.len];
            out[tcp_at + HEADER..tcp_at + header_len].copy_from_slice(options);
            total += sum(options);
        }
        out[tcp_at + 16..tcp_at + HEADER]
            .copy_from_slice(&(u32::from(!fold(total)) << 16).to_be_bytes());
        Transmit {
            stored_len: tcp_at + header_len,
            wire_len: tcp_at + tcp_len,
            stream_offset: 0,
            checksum_at: tcp_at + 16,
        }
    }
}

/// A received TCP segment, whose payload need not be stored.
pub(crate) struct Segment<'a> {
    pub(crate) ip: Datagram<'a>,
    pub(crate) shim: Option<Shim>,
    ports: u32,
    pub(crate) sequence: u32,
    pub(crate) acknowledgement: u32,
    pub(crate) flags: Flags,
    options: &'a [u8],
    tcp_at: usize,
    /// Where the payload starts in the packet.
    pub(crate) payload_at: usize,
}

impl<'a> Segment<'a> {
    /// Reads the headers without checking any checksum.
    #[inline]
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let ip = Datagram::parse(bytes)?;
        let (shim, tcp_at) = match ip.protocol {
            TCP => (None, ip.payload_at),
            protocol => Shim::parse(protocol, ip.payload())
                .map(|(shim, len)| (Some(shim), ip.payload_at + len))?,
        };
        let header = ip.bytes.get(tcp_at..)?.first_chunk::<HEADER>()?;
        let payload_at = tcp_at + 4 * usize::from(header[12] >> 4);
        Some(Self {
            shim,
            ports: be32(header, 0),
            sequence: be32(header, 4),
            acknowledgement: be32(header, 8),
            flags: Flags::from_bits_truncate(header[13]),
            options: ip.bytes.get(tcp_at + HEADER..payload_at)?,
            tcp_at,
            payload_at,
            ip,
        })
    }

    /// Whether the packet is as long as it says and its checksums hold, as far as the stored bytes can tell.
    #[inline]
    pub(crate) fn is_intact(&self, wire_len: usize) -> bool {
        if self.ip.bytes.len() < self.ip.len {
            return self.ip.len <= wire_len;
        }
        let tcp = &self.ip.bytes[self.tcp_at..];
        let total = self.ip.address_sum() + u64::from(TCP) + tcp.len() as u64 + sum(tcp);
        fold(total) == 0xffff && self.ip.header_is_intact()
    }

    pub(crate) fn payload_len(&self) -> usize {
        self.ip.len - self.payload_at
    }

    /// The source and the destination.
    pub(crate) fn ends(&self) -> (SocketAddr, SocketAddr) {
        let (source, destination) = self.ip.addresses();
        (
            SocketAddr::new(source, (self.ports >> 16) as u16),
            SocketAddr::new(destination, self.ports as u16),
        )
    }

    pub(crate) fn mss(&self) -> Option<u16> {
        self.option(MSS).filter(|option| option.len() == 4).map(|option| be16(option, 2))
    }

    pub(crate) fn permits_sack(&self) -> bool {
        self.option(SACK_PERMITTED).is_some()
    }

    pub(crate) fn sack_blocks(&self) -> impl Iterator<Item = (u32, u32)> {
        let blocks = self.option(SACK).map_or(&[][..], |option| &option[2..]);
        blocks.chunks_exact(8).map(|block| (be32(block, 0), be32(block, 4)))
    }

    pub(crate) fn feedback(&self) -> Option<u32> {
        self.option(EXPERIMENT)?[2..]
            .strip_prefix(&EXPERIMENT_ID)?
            .try_into()
            .ok()
            .map(u32::from_be_bytes)
    }

    pub(crate) fn quick_start_response(&self) -> Option<[u8; 8]> {
        self.option(quick_start::TCP_OPTION)?.try_into().ok()
    }

    /// The first option of this kind, with its kind and length bytes.
    #[inline]
    fn option(&self, kind: u8) -> Option<&'a [u8]> {
        let mut rest = self.options;
        loop {
            rest = match *rest {
                [NOP, ..] => &rest[1..],
                [found, len @ 2..=255, ..] if found == kind => return rest.get(..usize::from(len)),
                [2..=255, len @ 2..=255, ..] => rest.get(usize::from(len)..)?,
                _ => return None,
            };
        }
    }
}
