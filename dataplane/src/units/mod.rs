//! Quantities with types. Each is read from text with `FromStr` and prints in a form that reads back exactly.

mod parse;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Sub};

use serde::{Deserialize, Serialize};

pub use parse::UnitError;

/// An instant on the driver's clock, or a span of time. Arithmetic saturates.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Nanos(pub u64);

impl Nanos {
    /// No time at all.
    pub const ZERO: Self = Self(0);
    /// Later than every instant.
    pub const NEVER: Self = Self(u64::MAX);

    /// From microseconds.
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros.saturating_mul(1_000))
    }

    /// From milliseconds.
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1_000_000))
    }

    /// From seconds.
    pub const fn from_secs(secs: u64) -> Self {
        Self(secs.saturating_mul(1_000_000_000))
    }

    /// From seconds, to the nearest nanosecond. Negative values and NaN give zero.
    #[inline]
    pub fn from_secs_f64(secs: f64) -> Self {
        Self((secs * 1e9 + 0.5) as u64)
    }

    /// In seconds.
    #[inline]
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }

    /// To four significant digits, for showing a measured time.
    pub fn rounded(self) -> Self {
        Self(four_digits(self.0))
    }
}

impl Add for Nanos {
    type Output = Self;
    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Nanos {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Nanos {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Mul<u64> for Nanos {
    type Output = Self;
    #[inline]
    fn mul(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<u64> for Nanos {
    type Output = Self;
    #[inline]
    fn div(self, divisor: u64) -> Self {
        Self(self.0 / divisor)
    }
}

impl From<Nanos> for std::time::Duration {
    fn from(time: Nanos) -> Self {
        Self::from_nanos(time.0)
    }
}

/// Bits a second.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct BitRate(pub u64);

impl BitRate {
    /// From megabits a second.
    pub const fn from_mbit(mbit: u64) -> Self {
        Self(mbit.saturating_mul(1_000_000))
    }

    /// The rate at which `bytes` pass in `time`; zero if no time passed.
    pub fn of(bytes: u64, time: Nanos) -> Self {
        let bits = (u128::from(bytes) * 8_000_000_000).checked_div(time.0.into());
        Self(saturate(bits.unwrap_or(0)))
    }

    /// In bytes a second.
    #[inline]
    pub fn bytes_per_sec(self) -> f64 {
        self.0 as f64 / 8.0
    }

    /// The whole bytes that pass in `time`.
    pub fn bytes_in(self, time: Nanos) -> u64 {
        saturate(u128::from(self.0) * u128::from(time.0) / 8_000_000_000)
    }

    /// How long `bytes` take, rounded up; [`Nanos::NEVER`] at a rate of zero.
    pub fn time_for(self, bytes: u64) -> Nanos {
        match self.0 {
            0 => Nanos::NEVER,
            rate => Nanos(saturate((u128::from(bytes) * 8_000_000_000).div_ceil(rate.into()))),
        }
    }

    /// To four significant digits, for showing a measured rate.
    pub fn rounded(self) -> Self {
        Self(four_digits(self.0))
    }
}

/// A number of bytes.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ByteSize(pub u64);

impl ByteSize {
    /// To four significant digits, for showing a measured size.
    pub fn rounded(self) -> Self {
        Self(four_digits(self.0))
    }
}

/// A chance from 0 to 1, written as a percentage.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Probability(f64);

impl Probability {
    /// Never.
    pub const ZERO: Self = Self(0.0);
    /// Always.
    pub const ONE: Self = Self(1.0);

    /// `None` outside 0 to 1.
    pub fn new(fraction: f64) -> Option<Self> {
        (0.0..=1.0).contains(&fraction).then_some(Self(fraction.abs()))
    }

    /// As a fraction of 1.
    #[inline]
    pub fn fraction(self) -> f64 {
        self.0
    }
}

/// An amount of queue, in whichever unit the user chose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueSize {
    /// `200p`.
    Packets(u64),
    /// `1MB`, counting whole frames.
    Bytes(ByteSize),
    /// `20ms`: the bytes that the link sends in this time.
    Time(Nanos),
}

pub(crate) fn saturate(value: u128) -> u64 {
    u64::try_from(value).unwrap_or(u64::MAX)
}

fn four_digits(value: u64) -> u64 {
    let step = 10u64.pow(value.checked_ilog10().unwrap_or(0).saturating_sub(3));
    value.saturating_add(step / 2) / step * step
}

/// Prints `value` exactly, in the largest of `units` (steps of 1000) that it fills.
fn scaled(f: &mut fmt::Formatter<'_>, value: u64, units: &[&str]) -> fmt::Result {
    let power = (value.checked_ilog10().unwrap_or(0) / 3).min(units.len() as u32 - 1);
    let step = 1000u64.pow(power);
    let fraction = format!(".{:0width$}", value % step, width = 3 * power as usize);
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    f.pad(&format!("{}{fraction}{}", value / step, units[power as usize]))
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0, &["ns", "us", "ms", "s"])
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s"])
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        scaled(f, self.0, &["B", "kB", "MB", "GB"])
    }
}

impl fmt::Display for Probability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Moving the point in the text avoids the rounding of a multiplication by 100.
        let text = self.0.to_string();
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let fraction = format!("{fraction:0<2}");
        let whole: u32 = format!("{whole}{}", &fraction[..2]).parse().map_err(|_| fmt::Error)?;
        let point = if fraction.len() > 2 { "." } else { "" };
        f.pad(&format!("{whole}{point}{}%", &fraction[2..]))
    }
}

impl fmt::Display for QueueSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packets(packets) => f.pad(&format!("{packets}p")),
            Self::Bytes(bytes) => bytes.fmt(f),
            Self::Time(time) => time.fmt(f),
        }
    }
}
