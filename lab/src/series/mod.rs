//! Values of one run over time.

mod plots;

use std::collections::HashMap;
use std::fmt::{Arguments, Write as _};
use std::io::{self, Write};
use std::ops::Range;

use npemu_dataplane::text::csv_field;
use npemu_dataplane::units::Nanos;

use crate::formula::Column;
use crate::links::Outline;

/// The time series of one run: a row for each sample, and a column for each quantity of a link or flow.
#[derive(Clone, Debug, Default)]
pub struct Series {
    columns: Vec<NamedColumn>,
    places: HashMap<String, usize>,
    rows: usize,
    links: Vec<(String, Outline)>,
    link_places: HashMap<String, usize>,
    /// When settings were changed from outside, and how.
    changes: Vec<(f64, String)>,
    /// How many rows make one point in a plot of rates, and how long they take, if it is more than one.
    pub(crate) smoothing: Option<(usize, Nanos)>,
}

#[derive(Clone, Debug)]
struct NamedColumn {
    name: String,
    /// NaN where there is no value. For a column of words, places in `words`.
    values: Vec<f64>,
    words: Vec<&'static str>,
}

impl NamedColumn {
    fn value(&self, row: usize) -> f64 {
        self.values.get(row).copied().unwrap_or(f64::NAN)
    }

    fn text(&self, row: usize) -> String {
        match self.value(row) {
            value if value.is_nan() => String::new(),
            value if self.words.is_empty() => value.to_string(),
            place => self.words[place as usize].to_owned(),
        }
    }
}

/// The row being added.
pub struct Row<'a> {
    series: &'a mut Series,
    name: String,
    /// The seconds since the row before.
    span: f64,
}

impl Row<'_> {
    /// Earlier rows that lack the column get `blank`.
    fn column(&mut self, name: Arguments<'_>, blank: f64) -> &mut NamedColumn {
        self.name.clear();
        _ = self.name.write_fmt(name);
        let Series { columns, places, rows, .. } = self.series;
        let place = places.get(&self.name).copied().unwrap_or_else(|| {
            places.insert(self.name.clone(), columns.len());
            columns.push(NamedColumn {
                name: self.name.clone(),
                values: Vec::new(),
                words: Vec::new(),
            });
            columns.len() - 1
        });
        columns[place].values.resize(*rows - 1, blank);
        &mut columns[place]
    }

    /// Has the rates that follow be over this `time`, which is not quite the row's own.
    pub fn cover(&mut self, time: Range<Nanos>) {
        self.span = (time.end - time.start).as_secs_f64();
    }

    /// Adds a value, or NaN for none.
    pub fn number(&mut self, name: Arguments<'_>, value: f64) {
        self.column(name, f64::NAN).values.push(value);
    }

    /// Adds the rate of so many `bits` since the row before.
    pub fn rate(&mut self, name: Arguments<'_>, bits: f64) {
        self.number(name, if self.span > 0.0 { (bits / self.span).round() } else { f64::NAN });
    }

    /// Adds a total so far. One that stays zero gets no column.
    pub fn count(&mut self, name: Arguments<'_>, count: u64) {
        if count > 0 {
            self.column(name, 0.0).values.push(count as f64);
        }
    }

    pub(crate) fn outline(&mut self, link: &str) -> &mut Outline {
        let Series { links, link_places, .. } = self.series;
        let place = link_places.get(link).copied().unwrap_or_else(|| {
            link_places.insert(link.to_owned(), links.len());
            links.push((link.to_owned(), Outline::default()));
            links.len() - 1
        });
        &mut links[place].1
    }

    pub(crate) fn word(&mut self, name: Arguments<'_>, word: &'static str) {
        let NamedColumn { values, words, .. } = self.column(name, f64::NAN);
        let place = words.iter().position(|known| *known == word).unwrap_or_else(|| {
            words.push(word);
            words.len() - 1
        });
        values.push(place as f64);
    }
}

impl Series {
    /// Adds a row for the sample that covers this `time`.
    #[doc(hidden)]
    pub fn row(&mut self, time: Range<Nanos>) -> Row<'_> {
        self.rows += 1;
        let mut row = Row { series: self, name: String::new(), span: 0.0 };
        row.number(format_args!("time"), time.end.as_secs_f64());
        row.cover(time);
        row
    }

    /// Has the plots mark that settings changed at `time`.
    #[doc(hidden)]
    pub fn add_change(&mut self, time: Nanos, what: String) {
        self.changes.push((time.as_secs_f64(), what));
    }

    pub(crate) fn links(&self) -> impl Iterator<Item = (&str, &Outline)> {
        self.links.iter().map(|(name, outline)| (name.as_str(), outline))
    }

    /// The names of the columns, `time` first.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|column| column.name.as_str())
    }

    /// The numbers in a column, with NaN for a row that has none.
    pub fn numbers(&self, name: &str) -> Option<Vec<f64>> {
        self.column(name).map(Column::numbers)
    }

    pub(crate) fn column(&self, name: &str) -> Option<Column> {
        let column = &self.columns[*self.places.get(name)?];
        Some(if column.words.is_empty() {
            Column::Numbers((0..self.rows).map(|row| column.value(row)).collect())
        } else {
            Column::Words((0..self.rows).map(|row| column.text(row)).collect())
        })
    }

    /// Writes every column that has a value as CSV, with a header.
    pub fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        let used = |column: &&NamedColumn| column.values.iter().any(|value| !value.is_nan());
        let columns: Vec<&NamedColumn> = self.columns.iter().filter(used).collect();
        let names: Vec<_> = columns.iter().map(|column| csv_field(&column.name)).collect();
        writeln!(out, "{}", names.join(","))?;
        (0..self.rows).try_for_each(|row| {
            let cells: Vec<String> = columns.iter().map(|column| column.text(row)).collect();
            writeln!(out, "{}", cells.join(","))
        })
    }
}
