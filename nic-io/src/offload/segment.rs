//! Cutting a TSO, GSO or GRO frame into the frames that a wire would have carried.

use super::checksum::{covered_checksum, pseudo_header_sum, sum};
use super::headers::{Headers, IPV6_HEADER, TCP, UDP, get16, put16};

const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const CWR: u8 = 0x80;

/// How much payload goes in each piece.
#[derive(Clone, Copy, Debug)]
pub(super) enum Size {
    /// As the kernel says, for the transport header at this offset.
    Told { payload: usize, transport: usize },
    /// As much as this MTU takes. That suits only TCP, which has no boundaries to keep.
    Mtu(usize),
}

/// An offload frame and the plan for cutting it.
pub(super) struct Train<'a> {
    headers: Headers,
    head: &'a [u8],
    payload: &'a [u8],
    step: usize,
}

impl<'a> Train<'a> {
    /// `None` for what cannot be cut: tunnels, other protocols, IPv6 jumbograms, malformed frames.
    pub(super) fn new(frame: &'a [u8], size: Size) -> Option<Self> {
        let headers = Headers::find(frame)?;
        let transport_len = match (headers.protocol, size) {
            (TCP, _) => Some(usize::from(frame.get(headers.transport + 12)? >> 4) * 4)
                .filter(|&len| len >= 20)?,
            (UDP, Size::Told { .. }) => 8,
            _ => return None,
        };
        // BIG TCP leaves the length at zero, and may add a header that the pieces must not have.
        if headers.ipv6 && headers.end < headers.transport {
            return None;
        }
        let (head, payload) = frame.split_at_checked(headers.transport + transport_len)?;
        let ip_len = head.len() - headers.network;
        let step = match size {
            Size::Told { payload, transport } => {
                Some(payload).filter(|_| transport == headers.transport)?
            }
            Size::Mtu(mtu) => mtu.checked_sub(ip_len)?,
        };
        (step > 0 && ip_len + step <= u16::MAX.into()).then_some(Self {
            headers,
            head,
            payload,
            step,
        })
    }

    pub(super) fn count(&self) -> usize {
        self.payload.len().div_ceil(self.step).max(1)
    }

    /// Builds piece number `index` at the start of `out`, which is as long as the whole frame.
    pub(super) fn piece<'o>(&self, index: usize, out: &'o mut [u8]) -> &'o [u8] {
        let Headers { network, transport, .. } = self.headers;
        let offset = index * self.step;
        let payload = &self.payload[offset..self.payload.len().min(offset + self.step)];
        let end = self.head.len() + payload.len();
        let out = &mut out[..end];
        out[..self.head.len()].copy_from_slice(self.head);
        out[self.head.len()..].copy_from_slice(payload);

        let ip = &mut out[network..transport];
        if self.headers.ipv6 {
            put16(ip, 4, (end - network - IPV6_HEADER) as u16);
        } else {
            put16(ip, 2, (end - network) as u16);
            put16(ip, 4, get16(ip, 4).unwrap_or(0).wrapping_add(index as u16));
            put16(ip, 10, 0);
            put16(ip, 10, !sum(ip));
        }

        let mut headers = self.headers;
        headers.end = end;
        let pseudo = pseudo_header_sum(out, &headers);
        let segment = &mut out[transport..];
        let field = if headers.protocol == TCP {
            let sequence = u32::from_be_bytes([segment[4], segment[5], segment[6], segment[7]]);
            segment[4..8].copy_from_slice(&sequence.wrapping_add(offset as u32).to_be_bytes());
            segment[13] &= !(if index > 0 { CWR } else { 0 }
                | if index + 1 < self.count() { FIN | PSH } else { 0 });
            16
        } else {
            put16(segment, 4, (end - transport) as u16);
            6
        };
        put16(segment, field, pseudo);
        covered_checksum(segment, field);
        out
    }
}
