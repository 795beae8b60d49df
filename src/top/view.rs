//! Draws the dashboard.

use npemu_control::stats::{CloudStats, Grade, Traffic};
use npemu_dataplane::Direction;
use npemu_dataplane::text::visible;
use npemu_dataplane::units::{BitRate, Nanos};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length, Min};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Axis, Block, Chart, Dataset, GraphType, Paragraph, Row, Table, TableState, Wrap,
};

use super::history::{Activity, History, SPAN, Sample};

/// By direction.
const COLOURS: [Color; 2] = [Color::Cyan, Color::Magenta];
const MIN_SPAN: Nanos = Nanos::from_secs(10);

/// `selected` is 0 for the whole emulator, and else counts clouds from 1.
pub(crate) fn draw(frame: &mut Frame<'_>, history: &History, selected: usize) {
    let (area, stats) = (frame.area(), &history.stats);
    let verdict = visible(&stats.fidelity.to_string()).into_owned();
    // Wrapping at words wastes a little of each line.
    let verdict_rows = verdict.len().div_ceil(usize::from(area.width.max(20) - 8)).min(4) as u16;
    let table_rows = (stats.clouds.len() + 3).min(usize::from(area.height / 3).max(5)) as u16;
    let [top, upper, lower, middle, bottom] =
        Layout::vertical([Length(1), Fill(1), Fill(1), Length(table_rows), Length(verdict_rows)])
            .areas(area);
    let [left, right] = Layout::horizontal([Fill(1); 2]).areas(lower);
    let now = history.samples.back().cloned().unwrap_or_default();

    frame.render_widget(Line::from("↑↓ cloud  q quit").dim().right_aligned(), top);
    frame.render_widget(heading(history, &now), top);
    let of = selected.checked_sub(1).and_then(|cloud| stats.clouds.get(2 * cloud));
    let of = of.map(|cloud| format!(" of {}", cloud.name.escape_debug())).unwrap_or_default();
    let activity = |value: fn(Activity) -> u64| {
        move |sample: &Sample| sample.activity(selected).map(|flow| Some(value(flow)))
    };
    let rate = Graph {
        title: format!("rate{of}"),
        text: |rate| BitRate(rate).rounded().to_string(),
        log: false,
    };
    rate.draw(frame, upper, history, activity(|flow| flow.rate.0));
    let backlog =
        Graph { title: format!("backlog{of}"), text: |packets| format!("{packets}p"), log: false };
    backlog.draw(frame, left, history, activity(|flow| flow.backlog));
    let lateness = Graph {
        title: "late, p99".into(),
        text: |time| Nanos(time).rounded().to_string(),
        log: true,
    };
    lateness
        .draw(frame, right, history, |sample| sample.lateness.map(|time| time.map(|time| time.0)));

    let mut state = TableState::default().with_selected(selected);
    frame.render_stateful_widget(table(history, &now), middle, &mut state);
    let colour = match stats.fidelity.grade {
        Grade::Good => Color::Green,
        Grade::Fair => Color::Yellow,
        Grade::Bad => Color::Red,
    };
    frame.render_widget(Paragraph::new(verdict).fg(colour).wrap(Wrap { trim: true }), bottom);
}

fn heading<'a>(history: &History, now: &Sample) -> Line<'a> {
    let Traffic { from, to, .. } = &history.stats.a_to_b;
    let [a, b] = [from, to].map(|port| port.rsplit('/').next().unwrap_or(port).escape_debug());
    let seconds = history.stats.elapsed.0 / 1_000_000_000;
    let loads: Vec<_> = now.loads.iter().map(|load| format!("{:.0}%", load * 100.0)).collect();
    let (hours, minutes) = (seconds / 3600, seconds / 60 % 60);
    let rest = format!("  up {hours}:{minutes:02}:{:02}  load {} ", seconds % 60, loads.join(" "));
    Line::from(vec![format!("npemu {a} <> {b}").bold(), rest.into()])
}

struct Graph {
    title: String,
    text: fn(u64) -> String,
    /// Whether the scale is logarithmic, from 100 to 10^8.
    log: bool,
}

