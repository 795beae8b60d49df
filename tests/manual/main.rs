//! Holds the manual to the program.

mod examples;
mod flags;
mod links;
#[path = "../support/skip.rs"]
mod skip;
