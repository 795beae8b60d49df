//! Frame I/O for npemu: the packet pool, AF_XDP, AF_PACKET, TAP and capture files.
//!
//! Traffic runs in two [`Lane`]s, one for each direction. A lane is the [`Receiver`] of one port,
//! the [`Transmitter`] of the other and its own share of the pool, its [`Frames`]. Frames circulate
//! inside their lane, so two threads with a lane each share nothing. [`open`] makes the lanes of two
//! real ports; [`memory`] has ports for tests and benchmarks.
#![allow(unsafe_code)]

pub mod capture;
mod error;
pub mod host;
pub mod memory;
mod open;
mod output;
mod pool;
mod port;
mod spec;

pub use error::PortError;
pub use open::{Backend, OpenOptions, PortInfo, Ports, Restore, XdpMode, open};
pub use output::OutputFile;
pub use pool::{Frame, Frames};
pub use port::{Lane, Outlook, Receiver, RxCounters, Transmitter, TxCounters};
pub use spec::PortSpec;
