//! Reads quantities exactly, and refuses spellings that people disagree on.

use std::str::FromStr;

use super::{BitRate, ByteSize, Nanos, Probability, QueueSize};

/// Why a text is not a quantity, and how to write it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}; {fix}")]
#[non_exhaustive]
pub struct UnitError {
    /// What is wrong.
    pub problem: String,
    /// What to write.
    pub fix: String,
}

fn error(problem: impl Into<String>, fix: impl Into<String>) -> UnitError {
    UnitError { problem: problem.into(), fix: fix.into() }
}

/// A number, `digits` times ten to the `exponent`, and the unit after it.
struct Quantity<'a> {
    text: &'a str,
    number: &'a str,
    digits: u128,
    exponent: i32,
    unit: String,
}

impl<'a> Quantity<'a> {
    fn read(text: &'a str, example: &str) -> Result<Self, UnitError> {
        let text = text.trim();
        let like = format!("write it like {example}");
        if text.starts_with(['-', '\u{2212}']) {
            return Err(error(format!("`{text}` is negative"), like));
        }
        let body = text.strip_prefix('+').unwrap_or(text);
        let span = |s: &str, also: &str| {
            s.find(|c: char| !c.is_ascii_digit() && !also.contains(c)).unwrap_or(s.len())
        };
        let (mantissa, mut rest) = body.split_at(span(body, "._"));
        if rest.starts_with(',') {
            let fix = "use a point for decimals and no mark between thousands";
            return Err(error(format!("the comma in `{text}` can mean two things"), fix));
        }
        let mut exponent = 0;
        if let Some(after) = rest.strip_prefix(['e', 'E']) {
            let (power, unit) = after.split_at(span(after, "+-"));
            if let Ok(power) = power.parse::<i16>() {
                (exponent, rest) = (i32::from(power), unit);
            }
        }
        let mantissa = mantissa.replace('_', "");
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((&mantissa, ""));
        let digits = format!("{whole}{fraction}")
            .parse()
            .map_err(|_| error(format!("`{text}` does not start with a usable number"), like))?;
        Ok(Self {
            text,
            number: &body[..body.len() - rest.len()],
            digits,
            exponent: exponent - fraction.len().min(1 << 16) as i32,
            unit: rest.chars().filter(|c| !c.is_whitespace()).collect(),
        })
    }

    /// The number times `scale`, which must come to a whole number of `step`s.
    fn whole(&self, scale: Option<u64>, step: &str, units: &str) -> Result<u64, UnitError> {
        let Self { text, digits, exponent, unit, .. } = self;
        let scale = match scale {
            Some(scale) => scale,
            None if unit.is_empty() && *digits == 0 => 0,
            None if unit.is_empty() => {
                return Err(error(format!("`{text}` has no unit"), format!("add one of {units}")));
            }
            None => {
                let problem = format!("`{unit}` in `{text}` is not a unit that fits here");
                return Err(error(problem, format!("use one of {units}")));
            }
        };
        let too_large = || error(format!("`{text}` is too large"), "use a smaller value");
        let value = digits.checked_mul(scale.into()).ok_or_else(too_large)?;
        let value = match 10u128.checked_pow(exponent.unsigned_abs()) {
            _ if value == 0 => Some(0),
            power if *exponent >= 0 => power.and_then(|power| value.checked_mul(power)),
            Some(power) if value % power == 0 => Some(value / power),
            _ => {
                let problem = format!("`{text}` is finer than {step}");
                return Err(error(problem, format!("round it to a multiple of {step}")));
            }
        };
        value.and_then(|value| value.try_into().ok()).ok_or_else(too_large)
    }
}

fn time_scale(unit: &str) -> Option<u64> {
    Some(match unit.to_lowercase().as_str() {
        "ns" | "nsec" | "nsecs" => 1,
        "us" | "\u{b5}s" | "\u{3bc}s" | "usec" | "usecs" => 1_000,
        "ms" | "msec" | "msecs" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => 1_000_000_000,
        "min" | "minute" | "minutes" => 60_000_000_000,
        "h" | "hour" | "hours" => 3_600_000_000_000,
        _ => return None,
    })
}

