//! One axis of a plot: its range, its ticks and their labels.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

/// The most ticks on an axis.
const TICKS: usize = 8;

#[derive(Clone, Debug)]
pub(super) struct Scale {
    range: Range<f64>,
    log: bool,
    ticks: Vec<(f64, String)>,
}

impl Scale {
    /// From zero or the least of `values` to a round number above the greatest. If `tight`, to the greatest.
    pub(super) fn covering(
        values: impl Iterator<Item = f64> + Clone,
        log: bool,
        tight: bool,
    ) -> Self {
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
            let ends = (low / step).floor() as i32..=(high / step - 1e-9).ceil() as i32;
            ends.map(|index| f64::from(index) * step).collect()
        };
        let (start, end) =
            (ticks.first().copied().unwrap_or(0.0), ticks.last().copied().unwrap_or(1.0));
        let end = if tight && greatest > start { greatest } else { end };
        let ticks = ticks.into_iter().filter(|tick| *tick <= end * (1.0 + 1e-9));
        Self {
            range: start..end,
            log: log && least > 0.0,
            ticks: ticks.map(|tick| (tick, short(tick))).collect(),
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
            let margin = if greatest > least { 0.04 * (greatest - least) } else { 1.0 };
            least - margin..greatest + margin
        };
        let mut scale = Self { range, log, ticks: Vec::new() };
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

    fn share(&self, value: f64) -> f64 {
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

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        first + (self.share(*value) * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let wanted = !hint.weight().allow_light_points();
        self.ticks.iter().filter(|_| wanted).map(|(place, _)| *place).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(place, _)| place == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}
