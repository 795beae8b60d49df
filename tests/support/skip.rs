//! Skipping a test. `nic-io/tests/live/skip.rs` is a link to this file, which `cargo package` follows.

use std::io::Write;

/// Says why a test is skipped, past the harness's capture. In CI a skip fails.
pub(crate) fn skip<T: Default>(reason: &str) -> T {
    assert!(std::env::var("CI").as_deref() != Ok("true"), "cannot skip in CI: {reason}");
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    _ = std::io::stderr().write_all(format!("skipped {test}: {reason}\n").as_bytes());
    T::default()
}