impl Graph {
    fn draw(
        self,
        frame: &mut Frame<'_>,
        area: Rect,
        history: &History,
        values: impl Fn(&Sample) -> [Option<u64>; 2],
    ) {
        let values: Vec<_> =
            history.samples.iter().map(|sample| (sample.time, values(sample))).collect();
        let age = |time: Nanos| history.stats.elapsed - time;
        let span = values.first().map_or(MIN_SPAN, |(time, _)| age(*time).clamp(MIN_SPAN, SPAN));
        let most = values.iter().flat_map(|(_, pair)| pair.iter().flatten()).max().copied();
        let ticks = match ceiling(most.unwrap_or(0)) {
            _ if self.log => [100, 100_000, 100_000_000],
            top => [0, top / 2, top],
        };
        let height = |value: u64| match value.clamp(ticks[0], ticks[2]) as f64 {
            value if self.log => value.log10(),
            value => value,
        };
        let points = [0, 1].map(|way| {
            let point = |(time, pair): &(Nanos, [Option<u64>; 2])| {
                Some((-age(*time).as_secs_f64(), height(pair[way]?)))
            };
            values.iter().filter_map(point).collect::<Vec<_>>()
        });
        // An interval without packets has no lateness, and a line would invent one.
        let kind = if self.log { GraphType::Scatter } else { GraphType::Line };
        let lines = [1, 0].map(|way| {
            Dataset::default()
                .data(&points[way])
                .marker(Marker::Braille)
                .graph_type(kind)
                .fg(COLOURS[way])
        });
        let latest = values.last().map(|(_, pair)| *pair).unwrap_or_default();
        let latest = [0, 1]
            .map(|way| format!("{} ", latest[way].map_or("-".into(), self.text)).fg(COLOURS[way]));
        let title: Line<'_> =
            [Span::from(format!(" {} ", self.title)).bold()].into_iter().chain(latest).collect();
        let footer = Line::from(format!(" last {:.0}s ", span.as_secs_f64())).right_aligned();
        let chart = Chart::new(lines.into())
            .block(
                Block::bordered()
                    .border_style(Color::DarkGray)
                    .title_style(Color::Reset)
                    .title(title)
                    .title_bottom(footer),
            )
            .x_axis(Axis::default().bounds([-span.as_secs_f64(), 0.0]))
            .y_axis(
                Axis::default()
                    .bounds([height(ticks[0]), height(ticks[2])])
                    .labels(ticks.map(self.text)),
            );
        frame.render_widget(chart, area);
    }
}

/// A round and even number above `value`.
fn ceiling(value: u64) -> u64 {
    let step = 2 * 10u64.pow(value.max(10).ilog10() - 1);
    let step = if value / step < 15 { step } else { 5 * step };
    (value / step + 1).saturating_mul(step).max(10)
}

fn table<'a>(history: &History, now: &Sample) -> Table<'a> {
    let stats = &history.stats;
    let row = |at: usize, name: String, rest: [[String; 4]; 2]| {
        let [forth, back] = [0, 1].map(|way| {
            let flow = now.activity(at)[way];
            let first = [
                Direction::BOTH[way].name().to_owned(),
                flow.rate.rounded().to_string(),
                flow.backlog.to_string(),
            ];
            first
                .into_iter()
                .chain(rest[way].clone())
                .map(move |text| Line::from(text).fg(COLOURS[way]).right_aligned())
        });
        let cells = forth.zip(back).map(|(forth, back)| vec![forth, back]);
        Row::new([vec![Line::from(name)]].into_iter().chain(cells)).height(2)
    };
    let whole = Direction::BOTH.map(|way| {
        let traffic = stats.traffic(way);
        let unasked = traffic.lost.total() + traffic.missed.total();
        [String::new(), String::new(), traffic.dropped.total().to_string(), unasked.to_string()]
    });
    let link = |at, link: &CloudStats| {
        let text = |time: Option<Nanos>| time.map_or("-".into(), |time| time.rounded().to_string());
        let [queueing, delay] = history.times(at, link.direction).map(text);
        [queueing, delay, link.dropped.total().to_string(), String::new()]
    };
    let clouds = stats.clouds.as_chunks::<2>().0.iter().zip(1..);
    let clouds = clouds.map(|(links, at)| {
        row(at, links[0].name.escape_debug().to_string(), links.each_ref().map(|it| link(at, it)))
    });
    let heads = ["way", "rate", "backlog", "queueing", "delay", "dropped", "unasked"];
    let heads =
        [Line::from("cloud")].into_iter().chain(heads.map(|head| Line::from(head).right_aligned()));
    let widths = [Min(10), Min(6), Min(11), Min(7), Min(8), Min(8), Min(9), Min(9)];
    Table::new([row(0, "(all)".into(), whole)].into_iter().chain(clouds), widths)
        .header(Row::new(heads).bold())
        .highlight_symbol("> ")
        .row_highlight_style(Style::new().bold())
}

