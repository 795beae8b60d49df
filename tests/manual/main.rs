//! Holds the manual to the program.

mod examples;
mod links;
