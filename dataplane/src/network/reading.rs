//! What a network reports about itself.

use crate::packet::LinkId;
use crate::stats::{LinkHistory, LinkState};

/// One value that a hook or a queue discipline reports.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Gauge {
    /// Where it runs.
    pub link: LinkId,
    /// The scheme or discipline.
    pub source: &'static str,
    /// What is measured.
    pub name: &'static str,
    /// The value.
    pub value: f64,
}

/// The state of a [`Pipeline`](crate::Pipeline) at one instant.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reading {
    /// Each cloud's link, in the order of [`Planner::cloud_names`](crate::Planner::cloud_names).
    pub links: Vec<LinkState>,
    /// The history of each.
    pub histories: Vec<LinkHistory>,
    /// What their hooks and queue disciplines report.
    pub gauges: Vec<Gauge>,
    /// The packets inside.
    pub in_flight: u64,
}
