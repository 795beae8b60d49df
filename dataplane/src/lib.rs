//! What happens to a packet in npemu: clouds, queues and feedback hooks.
//!
//! This crate does no I/O, reads no clock and starts no thread. Time comes in as an argument and the next
//! deadline goes out, so the same clouds run on live ports, on capture files and in the simulator.

#![forbid(unsafe_code)]

mod delay_line;
mod filter;
mod hook;
mod link;
mod network;
mod packet;
mod params;
mod queue;
mod registry;
mod released;
mod rewrite;
mod rng;
pub mod settings;
mod stage;
mod stats;
pub mod text;
pub mod units;
pub mod wire;

pub use filter::{Filter, FilterError, Prefilter};
pub use hook::{Feedback, Hook, Verdict};
pub use link::{Route, TooLarge};
pub use network::{
    Change, Footprint, Gauge, Network, Offline, Outcome, Pipeline, Planner, Reading,
};
pub use packet::{Direction, Driver, Fifo, HeapBuffers, IcmpReply, LinkId, Marks, Packet};
pub use params::{Param, ParamError, ParamKind, ParamSpec, Params};
pub use queue::{Aqm, Discipline, QueueAccess};
pub use registry::Schemes;
pub use released::*;
pub use rng::{Rng, Seed};
pub use stats::{
    DropCause, Drops, EventCounter, FULL_FRAME, LinkCounters, LinkHistory, LinkState, Spans, Tally,
};
pub use wire::{Ecn, Frame, FrameView, Framing, checksum, protocol};
