//! The headers that some schemes put between IP and TCP.

use npemu_dataplane::protocol::{OQ, SHIM, TCP};
use npemu_dataplane::wire::{Shim as Format, mcp, mlcp, oq, rcp, xcp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shim {
    /// With its first entry, if it has any.
    Oq(oq::Header, oq::Data),
    Xcp(xcp::Header),
    Rcp(rcp::Header),
    Mcp(mcp::Header),
    Mlcp(mlcp::Header),
}

impl Shim {
    /// The response that carries the answer in `request` back, with a header of protocol `next` behind it.
    pub(crate) fn oq_response(request: &oq::Header, next: u8) -> Self {
        let header = oq::Header {
            req_probe: None,
            req_ttl: 0,
            data: [oq::UNKNOWN; 2],
            res_probe: request.req_probe,
            res_len: 1,
            res_ttl: request.req_ttl,
            next,
        };
        Self::Oq(header, request.data)
    }

    /// Reads a shim that TCP follows, and gives its length.
    #[inline]
    pub(super) fn parse(protocol: u8, bytes: &[u8]) -> Option<(Self, usize)> {
        fn read<F: Format>(bytes: &[u8], wrap: fn(F) -> Shim) -> Option<(Shim, usize)> {
            F::parse(bytes).map(|header| (wrap(header), F::LEN))
        }
        match (protocol, bytes) {
            (SHIM, [TCP, _, xcp::Header::FORMAT, ..]) => read(bytes, Self::Xcp),
            (SHIM, [TCP, _, rcp::Header::FORMAT, ..]) => read(bytes, Self::Rcp),
            (SHIM, [TCP, _, mcp::Header::FORMAT, ..]) => read(bytes, Self::Mcp),
            (SHIM, [TCP, _, mlcp::Header::FORMAT, ..]) => read(bytes, Self::Mlcp),
            (OQ, _) => {
                let header = oq::Header::parse(bytes).filter(|header| header.next == TCP)?;
                let entry = header.entries(bytes).next().unwrap_or([oq::UNKNOWN; 2]);
                Some((Self::Oq(header, entry), header.total_len()))
            }
            _ => None,
        }
    }

    /// Writes the shim, and gives its protocol number and length.
    #[inline]
    pub(crate) fn write(&self, out: &mut [u8]) -> (u8, usize) {
        fn put<F: Format>(header: &F, out: &mut [u8]) -> (u8, usize) {
            header.write(TCP, out);
            (F::PROTOCOL, F::LEN)
        }
        match self {
            Self::Xcp(header) => put(header, out),
            Self::Rcp(header) => put(header, out),
            Self::Mcp(header) => put(header, out),
            Self::Mlcp(header) => put(header, out),
            Self::Oq(header, entry) => {
                header.write(&[*entry], out);
                (OQ, header.total_len())
            }
        }
    }
}
