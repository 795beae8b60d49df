//! The names of the protocols, and what each asks of routers.

use std::fmt;
use std::str::FromStr;

use crate::Error;

/// A congestion control protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// TCP NewReno (RFC 6582).
    NewReno,
    /// TCP with selective acknowledgements (RFC 6675).
    Sack,
    /// CUBIC (RFC 9438).
    Cubic,
    /// NewReno with Limited Slow-Start (RFC 3742).
    Lss,
    /// Limited Slow-Start with thresholds learnt through OQ (Nakauchi and Kobayashi).
    Elss,
    /// SACK with Quick-Start (RFC 4782).
    QuickStart,
    /// Binary Marking Congestion Control (Qazi, Znati and Andrew 2009).
    Bmcc,
    /// The Multimodal Control Protocol (Podlesny and Gorinsky 2006).
    Mcp,
    /// The Variable-structure Congestion control Protocol (Xia et al. 2005).
    Vcp,
    /// The Multi-Level feedback Congestion control Protocol (Qazi and Znati 2008).
    Mlcp,
    /// The eXplicit Control Protocol (Katabi, Handley and Rohrs 2002).
    Xcp,
    /// The Rate Control Protocol (Dukkipati et al. 2005).
    Rcp,
    /// Queue Independent RCP (Jain and Loguinov 2007).
    QiRcp,
    /// Proportional Integral Queue Independent RCP (Jain and Loguinov 2007).
    PiqiRcp,
}

impl Protocol {
    /// Every protocol.
    pub const ALL: &[Self] = &[
        Self::NewReno,
        Self::Sack,
        Self::Cubic,
        Self::Lss,
        Self::Elss,
        Self::QuickStart,
        Self::Bmcc,
        Self::Mcp,
        Self::Vcp,
        Self::Mlcp,
        Self::Xcp,
        Self::Rcp,
        Self::QiRcp,
        Self::PiqiRcp,
    ];

    /// The name on the command line and in scenarios.
    pub fn name(self) -> &'static str {
        match self {
            Self::NewReno => "newreno",
            Self::Sack => "sack",
            Self::Cubic => "cubic",
            Self::Lss => "lss",
            Self::Elss => "elss",
            Self::QuickStart => "quick-start",
            Self::Bmcc => "bmcc",
            Self::Mcp => "mcp",
            Self::Vcp => "vcp",
            Self::Mlcp => "mlcp",
            Self::Xcp => "xcp",
            Self::Rcp => "rcp",
            Self::QiRcp => "qi-rcp",
            Self::PiqiRcp => "piqi-rcp",
        }
    }

    /// The feedback scheme that the bottleneck should run for this protocol, if any.
    pub fn hook(self) -> Option<&'static str> {
        match self {
            Self::NewReno | Self::Sack | Self::Cubic | Self::Lss => None,
            Self::Elss => Some("oq"),
            _ => Some(self.name()),
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Protocol {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found =
            Self::ALL.iter().copied().find(|protocol| protocol.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| Error::UnknownProtocol(name.to_owned()))
    }
}