/// The factor of a prefix such as `k` or `mi`, if one of `endings` follows it.
fn prefixed(unit: &str, endings: &[&str]) -> Option<u64> {
    let unit = unit.to_lowercase();
    endings.iter().find_map(|ending| match unit.strip_suffix(ending)? {
        "" => Some(1),
        "k" => Some(1_000),
        "m" => Some(1_000_000),
        "g" => Some(1_000_000_000),
        "t" => Some(1_000_000_000_000),
        "ki" => Some(1 << 10),
        "mi" => Some(1 << 20),
        "gi" => Some(1 << 30),
        _ => None,
    })
}

fn size_scale(unit: &str) -> Option<u64> {
    prefixed(unit, &["b", "byte", "bytes"])
}

impl FromStr for Nanos {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let time = Quantity::read(text, "100ms")?;
        time.whole(time_scale(&time.unit), "1ns", "ns, us, ms, s, min, h").map(Self)
    }
}

impl FromStr for BitRate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let rate = Quantity::read(text, "100mbit")?;
        let (unit, number) = (rate.unit.as_str(), rate.number);
        let short = prefixed(unit, &["b/s"]);
        // In `mb/s` and `MB/S` the writer ignored letter case, so the b tells nothing.
        let caseless = unit.ends_with('S') || unit.starts_with(['m', 'g', 't']);
        if prefixed(unit, &["bps"]).is_some() || (short.is_some() && caseless) {
            let prefix = unit[..unit.len() - 3].to_uppercase().replace('K', "k").replace('I', "i");
            return Err(error(
                format!("`{unit}` means bits to some people and tools, and bytes to others"),
                format!("write {number}{prefix}bit/s for bits or {number}{prefix}B/s for bytes"),
            ));
        }
        let scale = prefixed(unit, &["bit", "bits", "bit/s", "bits/s", "bits/sec"])
            .or(prefixed(unit, &["byte/s", "bytes/s"]).map(|scale| scale * 8))
            .or(short.map(|scale| if unit.ends_with("B/s") { scale * 8 } else { scale }));
        rate.whole(scale, "1bit/s", "kbit, mbit, gbit, Mbit/s, MB/s").map(Self)
    }
}

impl FromStr for ByteSize {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let size = Quantity::read(text, "64kB")?;
        size.whole(size_scale(&size.unit), "1B", "B, kB, MB, GB, KiB, MiB, GiB").map(Self)
    }
}

impl FromStr for QueueSize {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let size = Quantity::read(text, "200p, 1MB or 20ms")?;
        if time_scale(&size.unit).is_some() {
            return text.parse().map(Self::Time);
        }
        if size_scale(&size.unit).is_some() {
            return text.parse().map(Self::Bytes);
        }
        let packets = prefixed(&size.unit, &["p", "pkt", "pkts", "packet", "packets"]);
        size.whole(packets, "1p", "p (packets), kB, MB, ms, s").map(Self::Packets)
    }
}

impl FromStr for Probability {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let Quantity { text, number, digits, exponent, unit } = Quantity::read(text, "0.5%")?;
        let shifted =
            |by: i32| format!("{digits}e{}", exponent + by).parse().ok().and_then(Self::new);
        if unit == "%" || (unit.is_empty() && digits == 0) {
            return shifted(-2).ok_or(error(format!("`{text}` is over 100%"), "use 0% to 100%"));
        }
        Err(match shifted(0) {
            Some(fraction) if unit.is_empty() => error(
                format!("`{text}` could be a percentage or a fraction of 1"),
                format!("write {number}% or {fraction}"),
            ),
            _ => error(format!("`{text}` is not a percentage"), format!("write {number}%")),
        })
    }
}
