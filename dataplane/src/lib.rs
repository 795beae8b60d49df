//! What happens to a packet in npemu: clouds, queues and feedback hooks.
//!
//! This crate does no I/O, reads no clock and starts no thread. Time comes in as an argument and the next
//! deadline goes out, so the same clouds run on live ports, on capture files and in the simulator.

#![forbid(unsafe_code)]

mod alarms;
pub mod checksum;
mod counters;
mod driver;
mod filter;
mod frame;
mod headers;
mod heap;
mod hook;
mod hop;
mod link;
mod link_state;
mod network;
mod offline;
mod packet;
mod params;
mod pipeline;
mod planner;
mod queue;
mod rng;
pub mod settings;
mod slab;
mod stage;
#[cfg(test)]
mod test_frames;
mod timeline;
pub mod units;
pub mod wire;

pub use counters::{DropCause, Drops, LinkCounters, Spans, Tally};
pub use driver::{Driver, LinkId, Reply};
pub use filter::{Filter, FilterError};
pub use frame::{Ecn, Frame, FrameView};
pub use headers::protocol;
pub use heap::HeapBuffers;
pub use hook::{Feedback, Hook, Schemes, Verdict};
pub use link_state::{FULL_FRAME, LinkState};
pub use network::{Gauge, Network, Route, TooLarge};
pub use offline::{Offline, Outcome};
pub use packet::{Direction, Framing, Marks, Packet};
pub use params::{Param, ParamError, Params};
pub use pipeline::{Pipeline, Reading};
pub use planner::{Change, Planner};
pub use queue::Aqm;
pub use rng::{Rng, Seed};
