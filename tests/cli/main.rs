//! Tests of the whole program that need no privileges.

mod check;
mod control;
mod demo;
mod replay;
mod series;
mod sim;
#[path = "../support/mod.rs"]
mod support;
mod wireshark;

use support::skip;
