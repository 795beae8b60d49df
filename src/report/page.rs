//! The report of a run of the engines, or of a replay.

use std::borrow::Cow;

use npemu_config::Config;
use npemu_dataplane::Direction;
use npemu_dataplane::units::ByteSize;
use npemu_lab::report::{Chart, Line, Page, Unit};
use npemu_lab::{Grid, Series};

use super::Files;
use super::recording::{NamedFlow, Recording};
use crate::error::Result;

/// What a report says beside its recording.
pub(crate) struct Account {
    title: String,
    origin: &'static str,
    /// Each with its grade.
    findings: Vec<(String, String)>,
    command: String,
    settings: String,
    seed: u64,
}

impl Account {
    /// Of this process's command, which starts with `config`. `origin` is as for [`Page::new`].
    pub(crate) fn new(origin: &'static str, config: &Config) -> Self {
        let mut words: Vec<_> =
            std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
        let seed = config.settings().seed.0;
        let title = format!("npemu {}", words.get(1).map_or("", String::as_str));
        if let [program, command, ..] = &mut words[..] {
            let (name, command) =
                (program.rsplit('/').next().unwrap_or_default().to_owned(), command.clone());
            let drawn = ["--seed".to_owned(), seed.to_string()]
                .into_iter()
                .filter(|_| config.seed_was_drawn());
            words.splice(..2, [name, command].into_iter().chain(drawn));
        }
        let command = words.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" ");
        Self { title, origin, findings: Vec::new(), command, settings: config.to_toml(), seed }
    }

    /// Adds a line at the top, which stands out by its `grade`: good, fair or bad.
    pub(crate) fn add_finding(&mut self, grade: impl ToString, text: impl ToString) {
        self.findings.push((grade.to_string(), text.to_string()));
    }

    /// Writes `files`. The `statistics` are those that the command prints.
    pub(crate) fn save(
        &self,
        files: Files,
        mut recording: Recording,
        statistics: &str,
    ) -> Result<()> {
        let (series, flows) = recording.finish();
        files.save(Some(&series), || Ok(self.page(&recording, &series, &flows, statistics)))
    }

    fn page(
        &self,
        recording: &Recording,
        series: &Series,
        flows: &[NamedFlow],
        statistics: &str,
    ) -> Page {
        let mut page = Page::new(&self.title, self.origin);
        self.findings.iter().for_each(|(grade, text)| page.finding(grade, text));
        page.paragraph(&format!("{} {}", method(recording), series.omissions()));
        page.table(&series.changes_table());
        page.charts(&charts(series, flows));
        page.heading("totals", "Totals");
        page.table(&series.queueing_table());
        let mut table = Grid::new(["largest flows", "direction", "sent"], 2);
        for NamedFlow { name, direction, bytes, .. } in flows {
            table.add([
                name.clone(),
                direction.name().into(),
                ByteSize(*bytes).rounded().to_string(),
            ]);
        }
        page.table(&table);
        page.code(statistics);
        page.heading("again", "To run it again");
        page.code(&self.command);
        page.paragraph(&format!(
            "It started with seed {} and these settings, which -c takes as a file.",
            self.seed
        ));
        page.code(&self.settings);
        page
    }
}

fn method(recording: &Recording) -> String {
    let mut text = format!("A sample covers {}", recording.width);
    if recording.width > recording.sample {
        text += &format!(", as there were too many of {} to keep", recording.sample);
    }
    text += ".";
    if recording.longest() > recording.width * 2 {
        text += &format!(
            " Over a silence or a stall, the longest covers {}.",
            recording.longest().rounded()
        );
    }
    if !recording.is_exact {
        text += " Packets or flows were too many to follow each one, so percentiles and the flows' shares are estimates.";
    }
    if let left @ 1.. = recording.changes_left_out {
        text += &format!(" The last {left} changes of settings are not listed.");
    }
    text
}

fn charts(series: &Series, flows: &[NamedFlow]) -> Vec<Chart> {
    let both = |label: &str, column: &str| {
        Direction::BOTH
            .map(|way| (format!("{label}{}", way.name()), format!("{}.{column}", way.name())))
    };
    let named = flows.iter().map(|flow| series.line(&flow.name, &flow.name));
    let others =
        both("others, ", "other_flows").map(|(label, column)| series.line(&label, &column));
    let lines = named.chain(others.into_iter().filter(Line::shows_something)).collect();
    let lost = both("", "lost").map(|(label, column)| series.line_per_second(&label, &column));
    let late = [both("packets, ", "late"), both("stalls, ", "stall")].concat();
    let late: Vec<_> =
        late.iter().map(|(label, column)| (label.as_str(), column.as_str())).collect();

    let mut charts = series.link_charts();
    charts.extend(series.chart(
        "flows",
        "The largest flows, as delivered",
        ("rate", Unit::Rate),
        lines,
    ));
    charts.extend(series.gauge_charts(&[]));
    charts.extend(series.lateness_chart(&late));
    let y = ("packets per second", Unit::Plain);
    charts.extend(series.chart("lost", "Packets that the emulator lost unasked", y, lost.into()));
    charts
}

/// `word` as a shell reads it back.
fn quoted(word: &str) -> Cow<'_, str> {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "%+,-./:=@_".contains(it);
    match !word.is_empty() && word.chars().all(is_plain) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")).into(),
    }
}
