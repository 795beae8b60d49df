//! A table of text, in several notations.

use std::fmt;

use npemu_dataplane::text::{csv_field, one_line, visible};
use npemu_dataplane::units::Nanos;

/// A table with a header. It displays as aligned text.
#[derive(Clone, Debug, Default)]
pub struct Grid {
    /// The header, then the rest.
    rows: Vec<Vec<String>>,
    /// How many columns, from the first, hold names. The others are set to the right.
    names: usize,
}

impl Grid {
    #[doc(hidden)]
    pub fn new(header: impl IntoIterator<Item = impl ToString>, names: usize) -> Self {
        Self { rows: vec![header.into_iter().map(|cell| cell.to_string()).collect()], names }
    }

    #[doc(hidden)]
    pub fn add(&mut self, row: impl IntoIterator<Item = String>) {
        self.rows.push(row.into_iter().collect());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rows.len() < 2
    }

    /// Leaves out the columns that have no value.
    pub(crate) fn without_blanks(mut self) -> Self {
        for column in (self.names..self.rows[0].len()).rev() {
            if self.rows[1..].iter().all(|row| row[column] == BLANK) {
                self.rows.iter_mut().for_each(|row| _ = row.remove(column));
            }
        }
        self
    }

    /// The table of a live run, with each row followed by its like in `simulated`.
    pub(crate) fn beside(&self, simulated: &Self) -> Self {
        let names = self.names;
        let marked = |row: &[String], mark: &str| {
            [&row[..names], &[mark.to_owned()], &row[names..]].concat()
        };
        let mut others: Vec<_> = simulated.rows[1..].iter().collect();
        let mut rows = vec![marked(&self.rows[0], "run")];
        for row in &self.rows[1..] {
            rows.push(marked(row, "live"));
            let twin = others.iter().position(|other| other[..names] == row[..names]);
            rows.extend(twin.map(|at| marked(others.remove(at), "simulated")));
        }
        rows.extend(others.iter().map(|row| marked(row, "simulated")));
        Self { rows, names: names + 1 }
    }

    fn lines(&self, line: impl Fn(&[String]) -> String) -> Vec<String> {
        self.rows.iter().map(|row| line(row) + "\n").collect()
    }

    /// As comma-separated values.
    pub fn to_csv(&self) -> String {
        self.lines(|row| row.iter().map(|cell| csv_field(cell)).collect::<Vec<_>>().join(","))
            .concat()
    }

    /// As a Markdown table.
    pub fn to_markdown(&self) -> String {
        let cell = |text: &String| format!("| {} ", markdown(text));
        let mut lines = self.lines(|row| row.iter().map(cell).collect::<String>() + "|");
        lines.insert(1, "|---".repeat(self.rows[0].len()) + "|\n");
        lines.concat()
    }

    pub(crate) fn to_html(&self) -> String {
        let mut html = String::from("<div class=\"wide\"><table>\n");
        for (number, row) in self.rows.iter().enumerate() {
            let tag = if number == 0 { "th" } else { "td" };
            html += "<tr>";
            for (column, cell) in row.iter().enumerate() {
                let class = match cell.to_lowercase().as_str() {
                    "holds" | "reproduced" => " class=\"holds\"".to_owned(),
                    "differs" => " class=\"differs\"".to_owned(),
                    _ if column < self.names => " class=\"name\"".to_owned(),
                    _ => String::new(),
                };
                html += &format!("<{tag}{class}>{}</{tag}>", escape(cell));
            }
            html += "</tr>\n";
        }
        html + "</table></div>\n"
    }
}

impl fmt::Display for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(header) = self.rows.first() else { return Ok(()) };
        let width = |column: usize| {
            self.rows.iter().map(|row| one_line(&row[column]).chars().count()).max()
        };
        let widths: Vec<usize> = (0..header.len()).filter_map(width).collect();
        let lines = self.lines(|row| {
            let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
                let cell = one_line(cell);
                let padding = " ".repeat(width - cell.chars().count());
                if column < self.names { cell + &padding } else { padding + &cell }
            });
            cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
        });
        f.write_str(lines.concat().trim_end())
    }
}

/// Stands for a figure that does not apply.
pub(crate) const BLANK: &str = "-";

pub(crate) fn time(seconds: Option<f64>) -> String {
    seconds.map_or(BLANK.to_owned(), |seconds| Nanos::from_secs_f64(seconds).rounded().to_string())
}

/// To three significant digits, or all the whole ones.
pub(crate) fn number(value: f64) -> String {
    match value.abs() {
        _ if value.is_nan() => BLANK.to_owned(),
        size if size >= 100.0 || value.fract() == 0.0 => format!("{:.0}", value + 0.0),
        size if size < 1e-4 => format!("{value:.1e}"),
        size => format!("{value:.*}", (2.0 - libm::log10(size).floor()) as usize),
    }
}

/// `text` as the content of an HTML element or attribute.
pub(crate) fn escape(text: &str) -> String {
    let text = visible(text);
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// `text` as a cell of a Markdown table. Marks that start nothing, as in `a_b < 1`, stay readable.
fn markdown(text: &str) -> String {
    let chars: Vec<char> = format!(" {} ", one_line(text)).chars().collect();
    let spelled = |around: &[char]| match (around[0], around[1], around[2]) {
        (before, '_', after) if before.is_alphanumeric() && after.is_alphanumeric() => "_".into(),
        (_, '<', after) if after != ' ' => "&lt;".into(),
        (_, '&', after) if after != ' ' => "&amp;".into(),
        (_, mark @ ('\\' | '`' | '*' | '_' | '[' | ']' | '~' | '$' | '|'), _) => {
            format!("\\{mark}")
        }
        (_, plain, _) => plain.to_string(),
    };
    chars.windows(3).map(spelled).collect()
}
