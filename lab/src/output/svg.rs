//! Draws a chart as SVG, and lists its values for the page's script.

use std::fmt::Write;

use npemu_dataplane::text::one_line;
use serde_json::{Value, json};

use super::chart::Chart;
use super::grid::escape;
use super::line::Line;
use super::scale::Scale;

const WIDTH: f64 = 680.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 22.0;
const TOP: f64 = 46.0;
const BOTTOM: f64 = 266.0;
const LEGEND_TOP: f64 = BOTTOM + 60.0;
const LEGEND_ROW: f64 = 19.0;
/// A generous width for a character of the legend, whose font is the reader's.
const CHARACTER: f64 = 6.9;
const LEGEND_LINES: usize = 21;
/// Changes are spelled out if that takes no more characters; a page has a table of them.
const LEGEND_CHANGES: usize = 70;
const LABEL_CHARACTERS: usize = 80;
/// Okabe and Ito's colours without their yellow. They stay apart for the colour-blind.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222"];
/// Each further round of the colours has its own dashes.
const DASHES: [&str; 3] = ["none", "6 3", "2 2"];
/// A circle, square, triangle, diamond and upturned triangle, as paths from their centres.
const MARKERS: [&str; 5] = [
    "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
    "m-3.2-3.2h6.4v6.4h-6.4z",
    "m0-4.5l4.2 7.5h-8.4z",
    "m0-4.5l4.5 4.5l-4.5 4.5l-4.5-4.5z",
    "m0 4.5l4.2-7.5h-8.4z",
];
const GREY: &str = "#8c8c8c";
const BACKDROP: &str = "#e2e2e2";

#[derive(Clone, Copy)]
struct Pen {
    colour: &'static str,
    dashes: &'static str,
    /// On a sweep's points.
    marker: Option<&'static str>,
    is_backdrop: bool,
    is_simulated: bool,
}

impl Pen {
    fn stroke(self, path: &str, width: f64) -> String {
        let Self { colour, dashes, .. } = self;
        // Dashes would not set two jagged lines apart.
        let (width, opacity) = if self.is_simulated { (4.5, 0.3) } else { (width, 1.0) };
        format!(
            r#"<path d="{path}" fill="none" stroke="{colour}" stroke-width="{width}" stroke-opacity="{opacity}" stroke-dasharray="{dashes}" stroke-linejoin="round"/>"#
        )
    }

    fn point(self, (x, y): (f64, f64)) -> String {
        let fill = if self.is_simulated { "#fff" } else { self.colour };
        let shape = self.marker.unwrap_or("m-1.6 0a1.6 1.6 0 1 0 3.2 0a1.6 1.6 0 1 0-3.2 0");
        format!(
            r#"<path class="point" d="M{x:.1} {y:.1}{shape}" fill="{fill}" stroke="{}"/>"#,
            self.colour
        )
    }

    /// Its sample in the legend.
    fn swatch(self, x: f64, y: f64) -> String {
        if self.is_backdrop {
            let (y, size) = (y - 5.0, r#"width="24" height="10""#);
            return format!(
                r#"<rect x="{x:.1}" y="{y:.1}" {size} fill="{BACKDROP}" stroke="{GREY}"/>"#
            );
        }
        let point = self.marker.map(|_| self.point((x + 12.0, y)));
        self.stroke(&format!("M{x:.1} {y:.1}h24"), 2.2) + &point.unwrap_or_default()
    }
}

/// A chart with its scales and pens chosen.
pub(super) struct Drawing<'a> {
    chart: &'a Chart,
    scales: [Scale; 2],
    lines: Vec<(&'a Line, Pen)>,
}

impl<'a> Drawing<'a> {
    pub(super) fn new(chart: &'a Chart) -> Self {
        let own = chart.lines.iter().map(|line| (line, false));
        let all = own.chain(chart.simulated.iter().map(|line| (line, true)));
        let mut labels: Vec<&str> = Vec::new();
        let mut pen = |line: &'a Line, is_simulated: bool| {
            let twin = labels.iter().position(|label| is_simulated && *label == line.label);
            let number = twin.unwrap_or(labels.len());
            labels.extend((twin.is_none() && !line.is_backdrop).then_some(line.label.as_str()));
            let round = if line.is_backdrop { 0 } else { number / COLOURS.len() % DASHES.len() };
            Pen {
                colour: if line.is_backdrop { GREY } else { COLOURS[number % COLOURS.len()] },
                dashes: DASHES[round],
                marker: (!chart.steps.is_empty()).then_some(MARKERS[number % MARKERS.len()]),
                is_backdrop: line.is_backdrop,
                is_simulated,
            }
        };
        let lines: Vec<_> = all.map(|(line, simulated)| (line, pen(line, simulated))).collect();
        let points = lines.iter().flat_map(|(line, _)| runs(line, chart.log)).flatten();
        let (x, y): (Vec<f64>, Vec<f64>) = points.unzip();
        let x = match &chart.steps[..] {
            [] => {
                let x = x.iter().copied().chain(chart.end);
                Scale::covering(x, chart.units[0], chart.log[0], true)
            }
            steps => Scale::of_steps(steps, chart.log[0]),
        };
        let y = Scale::covering(y.iter().copied(), chart.units[1], chart.log[1], false);
        Self { chart, scales: [x, y], lines }
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + self.scales[0].share(value) * (RIGHT - LEFT)
    }

