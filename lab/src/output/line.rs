//! One line of a plot, with no more points than can be seen.

use serde::{Deserialize, Serialize};

use crate::formula::EACH;

/// A line that a record stores keeps the lowest and highest point in each of this many stretches.
const STORED_STRETCHES: usize = 240;
/// Any other has one for each pixel.
const STRETCHES: usize = 600;

/// A named line. A point whose height is NaN breaks it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Line {
    pub(crate) label: String,
    pub(crate) points: Vec<(f32, f32)>,
    /// Drawn as a grey area behind the others.
    #[serde(skip)]
    pub(crate) is_backdrop: bool,
}

impl Line {
    /// The `values` at these times, with a gap where they are NaN.
    pub(crate) fn over_time(label: &str, time: &[f64], values: &[f64]) -> Self {
        Self {
            label: label.into(),
            points: join(extremes(time, values, STRETCHES)),
            is_backdrop: false,
        }
    }

    /// The same as a grey area behind the other lines.
    pub fn backdrop(self) -> Self {
        Self { is_backdrop: true, ..self }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.points.iter().all(|point| point.1.is_nan())
    }

    /// Whether it is anywhere off zero.
    pub fn shows_something(&self) -> bool {
        self.points.iter().any(|point| point.1.abs() > 0.0)
    }
}

/// The lines of `values`, which hold one or more columns as long as `time`, end to end. They have no gaps.
pub(crate) fn time_lines(label: &str, time: &[f64], values: &[f64]) -> Vec<Line> {
    let constant = vec![values.first().copied().unwrap_or(f64::NAN); time.len()];
    let values = if values.len() == 1 { &constant } else { values };
    let line = |(flow, column): (usize, &[f64])| Line {
        label: match label {
            _ if label.contains(EACH) => label.replace(EACH, &format!(".{flow}.")),
            _ if values.len() > time.len() => format!("{label} {flow}"),
            _ => label.to_owned(),
        },
        points: join(extremes(time, column, STORED_STRETCHES).filter(|point| !point.1.is_nan())),
        is_backdrop: false,
    };
    values.chunks(time.len().max(1)).enumerate().map(line).collect()
}

/// The lowest and highest point of each stretch in order of time, or NaN for one that has none.
fn extremes(time: &[f64], values: &[f64], stretches: usize) -> impl Iterator<Item = (f32, f32)> {
    let len = time.len().min(values.len()).div_ceil(stretches).max(1);
    time.chunks(len).zip(values.chunks(len)).flat_map(|(time, values)| {
        let points = time.iter().zip(values).map(|(x, y)| (*x as f32, *y as f32));
        let given = points.filter(|point| point.1.is_finite());
        let by_height = |a: &(f32, f32), b: &(f32, f32)| a.1.total_cmp(&b.1);
        match given.clone().min_by(by_height).zip(given.max_by(by_height)) {
            Some((low, high)) if low.0 <= high.0 => [low, high],
            Some((low, high)) => [high, low],
            None => [(time[0] as f32, f32::NAN); 2],
        }
    })
}

fn join(all: impl Iterator<Item = (f32, f32)>) -> Vec<(f32, f32)> {
    let mut points: Vec<(f32, f32)> = Vec::new();
    for point in all {
        match &mut points[..] {
            [.., last] if *last == point || last.1.is_nan() && point.1.is_nan() => {}
            // A level run needs only its ends.
            [.., before, last] if before.1 == point.1 && last.1 == point.1 => *last = point,
            _ => points.push(point),
        }
    }
    points
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_a_lone_peak_and_a_gap() {
        let time: Vec<f64> = (0..60_000).map(f64::from).collect();
        let mut values = vec![1.0; time.len()];
        values[12_345] = 9.0;
        values[30_000..40_000].fill(f64::NAN);
        let points = Line::over_time("", &time, &values).points;
        assert!(points.len() < 12 && points.contains(&(12_345.0, 9.0)), "{points:?}");
        assert_eq!(points.iter().filter(|point| point.1.is_nan()).count(), 1);
        assert!(time_lines("", &time, &values)[0].points.iter().all(|point| point.1 >= 1.0));
    }
}
