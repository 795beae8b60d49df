//! IPv4 and IPv6 headers, written and read at fixed offsets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use npemu_dataplane::checksum::{fold, sum};

use super::be16;

const V4_HEADER: usize = 20;
const V6_HEADER: usize = 40;
const HOP_BY_HOP: u8 = 0;
/// The TTL or hop limit that packets start with.
pub(crate) const TTL: u8 = 64;

/// An IPv4 option or IPv6 hop-by-hop option of eight bytes, type and length included.
pub(crate) type IpOption = [u8; 8];

/// The two addresses of the packets that one host sends to another, as they stand in the header.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    addresses: [u8; 32],
    v6: bool,
    address_sum: u64,
    id: u16,
}

/// The fields of an IP header that change from packet to packet.
pub(crate) struct IpFields {
    pub(crate) traffic_class: u8,
    pub(crate) ttl: u8,
    pub(crate) protocol: u8,
    pub(crate) option: Option<IpOption>,
    pub(crate) payload_len: usize,
}

impl Route {
    /// `None` if the addresses are of different families.
    pub(crate) fn new(source: IpAddr, destination: IpAddr, first_id: u16) -> Option<Self> {
        match (source, destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                Some(Self::between(&from.octets(), &to.octets(), first_id))
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                Some(Self::between(&from.octets(), &to.octets(), first_id))
            }
            _ => None,
        }
    }

    /// The way back to the sender of `datagram`.
    pub(crate) fn reply_to(datagram: &Datagram<'_>, first_id: u16) -> Self {
        let (source, destination) = datagram.address_bytes();
        Self::between(destination, source, first_id)
    }

    fn between(source: &[u8], destination: &[u8], id: u16) -> Self {
        let mut addresses = [0; 32];
        addresses[..source.len()].copy_from_slice(source);
        addresses[source.len()..2 * source.len()].copy_from_slice(destination);
        Self { addresses, v6: source.len() == 16, address_sum: sum(&addresses), id }
    }

    pub(crate) fn is_v6(&self) -> bool {
        self.v6
    }

    pub(crate) fn address_sum(&self) -> u64 {
        self.address_sum
    }

    pub(crate) fn header_len(&self, with_option: bool) -> usize {
        match (self.v6, with_option) {
            (false, false) => V4_HEADER,
            (false, true) => V4_HEADER + 8,
            (true, false) => V6_HEADER,
            (true, true) => V6_HEADER + 16,
        }
    }

    /// Writes a header of `header_len` bytes at the start of `out`.
    #[inline]
    pub(crate) fn write(&mut self, fields: &IpFields, out: &mut [u8]) {
        let len = self.header_len(fields.option.is_some());
        if self.v6 {
            let first_word = 6 << 28 | u32::from(fields.traffic_class) << 20;
            out[0..4].copy_from_slice(&first_word.to_be_bytes());
            out[4..6]
                .copy_from_slice(&((len - V6_HEADER + fields.payload_len) as u16).to_be_bytes());
            out[6..8].copy_from_slice(&[fields.protocol, fields.ttl]);
            out[8..40].copy_from_slice(&self.addresses);
            if let Some(option) = fields.option {
                // Two bytes of padding put the option on the four-byte boundary that its last word needs.
                out[6] = HOP_BY_HOP;
                out[40..44].copy_from_slice(&[fields.protocol, 1, 1, 0]);
                out[44..52].copy_from_slice(&option);
                out[52..56].copy_from_slice(&[1, 2, 0, 0]);
            }
        } else {
            const DONT_FRAGMENT: u8 = 0x40;
            self.id = self.id.wrapping_add(1);
            let [len_high, len_low] = ((len + fields.payload_len) as u16).to_be_bytes();
            let [id_high, id_low] = self.id.to_be_bytes();
            let version = 0x40 | (len / 4) as u8;
            out[0..8].copy_from_slice(&[
                version,
                fields.traffic_class,
                len_high,
                len_low,
                id_high,
                id_low,
                DONT_FRAGMENT,
                0,
            ]);
            out[8..12].copy_from_slice(&[fields.ttl, fields.protocol, 0, 0]);
            out[12..20].copy_from_slice(&self.addresses[..8]);
            let mut total = sum(&out[..12]) + self.address_sum;
            if let Some(option) = fields.option {
                out[20..28].copy_from_slice(&option);
                total += sum(&option);
            }
            out[10..12].copy_from_slice(&(!fold(total)).to_be_bytes());
        }
    }
}

