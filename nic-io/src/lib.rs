//! Frame I/O for npemu: the packet pool, AF_XDP, AF_PACKET, TAP and capture files.
//!
//! Traffic runs in two [`Lane`]s, one for each direction. A lane is the [`Receiver`] of one port,
//! the [`Transmitter`] of the other and its own share of the pool, its [`FramePool`]. Frames circulate
//! inside their lane, so two threads with a lane each share nothing. [`open`] makes the lanes of two
//! real ports; [`memory`] has ports for tests and benchmarks.
#![allow(unsafe_code)]

mod attach;
mod audit;
mod backend;
mod bpf;
pub mod capture;
mod counters;
mod error;
mod file;
mod interface;
pub mod memory;
mod offload;
mod open;
mod packet;
mod pool;
mod port;
mod privilege;
mod released;
mod spec;
mod sys;
mod tap;
mod xdp;

pub use attach::{Diversion, attach};
pub use audit::{Audit, PortAudit};
pub use backend::{Backend, OpenOptions, PortInfo};
pub use counters::{PortCounter, RxCounters, TxCounters};
pub use error::PortError;
pub use file::OutputFile;
pub use interface::{
    Interface, Namespace, Restore, XdpMode, XdpSupport, drop_privileges, is_ipv6_link_local,
};
pub use open::{Advice, Forecast, Ports, forecast, open};
pub use packet::{Endpoint, Tester};
pub use pool::{FrameHandle, FramePool, Warmer, available_memory, prefer_huge_pages};
pub use port::{Handover, Lane, NextArrival, Receiver, Transmitter};
#[allow(deprecated)]
pub use released::*;
pub use spec::PortSpec;
