//! MCP's four bits (Podlesny and Gorinsky 2006, IV-I). The paper gives them no place, so they have a shim.

use super::{Shim, open, put};

/// Where the bits are in the shim.
pub(crate) const BITS_AT: usize = 3;
const FAIRING: u8 = 4;
const THIS_PATH: u8 = 8;

/// The utilisation of the busiest link so far (figure 2). Senders write `Low`; routers only raise it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Utilisation {
    /// `00`: below 48 %.
    #[default]
    Low = 0,
    /// `01`: from 48 % to below 88 %.
    Medium = 1,
    /// `10`: from 88 % to below 98 %.
    High = 2,
    /// `11`: 98 % or more.
    Overload = 3,
}

/// The shim on MCP's data packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// The utilisation code.
    pub utilisation: Utilisation,
    /// Some flow on this path wants the fairing mode.
    pub fairing: bool,
    /// That flow is this one. Routers never change it.
    pub this_path: bool,
}

impl Header {
    /// From the low four bits of `bits`.
    #[inline]
    pub fn from_bits(bits: u8) -> Self {
        use Utilisation::{High, Low, Medium, Overload};
        Self {
            utilisation: match bits & 3 {
                0 => Low,
                1 => Medium,
                2 => High,
                _ => Overload,
            },
            fairing: bits & FAIRING != 0,
            this_path: bits & THIS_PATH != 0,
        }
    }

    /// The four bits, as in the shim's last byte.
    #[inline]
    pub fn bits(self) -> u8 {
        self.utilisation as u8
            | (u8::from(self.fairing) * FAIRING)
            | (u8::from(self.this_path) * THIS_PATH)
    }
}

impl Shim for Header {
    const FORMAT: u8 = 3;
    const LEN: usize = 4;

    #[inline]
    fn parse(bytes: &[u8]) -> Option<Self> {
        open::<{ Self::LEN }>(bytes, Self::FORMAT).map(|shim| Self::from_bits(shim[BITS_AT]))
    }

    #[inline]
    fn write(&self, next: u8, out: &mut [u8]) {
        put::<Self>(out, next, self.bits(), &[]);
    }
}