/// A received IP packet, of which only the start may be stored.
pub(crate) struct Datagram<'a> {
    /// The stored bytes, without any padding of the link layer.
    pub(crate) bytes: &'a [u8],
    /// The length that the header states.
    pub(crate) len: usize,
    /// Where the payload starts, after any options.
    pub(crate) payload_at: usize,
    pub(crate) protocol: u8,
    pub(crate) traffic_class: u8,
    pub(crate) v6: bool,
}

impl<'a> Datagram<'a> {
    /// `None` for anything but a whole header of an unfragmented packet.
    #[inline]
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let fixed = bytes.first_chunk::<V4_HEADER>()?;
        let v6 = fixed[0] >> 4 == 6;
        let (len, payload_at, protocol, traffic_class) = if v6 {
            let (protocol, payload_at) = match fixed[6] {
                HOP_BY_HOP => (
                    *bytes.get(V6_HEADER)?,
                    V6_HEADER + 8 + 8 * usize::from(*bytes.get(V6_HEADER + 1)?),
                ),
                protocol => (protocol, V6_HEADER),
            };
            (
                V6_HEADER + usize::from(be16(fixed, 4)),
                payload_at,
                protocol,
                (be16(fixed, 0) >> 4) as u8,
            )
        } else if (0x45..=0x4f).contains(&fixed[0]) && be16(fixed, 6) & 0x3fff == 0 {
            (usize::from(be16(fixed, 2)), 4 * usize::from(fixed[0] & 0x0f), fixed[9], fixed[1])
        } else {
            return None;
        };
        let bytes = &bytes[..len.min(bytes.len())];
        (payload_at <= bytes.len()).then_some(Self {
            bytes,
            len,
            payload_at,
            protocol,
            traffic_class,
            v6,
        })
    }

    pub(crate) fn payload(&self) -> &'a [u8] {
        &self.bytes[self.payload_at..]
    }

    pub(crate) fn ttl(&self) -> u8 {
        self.bytes[if self.v6 { 7 } else { 8 }]
    }

    /// IPv4's identification; 0 for IPv6.
    pub(crate) fn identification(&self) -> u16 {
        if self.v6 { 0 } else { be16(self.bytes, 4) }
    }

    /// The source and the destination.
    pub(crate) fn addresses(&self) -> (IpAddr, IpAddr) {
        let address = |bytes: &[u8]| match <[u8; 16]>::try_from(bytes) {
            Ok(octets) => IpAddr::V6(Ipv6Addr::from(octets)),
            Err(_) => IpAddr::V4(Ipv4Addr::new(bytes[0], bytes[1], bytes[2], bytes[3])),
        };
        let (source, destination) = self.address_bytes();
        (address(source), address(destination))
    }

    pub(crate) fn address_sum(&self) -> u64 {
        if self.v6 { sum(&self.bytes[8..40]) } else { sum(&self.bytes[12..20]) }
    }

    pub(crate) fn header_is_intact(&self) -> bool {
        self.v6 || fold(sum(&self.bytes[..self.payload_at])) == 0xffff
    }

    /// The first eight-byte option of type `kind`.
    pub(crate) fn option(&self, kind: u8) -> Option<IpOption> {
        let mut options =
            self.bytes.get(if self.v6 { V6_HEADER + 2 } else { V4_HEADER }..self.payload_at)?;
        loop {
            let len = match (self.v6, *options.first()?) {
                (false, 0) => return None,
                (false, 1) | (true, 0) => 1,
                (false, _) => usize::from(*options.get(1)?).max(2),
                (true, _) => usize::from(*options.get(1)?) + 2,
            };
            if options[0] == kind && len == size_of::<IpOption>() {
                return options.first_chunk().copied();
            }
            options = options.get(len..)?;
        }
    }

    fn address_bytes(&self) -> (&'a [u8], &'a [u8]) {
        if self.v6 { self.bytes[8..40].split_at(16) } else { self.bytes[12..20].split_at(4) }
    }
}
