//! Real engines on in-memory ports, driven through the control socket. These check counts and order, and
//! of times only lower bounds.

mod bench;
mod changes;
mod clients;
mod feeds;
mod fuzz;