#[cfg(test)]
mod tests {
    use npemu_control::stats::Stats;
    use npemu_dataplane::LinkState;
    use npemu_microengine::Snapshot;
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::*;

    /// Two seconds in which the last of twenty clouds forwards 12 Mbit/s.
    fn history() -> History {
        let stats = |seconds: u64| {
            let mut snapshot = Snapshot::default();
            snapshot.cloud_names = (0..20).map(|number| format!("c{number}\x1b")).collect();
            for lane in &mut snapshot.lanes {
                (lane.time, lane.clouds.links) =
                    (Nanos::from_secs(seconds), vec![LinkState::default(); 20]);
            }
            snapshot.lanes[0].clouds.links[19].counters.forwarded.bytes = seconds * 1_500_000;
            Stats::new(&snapshot, ["porta", "portb"])
        };
        let mut history = History::new(stats(0));
        (1..=2).for_each(|seconds| history.add(stats(seconds)));
        history
    }

    fn screen(width: u16, height: u16, selected: usize) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|frame| draw(frame, &history(), selected)).unwrap();
        terminal.backend().buffer().content().iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn the_selected_cloud_is_graphed_and_scrolled_to_with_its_name_as_plain_text() {
        let screen = screen(80, 24, 20);
        for wanted in [r"rate of c19\u{1b} 12Mbit/s", "> c19", "late, p99", "fidelity good"] {
            assert!(screen.contains(wanted), "{wanted} is not in {screen}");
        }
    }

    #[test]
    fn the_table_has_the_times_of_recent_packets() {
        let stats = |seconds: u64, packets: u64, total: u128| {
            let mut snapshot = Snapshot::default();
            snapshot.cloud_names = vec!["wan".into()];
            for lane in &mut snapshot.lanes {
                let mut link = LinkState::default();
                let counters = &mut link.counters;
                (counters.served.packets, counters.forwarded.packets) = (packets, packets);
                (counters.queueing.total, counters.delay.total) = (total, 3 * total);
                (lane.time, lane.clouds.links) = (Nanos::from_secs(seconds), vec![link]);
            }
            Stats::new(&snapshot, ["porta", "portb"])
        };
        // One packet that waits 7 ms, after so many of 1 ms that it does not move the mean.
        let (many, total) = (1_000_000_000, 1_000_000_000_000_000);
        let mut history = History::new(stats(0, many, total));
        for (seconds, is_recent) in [(1, true), (2, true), (9, false)] {
            history.add(stats(seconds, many + 1, total + 7_000_000));
            let mut terminal = Terminal::new(TestBackend::new(100, 30)).unwrap();
            terminal.draw(|frame| draw(frame, &history, 0)).unwrap();
            let cells = terminal.backend().buffer().content().iter();
            let screen: String = cells.map(|cell| cell.symbol()).collect();
            let shown = [" 7ms", " 21ms", " 3ms"].map(|time| screen.contains(time));
            assert_eq!(shown, [is_recent, is_recent, false], "{screen}");
        }
    }

    #[test]
    fn the_dashboard_reaches_each_edge_of_the_terminal() {
        for (width, height) in [(80, 24), (120, 16), (300, 90)] {
            let cells: Vec<char> = screen(width, height, 1).chars().collect();
            let rows: Vec<String> = cells.chunks(width.into()).map(String::from_iter).collect();
            assert!(rows[0].starts_with("npemu porta") && rows[0].ends_with("q quit"), "{rows:#?}");
            let graph_tops = rows.iter().filter(|row| row.starts_with('┌') && row.ends_with('┐'));
            assert_eq!(graph_tops.count(), 2, "{rows:#?}");
            assert!(rows[rows.len() - 1].starts_with("fidelity good"), "{rows:#?}");
        }
    }

    #[test]
    fn a_terminal_too_small_for_the_graphs_still_has_the_heading_or_the_verdict() {
        assert_eq!(screen(0, 0, 1), "");
        for (width, height) in [(1, 1), (9, 40), (30, 6), (200, 2)] {
            let screen = screen(width, height, 1);
            assert!(
                width < 9 || screen.contains("npemu") || screen.contains("fidelity"),
                "{screen}"
            );
        }
    }
}
