//! Tables, plots and pages, whatever they show.

pub(crate) mod chart;
pub(crate) mod grid;
pub(crate) mod line;
pub(crate) mod page;
pub(crate) mod scale;
mod svg;
