//! What sends a group's packets: one of npemu's protocols, cross traffic, the kernel or a program.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

use npemu_config::{Node, Result, Table};
use npemu_dataplane::units::{BitRate, Nanos};
use npemu_dataplane::wire::{ipv4, udp};
use npemu_dataplane::{Params, Rng, Schemes};
use npemu_endhost::{Connection, Protocols, Sender, Settings};

use super::flows::{SHAPES, pareto, rate_or_share};
use super::spread::MAX_TIME;
use crate::live::Stack;

const LINUX: &str = "linux:";
/// The congestion controls that come with Linux, where one of npemu's own does not have the name.
const ONLY_IN_LINUX: [&str; 15] = [
    "bbr",
    "bic",
    "cdg",
    "highspeed",
    "htcp",
    "hybla",
    "illinois",
    "lp",
    "nv",
    "reno",
    "scalable",
    "vegas",
    "veno",
    "westwood",
    "yeah",
];
const CONSTANT: &str = "constant";
const POISSON: &str = "poisson";
const ON_OFF: &str = "on-off";
pub(super) const CROSS: [&str; 3] = [CONSTANT, POISSON, ON_OFF];
pub(crate) const PROGRAM: &str = "command";

pub(crate) const UDP_HEADERS: u32 = (ipv4::HEADER_LEN + udp::HEADER_LEN) as u32;
const RATES: RangeInclusive<BitRate> = BitRate(1000)..=BitRate(1_000_000_000_000);
const PERIODS: RangeInclusive<Nanos> = Nanos::from_micros(100)..=MAX_TIME;

#[derive(Clone, Debug)]
pub(crate) enum Traffic {
    Own(Settings),
    Cross(Cross),
    Real(Stack),
}

/// UDP that takes no notice of what becomes of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cross {
    /// Of one flow while it is on, counting IP headers.
    pub(crate) rate: BitRate,
    pub(crate) pattern: Pattern,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Pattern {
    Constant,
    Poisson,
    OnOff { on: Period, off: Period },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Period {
    Fixed(Nanos),
    Exponential { mean: Nanos },
    Pareto { mean: Nanos, shape: f64 },
}

impl Period {
    fn read(node: &Node) -> Result<Self> {
        let Some(table) = node.as_table() else { return node.within(PERIODS).map(Self::Fixed) };
        table.only(&["mean", "shape"])?;
        let mean = table.require("mean", "\"500ms\"")?.within(PERIODS)?;
        let shape = table.within("shape", SHAPES)?;
        Ok(shape.map_or(Self::Exponential { mean }, |shape| Self::Pareto { mean, shape }))
    }

    pub(crate) fn draw(self, rng: &mut Rng) -> Nanos {
        match self {
            Self::Fixed(time) => time,
            Self::Exponential { mean } => Nanos((mean.0 as f64 * rng.exponential()) as u64),
            Self::Pareto { mean, shape } => Nanos(pareto(mean.0, shape, rng)),
        }
    }
}

impl Traffic {
    /// `slowest` is the least rate on the group's path.
    pub(crate) fn read(table: &Table, slowest: Option<BitRate>, schemes: &Schemes) -> Result<Self> {
        if table.node("command").is_some() || table.node("server").is_some() {
            return program(table);
        }
        let node = table.require("protocol", "\"sack\"")?;
        let given = table.tables("params", 1)?.pop();
        if let Some(algorithm) = node.read::<String>()?.strip_prefix(LINUX) {
            return linux(table, algorithm, given);
        }
        let own = schemes.protocol_names().into_iter().map(|name| (name, (name, true)));
        let cross = CROSS.map(|name| (name, (name, false)));
        let (name, is_own) = node.choice(&own.chain(cross).collect::<Vec<_>>()).map_err(|error| {
            let word = node.read::<String>().unwrap_or_default().to_lowercase();
            if !ONLY_IN_LINUX.contains(&word.as_str()) {
                return error;
            }
            let fix = format!("run Linux's own in real time, with `npemu live --protocol {LINUX}{word}`; or else {}", error.fix());
            node.error(format!("npemu has no model of `{word}`"), fix)
        })?;
        if !is_own {
            return Cross::read(table, name, given, slowest).map(Self::Cross);
        }
        let params = given.map_or(Ok(Params::default()), |params| params.params(&[]))?;
        let settings = schemes.configure_protocol(name, params);
        settings.map(Self::Own).map_err(|error| given.unwrap_or(table).blame(error))
    }

    /// The `protocol` of the results.
    pub(crate) fn name(&self) -> String {
        match self {
            Self::Own(settings) => settings.name().to_owned(),
            Self::Cross(Cross { pattern: Pattern::Constant, .. }) => CONSTANT.to_owned(),
            Self::Cross(Cross { pattern: Pattern::Poisson, .. }) => POISSON.to_owned(),
            Self::Cross(Cross { pattern: Pattern::OnOff { .. }, .. }) => ON_OFF.to_owned(),
            Self::Real(Stack::Linux { algorithm, .. }) => format!("{LINUX}{algorithm}"),
            Self::Real(Stack::Program { .. }) => PROGRAM.to_owned(),
        }
    }

    /// The feedback scheme that the bottleneck should run, if any.
    pub(crate) fn hook(&self) -> Option<&'static str> {
        if let Self::Own(settings) = self { settings.hook() } else { None }
    }

    /// Whether it adapts to the path, and so can be fair or unfair.
    pub(crate) fn reacts(&self) -> bool {
        !matches!(self, Self::Cross(_))
    }

    /// The default `packet_size`, and those that can be given.
    pub(crate) fn packet_sizes(&self) -> (u32, RangeInclusive<u32>) {
        match self {
            Self::Own(_) => (1000, 1..=u16::MAX.into()),
            Self::Cross(_) => (1000, UDP_HEADERS..=u16::MAX.into()),
            // The bounds of TCP_MAXSEG, with the headers.
            Self::Real(Stack::Linux { .. }) => (1000, 128..=32_807),
            // IPv6 needs the lower one.
            Self::Real(Stack::Program { .. }) => (1500, 1280..=u16::MAX.into()),
        }
    }

    /// Refuses packets that leave one of npemu's protocols no room for payload.
    pub(crate) fn check_packet_size(&self, table: &Table, size: u32) -> Result<()> {
        let Self::Own(settings) = self else { return Ok(()) };
        let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        Sender::new(settings, Connection::new(nowhere, nowhere, size as usize))
            .map(drop)
            .map_err(|error| table.error("packet_size", error.to_string(), "use larger packets"))
    }
}

