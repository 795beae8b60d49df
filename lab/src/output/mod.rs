//! Results as tables, plots and reports.

pub(crate) mod chart;
pub(crate) mod grid;
mod overview;
pub(crate) mod report;
mod scale;
pub(crate) mod tables;
