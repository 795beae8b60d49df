//! Tests of the whole program that need no privileges.

mod check;
mod control;
mod demo;
mod replay;
mod sim;
mod wireshark;

/// Says that a test is skipped. Under CI, where nothing may be missing, it fails instead.
fn skip(reason: &str) {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip under CI: {reason}");
    // Past the harness, which hides what a passing test prints.
    _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        (format!("skipped: {reason}") + "\n").as_bytes(),
    );
}
