//! The XScale of npemu: live changes, the control socket and statistics.

#![forbid(unsafe_code)]

pub mod stats;