    fn y(&self, value: f64) -> f64 {
        BOTTOM - self.scales[1].share(value) * (BOTTOM - TOP)
    }

    pub(super) fn to_svg(&self) -> String {
        let (legend, height) = self.legend();
        let title = plain(&self.chart.title);
        let mut svg = format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\" \
             role=\"img\" aria-label=\"{title}\" font-family=\"Helvetica, Arial, sans-serif\" font-size=\"13\" fill=\"#222\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
             <text class=\"title\" x=\"{LEFT}\" y=\"22\" font-size=\"15\" font-weight=\"bold\">{title}</text>\n"
        );
        let (behind, before): (Vec<_>, Vec<_>) =
            self.lines.iter().partition(|(_, pen)| pen.is_backdrop);
        svg.extend(behind.iter().rev().map(|(line, pen)| self.line(line, *pen)));
        svg += &(self.axes() + &self.changes());
        // The first line is drawn last, so that it lies on top.
        svg.extend(before.iter().rev().map(|(line, pen)| self.line(line, *pen)));
        svg + &legend + "</svg>\n"
    }

    fn axes(&self) -> String {
        let (mut grid, mut ticks, mut text) = (String::new(), String::new(), String::new());
        for (value, label) in &self.scales[0].ticks {
            let (x, label) = (self.x(*value), escape(label));
            _ = write!(ticks, "M{x:.1} {BOTTOM}v4");
            _ = write!(
                text,
                r#"<text x="{x:.1}" y="{}" text-anchor="middle">{label}</text>"#,
                BOTTOM + 19.0
            );
        }
        for (value, label) in &self.scales[1].ticks {
            let y = self.y(*value);
            _ = write!(grid, "M{LEFT} {y:.1}H{RIGHT}");
            _ = write!(ticks, "M{LEFT} {y:.1}h-4");
            _ = write!(
                text,
                r#"<text x="{}" y="{:.1}" text-anchor="end">{label}</text>"#,
                LEFT - 8.0,
                y + 4.5
            );
        }
        let [x_label, y_label] =
            [0, 1].map(|at| plain(&self.scales[at].label(&self.chart.labels[at])));
        let (centre, middle, below) = ((LEFT + RIGHT) / 2.0, (TOP + BOTTOM) / 2.0, BOTTOM + 39.0);
        format!(
            "<path d=\"{grid}\" stroke=\"#000\" stroke-opacity=\"0.1\"/>\n\
             <path d=\"M{LEFT} {TOP}V{BOTTOM}H{RIGHT}{ticks}\" fill=\"none\" stroke=\"#555\"/>\n<g class=\"ticks\">{text}</g>\n\
             <g class=\"axes\" text-anchor=\"middle\" font-size=\"14\"><text x=\"{centre}\" y=\"{below}\">{x_label}</text>\
             <text transform=\"translate(17 {middle}) rotate(-90)\">{y_label}</text></g>\n"
        )
    }

    /// A numbered upright line for each.
    fn changes(&self) -> String {
        let (mut svg, mut free_from) = (String::new(), f64::MIN);
        for (number, (time, _)) in (1..).zip(&self.chart.changes) {
            let x = self.x(*time).min(RIGHT);
            _ = write!(
                svg,
                r##"<path class="change" d="M{x:.1} {TOP}V{BOTTOM}" stroke="#555" stroke-dasharray="2 3"/>"##
            );
            if x >= free_from {
                free_from = x + 20.0;
                _ = writeln!(
                    svg,
                    r#"<text x="{x:.1}" y="{}" text-anchor="middle" font-size="11">({number})</text>"#,
                    TOP - 5.0
                );
            }
        }
        svg
    }

    fn line(&self, line: &Line, pen: Pen) -> String {
        let (mut area, mut path, mut points) = (String::new(), String::new(), String::new());
        for run in runs(line, self.chart.log) {
            let places: Vec<_> = run.iter().map(|&(x, y)| (self.x(x), self.y(y))).collect();
            let corners: Vec<_> = places.iter().map(|(x, y)| format!("{x:.1} {y:.1}")).collect();
            let (corners, first, last) = (corners.join(" "), places[0].0, places[run.len() - 1].0);
            if !self.chart.has_names {
                _ = write!(path, "M{corners}");
            }
            _ = write!(area, "M{first:.1} {BOTTOM} {corners} {last:.1} {BOTTOM}z");
            if pen.marker.is_some() || !pen.is_backdrop && run.len() <= 2 && last - first < 1.0 {
                points.extend(places.iter().map(|place| pen.point(*place)));
            }
        }
        let filled = pen.is_backdrop && !pen.is_simulated;
        let area =
            if filled { format!(r#"<path d="{area}" fill="{BACKDROP}"/>"#) } else { String::new() };
        let width = if pen.marker.is_some() { 1.8 } else { 1.3 };
        let class = if pen.is_simulated { "line simulated" } else { "line" };
        format!("<g class=\"{class}\">{area}{}{points}</g>\n", pen.stroke(&path, width))
    }

    fn legend_entries(&self) -> Vec<(Option<Pen>, String)> {
        let Chart { lines, simulated, changes, .. } = self.chart;
        let has_twin = |line: &Line| lines.iter().any(|own| own.label == line.label);
        let named = self
            .lines
            .iter()
            .filter(|(line, pen)| !(line.label.is_empty() || pen.is_simulated && has_twin(line)));
        let mut entries: Vec<_> =
            named.map(|(line, pen)| (Some(*pen), line.label.clone())).collect();
        if entries.len() > LEGEND_LINES {
            let left = entries.len() - (LEGEND_LINES - 1);
            entries.splice(LEGEND_LINES - 1.., [(None, format!("and {left} more"))]);
        }
        if let Some((_, pen)) = self.lines.first().filter(|_| !simulated.is_empty()) {
            let kinds = [(false, "thin: live"), (true, "broad: simulated")];
            entries.extend(kinds.map(|(is_simulated, label)| {
                let (dashes, marker) = (DASHES[0], pen.marker);
                let pen = Pen { colour: "#444", dashes, marker, is_backdrop: false, is_simulated };
                (Some(pen), label.to_owned())
            }));
        }
        let length: usize = changes.iter().map(|(_, what)| what.len()).sum();
        let told = (1..).zip(changes).filter(|_| length <= LEGEND_CHANGES);
        entries.extend(told.map(|(number, (_, what))| (None, format!("({number}) {what}"))));
        entries
    }

    /// The entries flow like words. Also returns the height of the whole picture.
    fn legend(&self) -> (String, f64) {
        let (mut svg, mut x, mut y) = (String::new(), RIGHT, LEGEND_TOP - LEGEND_ROW);
        for (pen, label) in self.legend_entries() {
            let mut label = one_line(&label);
            if let Some((at, _)) = label.char_indices().nth(LABEL_CHARACTERS) {
                label.replace_range(at.., "…");
            }
            let indent = pen.map_or(0.0, |_| 30.0);
            let width = indent + CHARACTER * label.chars().count() as f64;
            if x + width > RIGHT {
                (x, y) = (LEFT, y + LEGEND_ROW);
            }
            svg.extend(pen.map(|pen| pen.swatch(x, y - 4.5)));
            _ = write!(svg, r#"<text x="{:.1}" y="{y}">{}</text>"#, x + indent, escape(&label));
            x += width + 14.0;
        }
        (format!("<g class=\"legend\">{svg}</g>\n"), y + 12.0)
    }

    /// What `page.js` needs to show the values under the pointer.
    pub(super) fn values(&self) -> Value {
        let line = |(line, pen): &(&Line, Pen)| {
            let kind = pen.is_simulated.then_some("simulated");
            let kind = kind.or((!self.chart.simulated.is_empty()).then_some("live"));
            let label =
                [line.label.as_str()].into_iter().chain(kind).filter(|part| !part.is_empty());
            // Five digits keep the page small; a time needs all that it has.
            let short = |y: f64| format!("{y:.4e}").parse().unwrap_or(y);
            let exact = |x: f64| (x as f32).to_string().parse().unwrap_or(x);
            let runs = runs(line, self.chart.log);
            let runs = runs.map(|run| run.iter().map(|&(x, y)| [exact(x), short(y)]).collect());
            json!({
                "label": one_line(&label.collect::<Vec<_>>().join(", ")),
                "colour": pen.colour,
                "runs": runs.collect::<Vec<Vec<[f64; 2]>>>(),
            })
        };
        let changes = self.chart.changes.iter().map(|(time, what)| (time, one_line(what)));
        json!({
            "box": [LEFT, TOP, RIGHT, BOTTOM],
            "x": self.scales[0].describe(),
            "y": self.scales[1].describe(),
            "steps": self.chart.steps,
            "changes": changes.collect::<Vec<_>>(),
            "lines": self.lines.iter().map(line).collect::<Vec<_>>(),
        })
    }
}

fn plain(text: &str) -> String {
    escape(&one_line(text))
}

/// The unbroken stretches of `line` that the scales have a place for.
fn runs(line: &Line, log: [bool; 2]) -> impl Iterator<Item = Vec<(f64, f64)>> {
    let fits = |value: f32, log: bool| value.is_finite() && (!log || value > 0.0);
    let runs = line.points.split(move |&(x, y)| !fits(x, log[0]) || !fits(y, log[1]));
    runs.filter(|run| !run.is_empty())
        .map(|run| run.iter().map(|&(x, y)| (x.into(), y.into())).collect())
}
