//! The Internet's headers by name. A field's constant is its offset from the start of its header.

/// IP protocol numbers.
pub mod protocol {
    /// IPv6's hop-by-hop options.
    pub const HOP_BY_HOP: u8 = 0;
    /// ICMP for IPv4.
    pub const ICMP: u8 = 1;
    /// IGMP.
    pub const IGMP: u8 = 2;
    /// TCP.
    pub const TCP: u8 = 6;
    /// UDP.
    pub const UDP: u8 = 17;
    pub(crate) const DCCP: u8 = 33;
    pub(crate) const ROUTING: u8 = 43;
    pub(crate) const FRAGMENT: u8 = 44;
    pub(crate) const AUTHENTICATION: u8 = 51;
    /// ICMP for IPv6.
    pub const ICMPV6: u8 = 58;
    pub(crate) const DESTINATION_OPTIONS: u8 = 60;
    /// SCTP.
    pub const SCTP: u8 = 132;
    pub(crate) const UDP_LITE: u8 = 136;
    /// The OQ header.
    pub const OQ: u8 = 253;
    /// Other feedback headers. Each starts with the next protocol and its own length in bytes.
    pub const SHIM: u8 = 254;
}

/// Ethernet and its tags.
#[expect(missing_docs, reason = "the standard's own names")]
pub mod ethernet {
    pub const DESTINATION: usize = 0;
    pub const SOURCE: usize = 6;
    pub const ETHER_TYPE: usize = 12;
    pub const HEADER_LEN: usize = 14;
    /// Of a VLAN tag or an MPLS label.
    pub const TAG_LEN: usize = 4;

    pub const TYPE_IPV4: u16 = 0x0800;
    pub const TYPE_IPV6: u16 = 0x86dd;
    pub const TYPE_PPPOE: u16 = 0x8864;

    /// 802.1Q, 802.1ad, and the type that double tags had before it.
    #[inline]
    pub fn is_vlan(ether_type: u16) -> bool {
        matches!(ether_type, 0x8100 | 0x88a8 | 0x9100)
    }

    #[inline]
    pub fn is_mpls(ether_type: u16) -> bool {
        matches!(ether_type, 0x8847 | 0x8848)
    }
}

/// IPv4 (RFC 791).
#[expect(missing_docs, reason = "the standard's own names")]
pub mod ipv4 {
    pub const TOS: usize = 1;
    pub const TOTAL_LEN: usize = 2;
    pub const IDENTIFICATION: usize = 4;
    /// The word that holds [`DONT_FRAGMENT`], [`MORE_FRAGMENTS`] and [`FRAGMENT_OFFSET`].
    pub const FLAGS: usize = 6;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: usize = 10;
    pub const SOURCE: usize = 12;
    pub const DESTINATION: usize = 16;
    /// Without options.
    pub const HEADER_LEN: usize = 20;

    /// The first byte of a header without options.
    pub const NO_OPTIONS: u8 = 0x45;
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const MORE_FRAGMENTS: u16 = 0x2000;
    pub const FRAGMENT_OFFSET: u16 = 0x1fff;

    /// The length, with options, of the header that starts with this byte.
    #[inline]
    pub fn header_len(first: u8) -> usize {
        usize::from(first & 15) * 4
    }
}

/// IPv6 (RFC 8200).
#[expect(missing_docs, reason = "the standard's own names")]
pub mod ipv6 {
    pub const PAYLOAD_LEN: usize = 4;
    pub const NEXT_HEADER: usize = 6;
    pub const HOP_LIMIT: usize = 7;
    pub const SOURCE: usize = 8;
    pub const DESTINATION: usize = 24;
    pub const HEADER_LEN: usize = 40;

    /// The length of the options or routing header whose second byte is this.
    #[inline]
    pub(crate) fn extension_len(second: u8) -> usize {
        8 + 8 * usize::from(second)
    }
}

/// TCP (RFC 9293).
#[expect(missing_docs, reason = "the standard's own names")]
pub mod tcp {
    pub const SOURCE_PORT: usize = 0;
    pub const DESTINATION_PORT: usize = 2;
    pub const SEQUENCE: usize = 4;
    pub const ACKNOWLEDGMENT: usize = 8;
    pub const DATA_OFFSET: usize = 12;
    pub const FLAGS: usize = 13;
    pub const WINDOW: usize = 14;
    pub const CHECKSUM: usize = 16;
    /// Without options.
    pub const HEADER_LEN: usize = 20;

    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const PSH: u8 = 0x08;
    pub const ACK: u8 = 0x10;
    pub const ECE: u8 = 0x40;
    pub const CWR: u8 = 0x80;

    /// The length, with options, of the header that has this byte at [`DATA_OFFSET`].
    #[inline]
    pub fn header_len(data_offset: u8) -> usize {
        usize::from(data_offset >> 4) * 4
    }
}

/// UDP (RFC 768). Its ports lie where TCP's do.
#[expect(missing_docs, reason = "the standard's own names")]
pub mod udp {
    pub const LEN: usize = 4;
    pub const CHECKSUM: usize = 6;
    pub const HEADER_LEN: usize = 8;
}

/// The 16-bit field at `at`, if it is stored.
#[inline]
pub fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    bytes.get(at..)?.first_chunk().map(|word| u16::from_be_bytes(*word))
}

/// The 32-bit field at `at`, if it is stored.
#[inline]
pub fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().map(|word| u32::from_be_bytes(*word))
}
