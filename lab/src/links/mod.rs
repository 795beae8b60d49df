//! What links did over time, in any kind of run: their samples, and the plots of them.

mod plots;
mod sample;
mod waits;

pub(crate) use sample::Outline;
pub use sample::{LinkSample, LinkSampler, link_name};
