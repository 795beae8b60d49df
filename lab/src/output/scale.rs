//! One axis of a plot: its range, its ticks and their labels.

use std::ops::Range;

use serde::Serialize;
use serde_json::{Value, json};

/// The most ticks on an axis.
const TICKS: usize = 8;

/// What the numbers on an axis are. It is labelled with the multiple that suits them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    /// Whatever its label says.
    Plain,
    /// Bits a second.
    Rate,
    /// A span of time, in seconds.
    Seconds,
    /// Seconds since the start of a run.
    Clock,
}

impl Unit {
    /// The size and name of the multiple for values up to `greatest`.
    fn multiple(self, greatest: f64) -> (f64, &'static str) {
        let multiples: &[(f64, f64, &str)] = match self {
            Self::Plain => &[(0.0, 1.0, "")],
            Self::Rate => &[(1e9, 1e9, "Gbit/s"), (1e6, 1e6, "Mbit/s"), (0.0, 1e3, "kbit/s")],
            Self::Seconds => &[(2.0, 1.0, "s"), (1e-3, 1e-3, "ms"), (0.0, 1e-6, "µs")],
            Self::Clock => &[(18e3, 3600.0, "h"), (0.5, 1.0, "s"), (0.0, 1e-3, "ms")],
        };
        let suits = multiples.iter().find(|(from, ..)| greatest >= *from);
        let &(_, size, name) = suits.unwrap_or(&multiples[multiples.len() - 1]);
        (size, name)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Scale {
    range: Range<f64>,
    log: bool,
    unit: Unit,
    multiple: &'static str,
    pub(super) ticks: Vec<(f64, String)>,
}

impl Scale {
    /// From zero or the least of `values` to a round number above the greatest. If `tight`, to the greatest.
    pub(super) fn covering(
        values: impl Iterator<Item = f64> + Clone,
        unit: Unit,
        log: bool,
        tight: bool,
    ) -> Self {
        let (size, multiple) = unit.multiple(values.clone().map(f64::abs).fold(0.0, f64::max));
        let values = values.map(|value| value / size);
        let (least, greatest) =
            (values.clone().fold(f64::NAN, f64::min), values.fold(f64::NAN, f64::max));
        let ticks: Vec<f64> = if log && least > 0.0 {
            let (first, last) =
                (libm::log10(least).floor() as i32, libm::log10(greatest).ceil() as i32);
            let step = ((last - first) as usize).div_ceil(TICKS).max(1);
            (first..last.max(first + 1) + step as i32)
                .step_by(step)
                .map(|power| libm::pow(10.0, power.into()))
                .collect()
        } else {
            let (low, high) = (least.min(0.0), if greatest > 0.0 { greatest } else { 1.0 });
            let rough = (high - low) / (TICKS - 1) as f64;
            let power = libm::pow(10.0, libm::log10(rough).floor());
            let step =
                [1.0, 2.0, 5.0].into_iter().find(|digit| digit * power >= rough).unwrap_or(10.0)
                    * power;
            let ends = (low / step).floor() as i32..=(high / step - 1e-4).ceil() as i32;
            ends.map(|index| f64::from(index) * step).collect()
        };
        let (start, end) =
            (ticks.first().copied().unwrap_or(0.0), ticks.last().copied().unwrap_or(1.0));
        let end = if tight && greatest > start { greatest } else { end };
        let ticks = ticks.into_iter().filter(|tick| *tick <= end * (1.0 + 1e-9));
        Self {
            range: start * size..end * size,
            unit,
            multiple,
            log: log && least > 0.0,
            ticks: ticks.map(|tick| (tick * size, short(tick))).collect(),
        }
    }

    /// With a tick at each of `steps` that leaves room for its label.
    pub(super) fn of_steps(steps: &[(f64, String)], log: bool) -> Self {
        let mut steps = steps.to_vec();
        steps.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (least, greatest) = (steps[0].0, steps[steps.len() - 1].0);
        let log = log && least > 0.0;
        let range = if log {
            let margin = libm::pow(greatest / least, 0.04).max(1.01);
            least / margin..greatest * margin
        } else {
            let share = if steps.len() <= 3 { 0.15 } else { 0.04 };
            let margin = if greatest > least { share * (greatest - least) } else { 1.0 };
            least - margin..greatest + margin
        };
        let mut scale = Self { range, log, unit: Unit::Plain, multiple: "", ticks: Vec::new() };
        let mut free_from = f64::MIN;
        for (place, label) in steps {
            // A character takes about this share of the axis.
            let (centre, half) = (scale.share(place), 0.007 * (label.chars().count() + 1) as f64);
            if centre - half >= free_from {
                free_from = centre + half;
                scale.ticks.push((place, label));
            }
        }
        scale
    }

    /// `what` the axis shows, with its unit.
    pub(super) fn label(&self, what: &str) -> String {
        if self.multiple.is_empty() {
            what.to_owned()
        } else {
            format!("{what} ({})", self.multiple)
        }
    }

    /// For `page.js`.
    pub(super) fn describe(&self) -> Value {
        json!({ "start": self.range.start, "end": self.range.end, "log": self.log, "unit": self.unit })
    }

    /// How far along the axis `value` lies, from 0 to 1.
    pub(super) fn share(&self, value: f64) -> f64 {
        let scaled = |value: f64| if self.log { libm::log(value) } else { value };
        (scaled(value) - scaled(self.range.start))
            / (scaled(self.range.end) - scaled(self.range.start))
    }
}

/// With k, M or G in place of zeros.
fn short(value: f64) -> String {
    let (unit, prefix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(unit, _)| value.abs() >= *unit && value.abs() >= 1e4)
        .unwrap_or((1.0, ""));
    // Printing as f32 hides the error in a multiple of a step.
    format!("{}{prefix}", (value / unit) as f32 + 0.0)
}
