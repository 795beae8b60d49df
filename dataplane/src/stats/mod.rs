//! What a link counts, and what can be read of it.

mod counters;
mod link_state;
mod meter;

pub use counters::{DropCause, Drops, EventCounter, LinkCounters, Spans, Tally};
pub use link_state::{FULL_FRAME, LinkHistory, LinkState};
pub(crate) use meter::Meter;
