//! One HTML page that needs no other file.

use super::chart::Chart;
use super::grid::{Grid, escape};
use super::svg::Drawing;

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");

/// A report, built from top to bottom.
#[derive(Clone, Debug)]
pub struct Page {
    title: String,
    /// How it came about, like "Simulated".
    origin: &'static str,
    body: String,
    /// The file name and the SVG of each plot.
    plots: Vec<(String, String)>,
}

impl Page {
    /// An empty page. `origin` starts the sentence that ends "by npemu" and its version.
    pub fn new(title: &str, origin: &'static str) -> Self {
        Self { title: escape(title), origin, body: String::new(), plots: Vec::new() }
    }

    /// Opens a section.
    pub fn heading(&mut self, id: &str, text: &str) {
        self.body += &format!("<h2 id=\"{}\">{}</h2>\n", escape(id), escape(text));
    }

    /// Adds `text`, unless it is empty.
    pub fn paragraph(&mut self, text: &str) {
        if !text.is_empty() {
            self.body += &format!("<p>{}</p>\n", escape(text));
        }
    }

    /// Adds a finding that stands out by its `grade`: good, fair or bad.
    pub fn finding(&mut self, grade: &str, text: &str) {
        self.body += &format!("<p class=\"finding {}\">{}</p>\n", escape(grade), escape(text));
    }

    /// Adds `table`, unless it has no rows.
    pub fn table(&mut self, table: &Grid) {
        if !table.is_empty() {
            self.body += &table.to_html();
        }
    }

    /// Adds `text` as it is, in a fixed-width font.
    pub fn code(&mut self, text: &str) {
        self.body += &format!("<pre>{}</pre>\n", escape(text.trim_end()));
    }

    /// Hides what `fill` adds behind a line that opens it.
    pub fn folded(&mut self, summary: &str, fill: impl FnOnce(&mut Self)) {
        self.body += &format!("<details><summary>{}</summary>\n", escape(summary));
        fill(self);
        self.body += "</details>\n";
    }

    /// Adds plots, side by side if there is room.
    pub fn charts(&mut self, charts: &[Chart]) {
        self.body += "<div class=\"plots\">\n";
        for chart in charts {
            let (drawing, name) = (Drawing::new(chart), self.file_name(&chart.name));
            let (svg, values) =
                (drawing.to_svg(), drawing.values().to_string().replace('<', "\\u003c"));
            self.body += &format!(
                "<figure data-file=\"{name}\">\n{svg}<script type=\"application/json\">{values}</script></figure>\n"
            );
            self.plots.push((name, svg));
        }
        self.body += "</div>\n";
    }

    fn file_name(&self, name: &str) -> String {
        let safe = |it: char| if it.is_ascii_alphanumeric() || it == '_' { it } else { '-' };
        let stem: String = name.chars().map(safe).take(100).collect();
        let (mut name, mut number) = (format!("{stem}.svg"), 1);
        while self.plots.iter().any(|(taken, _)| taken.eq_ignore_ascii_case(&name)) {
            number += 1;
            name = format!("{stem}-{number}.svg");
        }
        name
    }

    /// The file name and the SVG document of each plot.
    pub fn plots(&self) -> &[(String, String)] {
        &self.plots
    }

    /// The whole page.
    pub fn to_html(&self) -> String {
        let (Self { title, origin, body, .. }, version) = (self, env!("CARGO_PKG_VERSION"));
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}\
             <footer>{origin} by npemu {version}.</footer>\n<script>\n{SCRIPT}</script>\n</body>\n</html>\n"
        )
    }
}
