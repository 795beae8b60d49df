//! The XScale of npemu: live changes, the control socket and statistics.
//!
//! A [`Controller`] owns the engines and the settings of one run. A [`Server`] lets [`Client`]s reach it over
//! a Unix socket, and [`Metrics`] shows its [`stats`] to Prometheus. All of their work is done off the engines'
//! threads, and none of them holds the controller while it waits for a peer.
//!
//! ```no_run
//! let mut emulator = npemu_control::Client::connect(None)?;
//! emulator.set(Some("wan"), &["delay=40ms", "loss=1%"])?;
//! println!("{}", emulator.stats()?.a_to_b.sent.packets);
//! # Ok::<(), npemu_control::Error>(())
//! ```

#![forbid(unsafe_code)]

mod changes;
mod client;
mod controller;
mod error;
mod feed;
mod listener;
mod metrics;
mod outages;
mod pool;
mod protocol;
mod recorder;
mod server;
mod socket;
pub mod stats;

pub use client::{Capture, Client};
#[doc(hidden)]
pub use controller::Sample;
pub use controller::{Changed, Controller, Launch, Stop};
pub use error::{Error, ErrorKind, Result};
pub use feed::Log;
pub use metrics::Metrics;
pub use pool::Pool;
pub use protocol::Progress;
pub use server::Server;
pub use socket::Socket;