impl Cross {
    fn read(
        table: &Table,
        name: &str,
        params: Option<&Table>,
        slowest: Option<BitRate>,
    ) -> Result<Self> {
        refuse(table, &["size", "load", "ack_delay"], "cross traffic")?;
        let params = params.ok_or_else(|| {
            let fix = "add params = { rate = \"1mbit\" }";
            table.error("protocol", "cross traffic needs a rate", fix)
        })?;
        params.only(if name == ON_OFF { &["rate", "on", "off"] } else { &["rate"] })?;
        let node = params.require("rate", "\"1mbit\"")?;
        let rate = rate_or_share(node, slowest)?;
        if !RATES.contains(&rate) {
            let fix = format!("use {} to {}", RATES.start(), RATES.end());
            return Err(node.error(format!("cross traffic cannot run at {rate}"), fix));
        }
        let period = |key| Period::read(params.require(key, "\"500ms\"")?);
        let pattern = match name {
            CONSTANT => Pattern::Constant,
            POISSON => Pattern::Poisson,
            _ => Pattern::OnOff { on: period("on")?, off: period("off")? },
        };
        Ok(Self { rate, pattern })
    }
}

fn linux(table: &Table, algorithm: &str, params: Option<&Table>) -> Result<Traffic> {
    // The kernel cuts a longer name short.
    let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    if !(1..16).contains(&algorithm.len()) || !algorithm.chars().all(is_name) {
        let problem = format!("`{algorithm}` cannot be a congestion control of Linux");
        return Err(table.error("protocol", problem, "write one like linux:cubic"));
    }
    refuse(table, &["ack_delay"], "the kernel's TCP")?;
    params.iter().try_for_each(|params| params.only(&["ecn"]))?;
    let ecn = params.map_or(Ok(None), |params| params.get("ecn"))?.unwrap_or(false);
    Ok(Traffic::Real(Stack::Linux { algorithm: algorithm.to_owned(), ecn }))
}

fn program(table: &Table) -> Result<Traffic> {
    refuse(table, &["protocol", "params", "size", "load", "ack_delay"], "a flow with a `command`")?;
    let script = |node: &Node| match node.read::<String>()? {
        text if text.trim().is_empty() || text.contains('\0') => {
            Err(node.error("this is no command", "write it as for `sh -c`"))
        }
        text => Ok(text),
    };
    Ok(Traffic::Real(Stack::Program {
        command: script(table.require("command", "\"iperf3 -c $NPEMU_PEER\"")?)?,
        server: table.node("server").map(script).transpose()?,
    }))
}

/// A key that would change nothing is a mistake.
fn refuse(table: &Table, keys: &[&str], what: &str) -> Result<()> {
    keys.iter().find(|key| table.node(key).is_some()).map_or(Ok(()), |key| {
        Err(table.error(key, format!("{what} has no `{key}`"), "leave it out"))
    })
}
