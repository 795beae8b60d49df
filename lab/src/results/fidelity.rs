//! The verdicts on live runs.

use super::Results;
use crate::output::grid::Grid;
use crate::output::page::Page;

impl Results<'_> {
    /// A row for each live run.
    pub(super) fn fidelity(&self) -> Grid {
        let axes = || self.plan.sweep.labels(0).map(|(axis, _)| axis);
        let mut grid = Grid::new(axes().chain(["fidelity", "reason"]), axes().count() + 2);
        for (run, record) in &self.records {
            if let Some(fidelity) = &record.fidelity {
                let labels = self.plan.sweep.labels(*run).map(|(_, label)| label.to_owned());
                grid.add(labels.chain([fidelity.grade.clone(), fidelity.reason.clone()]));
            }
        }
        grid
    }

    /// Puts the worst of them where it cannot be missed.
    pub(super) fn add_worst_fidelity(&self, page: &mut Page) {
        let all = || self.records().filter_map(|record| record.fidelity.as_ref());
        let of_grade = |grade| all().filter(move |fidelity| fidelity.grade == grade);
        let Some(worst) = ["bad", "fair", "good"].into_iter().find_map(|it| of_grade(it).next())
        else {
            return;
        };
        let (grade, runs) = (worst.grade.as_str(), all().count());
        let text = match runs {
            1 => format!("fidelity {grade}: {}", worst.reason),
            _ => format!("fidelity {grade} in {} of {runs} runs", of_grade(grade).count()),
        };
        page.finding(grade, &text);
    }
}
