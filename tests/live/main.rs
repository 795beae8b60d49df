//! Real traffic through the binary, between test hosts in network namespaces. These check counts, not clocks.
//!
//! They need root and the tools that each names. Without them they skip and say so, except in CI.

mod attach;
mod bypass;
mod doctor;
mod drivers;
mod ecn;
mod faults;
mod forwarding;
#[path = "../guest/mod.rs"]
mod guest;
mod home;
mod hops;
mod hosts;
mod measure;
mod offloads;
mod proxy;
mod reports;
mod rig;
mod scenarios;
mod shell;
#[path = "../support/mod.rs"]
mod support;
