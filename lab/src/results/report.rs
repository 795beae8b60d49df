//! The report of a plan's results.

use super::Results;
use super::overview;
use crate::error::Result;
use crate::output::chart::Chart;
use crate::output::page::Page;
use crate::series::Series;
use crate::verdict::Verdict;

/// Results, with the time series of each run or of none.
pub type Run<'a> = (&'a Results<'a>, &'a [Series]);

impl Results<'_> {
    /// The tables and plots as one HTML page. The `series` of a single run gives plots over time.
    pub fn report(&self, series: Option<&Series>) -> Result<String> {
        Ok(self.page(series.map_or(&[], std::slice::from_ref), None)?.to_html())
    }

    /// That page, with the `series` of each run or of none. It for a live plan can have the `simulated` results beneath its own.
    #[doc(hidden)]
    pub fn page(&self, series: &[Series], simulated: Option<Run<'_>>) -> Result<Page> {
        let mut page = Page::new(self.plan.title(), origin(self.plan.is_live()));
        self.add_worst_fidelity(&mut page);
        let warnings = self.plan.warnings().iter().chain(&self.warnings);
        warnings.for_each(|text| page.finding("fair", &format!("Warning: {text}.")));
        page.paragraph(&self.plan.about);
        add_verdicts(&mut page, &self.verdicts()?);
        let tables = self.tables_beside(simulated.map(|it| it.0));
        tables.iter().take(1).for_each(|headlines| page.table(headlines));
        let mut charts = self.charts(series)?;
        if let Some((results, series)) = simulated {
            charts = Chart::overlay(charts, results.charts(series)?);
        }
        if let [series] = series {
            page.paragraph(&series.omissions());
            page.table(&series.changes_table());
        }
        page.charts(&charts);
        if let [series] = series {
            let own = series.queueing_table();
            let other = simulated.and_then(|it| it.1.first()).map(Series::queueing_table);
            page.table(&other.map(|other| own.beside(&other)).unwrap_or(own));
        }
        tables.iter().skip(1).for_each(|table| page.table(table));
        self.add_source(&mut page);
        Ok(page)
    }

    fn charts(&self, series: &[Series]) -> Result<Vec<Chart>> {
        let mut charts = self.own_charts()?;
        charts.extend(match (series, self.records().next()) {
            ([series], Some(record)) => overview::of_run(&record.summary, series),
            _ => [overview::of_runs(self, series), overview::of_sweep(self)].concat(),
        });
        Ok(charts)
    }

    /// The checks and figures of several scenarios as one HTML page.
    pub fn joint_report(title: &str, all: &[Self]) -> Result<String> {
        let mut page = Page::new(title, origin(all.iter().any(|results| results.plan.is_live())));
        add_verdicts(
            &mut page,
            &all.iter().map(Self::verdicts).collect::<Result<Vec<_>>>()?.concat(),
        );
        for results in all {
            let (name, title) = (results.plan.name(), results.plan.title());
            page.heading(name, &format!("{name}: {title}"));
            page.paragraph(&results.plan.about);
            page.charts(&results.own_charts()?);
            page.folded("Results", |page| {
                results.tables().iter().for_each(|table| page.table(table))
            });
            page.folded("Scenario", |page| page.code(&results.plan.scenario.to_toml()));
        }
        Ok(page.to_html())
    }

    fn add_source(&self, page: &mut Page) {
        let mut seeds: Vec<u64> = self.records().map(|record| record.seed).collect();
        seeds.sort_unstable();
        seeds.dedup();
        let seeds = match seeds[..] {
            [only] => format!("seed {only}"),
            _ => format!("{} seeds", seeds.len()),
        };
        let command = if self.plan.is_live() { "live" } else { "sim" };
        page.heading("again", "To run it again");
        page.paragraph(&format!(
            "This is the scenario with its flags applied. It ran with {seeds}. Save it, and give it to npemu {command}."
        ));
        page.code(&self.plan.scenario.to_toml());
    }
}

fn add_verdicts(page: &mut Page, verdicts: &[Verdict]) {
    Verdict::tables(verdicts).iter().for_each(|table| page.table(table));
}

fn origin(live: bool) -> &'static str {
    if live { "Run live" } else { "Simulated" }
}
