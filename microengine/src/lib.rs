//! The pinned workers of npemu, and its virtual-time driver for captures.
//!
//! A microengine is a thread that serves one direction or both: it receives a burst, runs the clouds up to
//! now, and transmits what is due. [`Engines`] is the control thread's handle on them.

#![forbid(unsafe_code)]

mod clock;
mod driver;
mod engine;
mod engines;
mod fate;
mod fate_log;
mod histogram;
mod jam;
mod join_wait;
mod picks;
mod pool;
mod replay;
mod snapshot;
#[cfg(test)]
mod tests;
mod waker;
mod worker;

pub use clock::Clock;
pub use engine::Idle;
pub use engines::{EngineError, EngineOptions, Engines};
pub use fate::{Fate, Tap, TapId};
pub use fate_log::FateLog;
pub use histogram::Histogram;
#[doc(hidden)]
pub use picks::{FlowKey, Picks};
pub use pool::PoolPlan;
pub use replay::{Replayed, replay, replay_within};
#[doc(hidden)]
pub use replay::{Watcher, replay_watched};
pub use snapshot::{LaneCounters, LaneSnapshot, Snapshot};
