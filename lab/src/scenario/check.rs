//! `[[check]]`: a claim about the results, such as a paper makes.

use npemu_config::{Node, Result, Table};
use npemu_dataplane::units::Probability;

use crate::formula::Formula;

#[derive(Clone, Debug)]
pub(crate) struct Check {
    pub(crate) claim: String,
    pub(crate) value: Formula,
    pub(crate) bound: Bound,
    /// Why the claim is known not to hold.
    pub(crate) differs: Option<String>,
    /// Whether it still means something in the reduced scenario.
    pub(crate) quick: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Above(f64),
    Below(f64),
    About { low: f64, high: f64, within: Tolerance },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Tolerance {
    Absolute(f64),
    Relative(Probability),
}

const BOUNDS: [&str; 5] = ["at_least", "at_most", "above", "below", "about"];

impl Check {
    pub(crate) fn read(table: &Table) -> Result<Self> {
        table.only(&[&["claim", "value", "within", "differs", "quick"], &BOUNDS[..]].concat())?;
        let value: Formula = table.require("value", "\"utilisation\"")?.read()?;
        Ok(Self {
            claim: table.get("claim")?.unwrap_or_else(|| value.to_string()),
            value,
            bound: Bound::read(table)?,
            differs: table.get("differs")?,
            quick: table.get("quick")?.unwrap_or(true),
        })
    }
}

impl Bound {
    fn read(table: &Table) -> Result<Self> {
        let mut given = BOUNDS.iter().filter_map(|&key| Some((key, table.node(key)?)));
        let (Some((key, node)), None) = (given.next(), given.next()) else {
            let fix = format!("give one of {}", BOUNDS.join(", "));
            return Err(table.error("value", "a check needs exactly one bound", fix));
        };
        if key != "about" && table.node("within").is_some() {
            return Err(table.error("within", format!("`{key}` has no tolerance"), "remove it"));
        }
        Ok(match (key, node.items()) {
            ("at_least", _) => Self::AtLeast(node.read()?),
            ("at_most", _) => Self::AtMost(node.read()?),
            ("above", _) => Self::Above(node.read()?),
            ("below", _) => Self::Below(node.read()?),
            (_, [low @ high] | [low, high]) => Self::About {
                low: low.read()?,
                high: high.read()?,
                within: Tolerance::read(table.require("within", "0.05")?)?,
            },
            _ => return Err(node.error("this is not a range", "give a number or [LOW, HIGH]")),
        })
    }

    pub(crate) fn admits(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Above(bound) => value > bound,
            Self::Below(bound) => value < bound,
            Self::About { low, high, within } => {
                (low - within.at(low)..=high + within.at(high)).contains(&value)
            }
        }
    }

    pub(crate) fn describe(self) -> String {
        match self {
            Self::AtLeast(bound) => format!("≥ {bound}"),
            Self::AtMost(bound) => format!("≤ {bound}"),
            Self::Above(bound) => format!("> {bound}"),
            Self::Below(bound) => format!("< {bound}"),
            Self::About { low, high, within } => {
                let range = if low == high { low.to_string() } else { format!("{low} to {high}") };
                match within {
                    Tolerance::Absolute(0.0) => range,
                    Tolerance::Absolute(margin) => format!("{range} ± {margin}"),
                    Tolerance::Relative(share) => format!("{range} ± {share}"),
                }
            }
        }
    }
}

impl Tolerance {
    fn read(node: &Node) -> Result<Self> {
        if node.read::<String>()?.trim_end().ends_with('%') {
            return node.read().map(Self::Relative);
        }
        node.within(0.0..=1e18).map(Self::Absolute)
    }

    fn at(self, value: f64) -> f64 {
        match self {
            Self::Absolute(margin) => margin,
            Self::Relative(share) => value.abs() * share.fraction(),
        }
    }
}
