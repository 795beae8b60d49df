//! Ports that live in memory, for tests, benchmarks and demonstrations.

mod channel;
mod generator;
mod sink;
#[cfg(test)]
mod tests;

pub use channel::{ChannelReceiver, ChannelTransmitter, Sent, inlet, outlet};
pub use generator::{Generator, Stamp};
pub use sink::{Sink, Tally};
