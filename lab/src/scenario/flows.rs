//! `[[flow]]`: a group of flows that share a protocol and a path.

use std::ops::RangeInclusive;

use npemu_config::{Node, Result, Table};
use npemu_dataplane::settings::{Cloud, Path};
use npemu_dataplane::units::{BitRate, ByteSize, Nanos, Probability};
use npemu_dataplane::{Direction, Rng, Schemes};
use npemu_endhost::Receiver;

use super::names::identifier;
use super::paths;
use super::spread::{MAX_TIME, Spread};
use super::traffic::Traffic;
use crate::live::Stack;

pub(crate) const KEYS: &[&str] = &[
    "name",
    "protocol",
    "params",
    "command",
    "server",
    "count",
    "load",
    "size",
    "clouds",
    "direction",
    "rtt",
    "packet_size",
    "ack_delay",
    "start",
    "stop",
    "traced",
];

const MAX_FLOWS: u32 = 1_000_000;
const MAX_CLOUDS: usize = 60;
const MAX_SIZE: ByteSize = ByteSize(1_000_000_000_000_000);
/// Arrivals any closer would be lost in the clock's steps.
const MIN_GAP: Nanos = Nanos(100);
/// Of a Pareto distribution, which has no mean from 1 down.
pub(super) const SHAPES: RangeInclusive<f64> = 1.01..=100.0;

#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub(crate) name: String,
    pub(crate) settings: Traffic,
    /// The clouds that data crosses, in order.
    pub(crate) path: Vec<usize>,
    pub(crate) direction: Direction,
    pub(crate) arrivals: Arrivals,
    /// `None` for flows that always have data.
    pub(crate) size: Option<Size>,
    /// The round trip through the clouds alone.
    pub(crate) cloud_rtt: Nanos,
    pub(crate) rtt: Spread<Nanos>,
    pub(crate) packet_size: Spread<u32>,
    /// How long a receiver waits for a second packet to acknowledge.
    pub(crate) ack_delay: Nanos,
    pub(crate) start: Spread<Nanos>,
    pub(crate) stop: Spread<Nanos>,
    /// How many of the flows have a time series of their own.
    pub(crate) traced: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Arrivals {
    Fixed { count: u32 },
    Poisson { mean_gap: Nanos },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    mean: ByteSize,
    /// Of a Pareto distribution; `None` if all sizes are equal.
    shape: Option<f64>,
}

impl Size {
    fn read(node: &Node) -> Result<Self> {
        let range = ByteSize(1)..=MAX_SIZE;
        let Some(table) = node.as_table() else {
            return Ok(Self { mean: node.within(range)?, shape: None });
        };
        table.only(&["mean", "shape"])?;
        let mean = table.require("mean", "\"30kB\"")?.within(range)?;
        Ok(Self { mean, shape: Some(table.require("shape", "1.4")?.within(SHAPES)?) })
    }

    pub(crate) fn draw(self, rng: &mut Rng) -> u64 {
        let Some(shape) = self.shape else { return self.mean.0 };
        pareto(self.mean.0, shape, rng).clamp(1, MAX_SIZE.0)
    }
}

pub(super) fn pareto(mean: u64, shape: f64, rng: &mut Rng) -> u64 {
    let least = mean as f64 * (shape - 1.0) / shape;
    (least * libm::pow(rng.uniform(), -1.0 / shape)).round() as u64
}

impl Group {
    pub(crate) fn read(
        table: &Table,
        index: usize,
        clouds: &[Cloud],
        paths: &[Path],
        schemes: &Schemes,
    ) -> Result<Self> {
        table.only(KEYS)?;
        let name = table.node("name").map_or(Ok(format!("flow{index}")), identifier)?;
        let directions = Direction::BOTH.map(|direction| (direction.name(), direction));
        let direction = table.choice("direction", &directions)?.unwrap_or(Direction::AToB);
        let path = path(table, index, clouds, paths, direction)?;
        let size = table.node("size").map(Size::read).transpose()?;
        let slowest = path.iter().filter_map(|&cloud| rate(&clouds[cloud], direction)).min();
        let settings = Traffic::read(table, slowest, schemes)?;
        let (usual_size, packet_sizes) = settings.packet_sizes();
        let arrivals = arrivals(table, size, slowest)?;
        let count = match arrivals {
            Arrivals::Fixed { count } => Some(count),
            Arrivals::Poisson { .. } => None,
        };
        let time = |key, default| match table.node(key) {
            None => Ok(Spread::same(default)),
            Some(node) if count.is_none() && key != "rtt" => node.read().map(Spread::same),
            Some(node) => Spread::read(node, Nanos::ZERO..=MAX_TIME, count),
        };
        let delays =
            path.iter().flat_map(|&cloud| Direction::BOTH.map(|way| clouds[cloud].link(way)));
        let cloud_rtt = delays.fold(Nanos::ZERO, |sum, link| sum + link.conditions.delay);
        let group = Self {
            name,
            settings,
            path,
            direction,
            arrivals,
            size,
            cloud_rtt,
            rtt: time("rtt", cloud_rtt)?,
            packet_size: match table.node("packet_size") {
                Some(node) => Spread::read(node, packet_sizes, count)?,
                None => Spread::same(usual_size),
            },
            ack_delay: table
                .within("ack_delay", Nanos::ZERO..=Receiver::MAX_ACK_DELAY)?
                .unwrap_or_default(),
            start: time("start", Nanos::ZERO)?,
            stop: time("stop", Nanos::NEVER)?,
            traced: table.get("traced")?.unwrap_or(10).min(count.unwrap_or(0)),
        };
        group.check(table)?;
        Ok(group)
    }

