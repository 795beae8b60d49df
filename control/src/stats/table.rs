//! The statistics as text for people.

use std::fmt::{self, Display};

use npemu_dataplane::units::{ByteSize, Nanos};

use super::{Causes, CloudStats, MissedRecords, Stats, Times, Traffic};

/// A fraction of 1 as a percentage, with two significant digits at least.
pub(super) fn percent(share: f64) -> String {
    let percent = share * 100.0;
    let decimals = if percent > 0.0 { (1.0 - percent.log10().floor()).max(0.0) } else { 0.0 };
    format!("{percent:.*}%", decimals as usize)
}

/// Lines up `rows`, the first `left` columns to the left and the others to the right.
fn lines(rows: &[Vec<String>], left: usize) -> Vec<String> {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let cell = |(column, (text, &width)): (usize, (&String, &usize))| {
        if column < left { format!("{text:<width$}") } else { format!("{text:>width$}") }
    };
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row.iter().zip(&widths).enumerate().map(cell).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// A table of clouds, without a newline at its end.
pub struct CloudTable<'a>(pub &'a [CloudStats]);

impl Display for CloudTable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let heads =
            ["cloud", "way", "received", "forwarded", "dropped", "backlog", "queueing", "delay"];
        let mean = |times: Option<Times>| {
            times.map_or("-".to_owned(), |times| times.mean.rounded().to_string())
        };
        let row = |cloud: &CloudStats| {
            vec![
                cloud.name.escape_debug().to_string(),
                cloud.direction.name().to_owned(),
                cloud.received.packets.to_string(),
                cloud.forwarded.packets.to_string(),
                cloud.dropped.total().to_string(),
                cloud.backlog.packets.to_string(),
                mean(cloud.queueing),
                mean(cloud.delay),
            ]
        };
        let rows: Vec<_> =
            [heads.map(String::from).to_vec()].into_iter().chain(self.0.iter().map(row)).collect();
        let lines = lines(&rows, 2);
        f.write_str(&lines[0])?;
        for (line, cloud) in lines[1..].iter().zip(self.0) {
            write!(f, "\n{line}")?;
            for details in details(cloud).iter().filter(|details| !details.is_empty()) {
                write!(f, "\n    {}", details.join(", "))?;
            }
        }
        Ok(())
    }
}

/// What has no column of its own: counts, extremes and gauges, where there is something to say.
fn details(cloud: &CloudStats) -> [Vec<String>; 3] {
    let counts = cloud
        .dropped
        .iter()
        .chain(cloud.events())
        .chain([(super::fault::SHUTDOWN, cloud.abandoned)]);
    let counts =
        counts.filter(|(_, count)| *count > 0).map(|(name, count)| format!("{name} {count}"));
    let worst = |name: &str, times: Option<Times>| {
        let varied = times.filter(|times| times.worst > times.mean);
        varied.map(|times| format!("worst {name} {}", times.worst.rounded()))
    };
    let peak = (cloud.peak_backlog > 0).then(|| format!("peak backlog {}", cloud.peak_backlog));
    let extremes = [peak, worst("queueing", cloud.queueing), worst("delay", cloud.delay)];
    let gauges = cloud.gauges.iter().map(|gauge| {
        let decimals =
            if gauge.value.abs() >= 1000.0 || gauge.value.fract() == 0.0 { 0 } else { 4 };
        format!("{} {} {:.decimals$}", gauge.source, gauge.name, gauge.value)
    });
    [counts.collect(), extremes.into_iter().flatten().collect(), gauges.collect()]
}

/// Rows with a column for each direction.
struct Sides<'a> {
    both: [&'a Traffic; 2],
    rows: Vec<Vec<String>>,
}

impl Sides<'_> {
    fn row<T: Display>(&mut self, label: &str, cell: impl Fn(&Traffic) -> T) {
        let [first, second] = self.both.map(|traffic| cell(traffic).to_string());
        self.rows.push(vec![label.to_owned(), first, second]);
    }

    fn row_if_any(&mut self, label: &str, count: impl Fn(&Traffic) -> u64) {
        if self.both.into_iter().any(|traffic| count(traffic) > 0) {
            self.row(label, count);
        }
    }

    fn causes(&mut self, label: &str, causes: fn(&Traffic) -> &Causes) {
        self.row(label, |traffic| causes(traffic).total());
        for (cause, _) in causes(self.both[0]).iter() {
            self.row_if_any(&format!("    {cause}"), |traffic| causes(traffic).get(cause));
        }
    }

    fn lateness(&mut self, label: &str, time: fn(&Traffic) -> Nanos) {
        self.row(label, |traffic| match traffic.lateness.count() {
            0 => "-".to_owned(),
            _ => time(traffic).rounded().to_string(),
        });
    }
}

impl Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut sides = Sides { both: [&self.a_to_b, &self.b_to_a], rows: Vec::new() };
        sides.rows.push(vec![
            format!("packets in {}", self.elapsed.rounded()),
            "a_to_b".to_owned(),
            "b_to_a".to_owned(),
        ]);
        sides.row("  received", |traffic| traffic.received.packets);
        sides.row_if_any("+ duplicated", |traffic| traffic.duplicated);
        sides.row_if_any("+ generated by hops", |traffic| traffic.generated);
        sides.row("= sent", |traffic| traffic.sent.packets);
        sides.causes("+ dropped as asked", |traffic| &traffic.dropped);
        sides.causes("+ lost unasked", |traffic| &traffic.lost);
        sides.row("+ in flight", |traffic| traffic.in_flight);
        sides.causes("missed before receipt", |traffic| &traffic.missed);
        sides.row("bytes received", |traffic| ByteSize(traffic.received.bytes).rounded());
        sides.row("bytes sent", |traffic| ByteSize(traffic.sent.bytes).rounded());
        sides.lateness("late, median", |traffic| traffic.lateness.median);
        sides.lateness("late, 99th percentile", |traffic| traffic.lateness.p99);
        sides.lateness("late, worst", |traffic| traffic.lateness.worst);
        sides.row_if_any("engine stalls over 1ms", |traffic| traffic.stalls.count());
        for (event, _) in self.a_to_b.events().iter() {
            sides.row_if_any(event, |traffic| traffic.events().get(event));
        }
        writeln!(f, "{}\n", lines(&sides.rows, 1).join("\n"))?;
        if !self.clouds.is_empty() {
            writeln!(f, "{}\n", CloudTable(&self.clouds))?;
        }
        for (number, engine) in self.engines.iter().enumerate() {
            let core = engine.core.map(|core| format!(" on core {core}")).unwrap_or_default();
            writeln!(f, "engine {number}{core}: load {}", percent(engine.load))?;
        }
        let MissedRecords { log, capture } = self.missed_records;
        for (what, missed) in [("the log", log), ("captures", capture)] {
            if missed > 0 {
                writeln!(f, "{what} could not keep up and missed {missed} records")?;
            }
        }
        self.fidelity.fmt(f)
    }
}
