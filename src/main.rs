//! The `npemu` binary.

fn main() {}