    fn check(&self, table: &Table) -> Result<()> {
        let (rtt, clouds) = (self.rtt.least(), self.cloud_rtt);
        if rtt < clouds {
            let problem = format!("an RTT of {rtt} is less than the {clouds} that its clouds take");
            return Err(table.error("rtt", problem, "raise it, or lower the clouds' delay"));
        }
        if rtt == Nanos::ZERO && self.settings.reacts() {
            let fix = "give it an rtt, like --rtt 40ms, or give a cloud a delay";
            return Err(table.error("rtt", "this flow's round trip takes no time", fix));
        }
        if self.stop.greatest() <= self.start.least() {
            return Err(table.error(
                "stop",
                "these flows stop before they start",
                "stop them later",
            ));
        }
        self.settings.check_packet_size(table, self.packet_size.least())
    }

    /// What sends its packets, if that is not npemu.
    pub(crate) fn stack(&self) -> Option<&Stack> {
        if let Traffic::Real(stack) = &self.settings { Some(stack) } else { None }
    }

    /// The payload that its arrivals offer.
    pub(crate) fn load(&self) -> Option<BitRate> {
        let Arrivals::Poisson { mean_gap } = self.arrivals else { return None };
        self.size.map(|size| BitRate::of(size.mean.0, mean_gap))
    }

    /// The flows that exist from the outset.
    pub(crate) fn count(&self) -> u32 {
        match self.arrivals {
            Arrivals::Fixed { count } => count,
            Arrivals::Poisson { .. } => 0,
        }
    }
}

/// The rate with which one direction of a cloud starts.
pub(crate) fn rate(cloud: &Cloud, direction: Direction) -> Option<BitRate> {
    cloud.link(direction).conditions.rate.as_ref().map(|rate| rate.shaper.mean_rate())
}

pub(crate) fn cloud_named(node: &Node, clouds: &[Cloud]) -> Result<usize> {
    let names: Vec<_> =
        clouds.iter().zip(0..).map(|(cloud, at)| (cloud.name.as_str(), at)).collect();
    let name: String = node.read()?;
    clouds.iter().position(|cloud| cloud.name == name).map_or_else(|| node.choice(&names), Ok)
}

fn path(
    table: &Table,
    index: usize,
    clouds: &[Cloud],
    paths: &[Path],
    direction: Direction,
) -> Result<Vec<usize>> {
    let mut path: Vec<usize> = match table.node("clouds") {
        Some(names) => {
            names.items().iter().map(|name| cloud_named(name, clouds)).collect::<Result<_>>()?
        }
        None if paths.is_empty() => (0..clouds.len()).collect(),
        None => paths::taken(table, index, direction, paths, clouds)?,
    };
    if !(1..=MAX_CLOUDS).contains(&path.len()) {
        let problem = format!("this flow crosses {} clouds", path.len());
        return Err(table.error("clouds", problem, format!("list 1 to {MAX_CLOUDS} in `clouds`")));
    }
    if direction == Direction::BToA {
        path.reverse();
    }
    Ok(path)
}

/// A rate, or a percentage of the `slowest` on a path.
pub(super) fn rate_or_share(node: &Node, slowest: Option<BitRate>) -> Result<BitRate> {
    if !node.read::<String>()?.trim_end().ends_with('%') {
        return node.read();
    }
    let no_rate = || node.error("no cloud on this path has a rate", "give the load as a rate");
    let share: Probability = node.read()?;
    Ok(BitRate((slowest.ok_or_else(no_rate)?.0 as f64 * share.fraction()) as u64))
}

fn arrivals(table: &Table, size: Option<Size>, slowest: Option<BitRate>) -> Result<Arrivals> {
    let Some(load) = table.node("load") else {
        return Ok(Arrivals::Fixed { count: table.within("count", 0..=MAX_FLOWS)?.unwrap_or(1) });
    };
    if table.node("count").is_some() {
        return Err(load.error("`count` and `load` do not go together", "keep one of them"));
    }
    let Some(size) = size else {
        let fix = "add size = { mean = \"30kB\", shape = 1.4 }";
        return Err(load.error("flows that keep arriving need a size", fix));
    };
    let mean_gap = rate_or_share(load, slowest)?.time_for(size.mean.0);
    if mean_gap < MIN_GAP {
        let problem = format!("this starts a flow every {mean_gap}");
        return Err(load.error(problem, "lower the load or raise the size"));
    }
    Ok(Arrivals::Poisson { mean_gap })
}
