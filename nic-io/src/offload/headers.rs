//! Finding the transport header, as far as offloads need it.

pub(crate) const ETHERNET: usize = 14;
pub(crate) const TAG: usize = 4;
pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
pub(super) const SCTP: u8 = 132;
pub(super) const IPV6_HEADER: usize = 40;
const ETHER_TYPE: usize = 12;

#[inline]
pub(super) fn get16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

pub(super) fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The length of the Ethernet header with its VLAN tags.
#[inline]
pub(super) fn link_len(frame: &[u8]) -> usize {
    let mut at = ETHER_TYPE;
    while matches!(get16(frame, at), Some(0x8100 | 0x88a8 | 0x9100)) {
        at += TAG;
    }
    at + 2
}

/// Where the headers of an unfragmented IP packet lie in its frame.
#[derive(Clone, Copy, Debug)]
pub(super) struct Headers {
    pub(super) ipv6: bool,
    pub(super) protocol: u8,
    pub(super) network: usize,
    pub(super) transport: usize,
    /// The end of the packet by the IP header, which may be before the padding or past the bytes at hand.
    pub(super) end: usize,
    /// The destination in the pseudo-header: the last stop, if there is a routing header.
    destination: usize,
}

impl Headers {
    #[inline]
    pub(super) fn find(frame: &[u8]) -> Option<Self> {
        let mut network = link_len(frame);
        match get16(frame, network - 2)? {
            0x0800 | 0x86dd => {}
            0x8847 | 0x8848 => loop {
                network += 4;
                if frame.get(network - 2)? & 1 != 0 {
                    break;
                }
            },
            _ => return None,
        }
        match frame.get(network)? >> 4 {
            4 => Self::ipv4(frame, network),
            6 => Self::ipv6(frame, network),
            _ => None,
        }
        .filter(|headers| headers.transport <= frame.len())
    }

    #[inline]
    fn ipv4(frame: &[u8], network: usize) -> Option<Self> {
        let ip: &[u8; 20] = frame[network..].first_chunk()?;
        let (header, fragment) = (usize::from(ip[0] & 15) * 4, get16(ip, 6)? & 0x3fff != 0);
        let (transport, end) = (network + header, network + usize::from(get16(ip, 2)?));
        (header >= 20 && !fragment).then_some(Self {
            ipv6: false,
            protocol: ip[9],
            network,
            transport,
            end,
            destination: network + 16,
        })
    }

    fn ipv6(frame: &[u8], network: usize) -> Option<Self> {
        const HOP_BY_HOP: u8 = 0;
        const ROUTING: u8 = 43;
        const DESTINATION_OPTIONS: u8 = 60;
        let ip: &[u8; IPV6_HEADER] = frame[network..].first_chunk()?;
        let (mut protocol, mut transport, mut destination) =
            (ip[6], network + IPV6_HEADER, network + 24);
        let end = transport + usize::from(get16(ip, 4)?);
        while matches!(protocol, HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS) {
            let &[next, len, kind, stops_left] = frame.get(transport..)?.first_chunk()?;
            // Mobile IPv6 and segment routing both list the last stop first.
            if protocol == ROUTING && matches!(kind, 2 | 4) && stops_left > 0 && len >= 2 {
                destination = transport + 8;
            }
            (protocol, transport) = (next, transport + 8 + 8 * usize::from(len));
        }
        Some(Self { ipv6: true, protocol, network, transport, end, destination })
    }

    /// The source and destination of the pseudo-header.
    #[inline]
    pub(super) fn addresses<'a>(&self, frame: &'a [u8]) -> [&'a [u8]; 2] {
        let (source, len) = if self.ipv6 { (self.network + 8, 16) } else { (self.network + 12, 4) };
        [&frame[source..source + len], &frame[self.destination..self.destination + len]]
    }

    /// Where the transport's checksum is, for those that Linux leaves to hardware.
    #[inline]
    pub(super) fn checksum_field(&self) -> Option<usize> {
        match self.protocol {
            TCP => Some(self.transport + 16),
            UDP => Some(self.transport + 6),
            SCTP => Some(self.transport + 8),
            _ => None,
        }
    }
}
