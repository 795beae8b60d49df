//! What a plot shows. `svg.rs` draws it.

use npemu_dataplane::text::one_line;

use super::line::Line;
use super::scale::Unit;
use super::svg::Drawing;
use crate::formula::quantity;
use crate::scenario::axis::Axis;

/// A line plot, against time or against an axis of a sweep.
#[derive(Clone, Debug)]
pub struct Chart {
    /// What its file is called.
    pub(crate) name: String,
    pub(crate) title: String,
    /// Of x and y, as are the next two.
    pub(crate) labels: [String; 2],
    pub(crate) units: [Unit; 2],
    pub(crate) log: [bool; 2],
    /// The place and label of each step of a sweep's axis; none for a plot over time.
    pub(super) steps: Vec<(f64, String)>,
    /// Whether those steps are names, between which no line is drawn.
    pub(super) has_names: bool,
    pub(crate) lines: Vec<Line>,
    /// Those of the simulated run, if `lines` are of a live one.
    pub(super) simulated: Vec<Line>,
    /// When settings changed, and how.
    pub(crate) changes: Vec<(f64, String)>,
    /// Where x ends, if not with the lines.
    pub(crate) end: Option<f64>,
}

impl Chart {
    pub(crate) fn over_time(name: &str, title: &str, y: (&str, Unit), lines: Vec<Line>) -> Self {
        Self {
            name: name.into(),
            title: title.into(),
            labels: ["time".into(), y.0.into()],
            units: [Unit::Clock, y.1],
            log: [false; 2],
            steps: Vec::new(),
            has_names: false,
            lines,
            simulated: Vec::new(),
            changes: Vec::new(),
            end: None,
        }
    }

    /// Puts `axis` along the bottom, and gives the place of each of its steps.
    pub(crate) fn along(&mut self, axis: &Axis) -> Vec<f64> {
        let values = axis
            .labels
            .iter()
            .map(|label| quantity(label).filter(|value| (*value as f32).is_finite()));
        let places = values.collect::<Option<Vec<f64>>>().unwrap_or_else(|| {
            (self.log[0], self.has_names) = (false, true);
            (0..axis.labels.len()).map(|step| step as f64).collect()
        });
        (self.labels[0], self.units[0]) = (axis.name.clone(), Unit::Plain);
        self.steps =
            places.iter().copied().zip(axis.labels.iter().map(|label| one_line(label))).collect();
        places
    }

    pub(crate) fn add_point(&mut self, label: String, x: f64, y: f64) {
        let point = (x as f32, y as f32);
        match self.lines.iter_mut().find(|line| line.label == label) {
            Some(Line { points, .. }) => {
                points.insert(points.partition_point(|other| other.0 < point.0), point)
            }
            None => self.lines.push(Line { label, points: vec![point], is_backdrop: false }),
        }
    }

    pub(crate) fn to_svg(&self) -> String {
        Drawing::new(self).to_svg()
    }

    /// Lays the charts of a `live` run over their `simulated` namesakes.
    pub(crate) fn overlay(mut live: Vec<Self>, simulated: Vec<Self>) -> Vec<Self> {
        for mut chart in simulated {
            let lines = std::mem::take(&mut chart.lines);
            let at = live.iter().position(|other| other.name == chart.name).unwrap_or_else(|| {
                live.push(chart);
                live.len() - 1
            });
            live[at].simulated = lines;
        }
        live
    }
}
