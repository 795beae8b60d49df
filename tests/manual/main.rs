//! Holds the manual to the program.

mod examples;
mod flags;
mod links;
