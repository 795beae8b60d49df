//! The simulator of npemu: the clouds, hooks and end hosts that run on the wire, joined in virtual time.
//!
//! A [`Scenario`] is a document. A [`Plan`] checks it and simulates its runs, each to a [`Record`].
//! [`Results`] turns the records into tables, figures and verdicts.
//!
//! ```
//! use npemu_dataplane::Schemes;
//! use npemu_lab::{Plan, Scenario};
//!
//! let mut scenario = Scenario::dumbbell();
//! for assignment in ["protocol=xcp", "rate=2mbit", "flows=2", "duration=10s", "warmup=5s"] {
//!     scenario.set(assignment)?;
//! }
//! let record = Plan::new(scenario, &Schemes::default())?.simulate(0, &mut ())?;
//! assert!(record.summary.utilisation > Some(0.9));
//! # Ok::<(), npemu_lab::Error>(())
//! ```

#![forbid(unsafe_code)]

mod batch;
mod cases;
mod engine;
mod error;
mod formula;
mod key;
mod links;
pub mod live;
mod output;
mod papers;
mod plan;
mod record;
mod released;
mod results;
mod scenario;
mod series;
mod summary;
mod verdict;

/// What the `npemu` command makes the reports of its other runs from.
#[doc(hidden)]
pub mod report {
    pub use crate::links::{LinkSample, LinkSampler, link_name};
    pub use crate::output::chart::Chart;
    pub use crate::output::line::Line;
    pub use crate::output::page::Page;
    pub use crate::output::scale::Unit;
    pub use crate::results::Run;
    pub use crate::series::Row;
}

pub use batch::{Batch, Shard};
pub use engine::{Observer, Tapped};
pub use error::{Error, Result};
pub use output::grid::Grid;
pub use papers::Experiment;
pub use plan::Plan;
pub use record::{Journal, Record};
pub use results::Results;
pub use scenario::Scenario;
pub use series::Series;
pub use summary::{FlowSummary, GroupSummary, LinkSummary, Summary};
pub use verdict::{Part, State, Verdict};
