//! `npemu ctl wait`.

use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use npemu_control::Client;
use npemu_dataplane::units::Nanos;

use crate::error::{Failure, Result};

const RETRY: Duration = Duration::from_millis(20);

pub(super) fn run(path: Option<PathBuf>, timeout: Nanos) -> Result<()> {
    let began = Instant::now();
    let (tell, attempts) = mpsc::channel();
    // An emulator that is still opening its ports takes the connection, and answers only once it forwards.
    let attempt = move || Client::connect(path.as_deref())?.show().map(drop);
    thread::spawn(move || {
        while tell.send(attempt()).is_ok() {
            thread::sleep(RETRY);
        }
    });
    let mut why = "it does not answer".to_owned();
    loop {
        match attempts.recv_timeout(Duration::from(timeout).saturating_sub(began.elapsed())) {
            Ok(Err(error)) if !error.is_usage() => why = error.to_string(),
            Ok(outcome) => return Ok(outcome?),
            Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {
                return Err(Failure::running(format_args!(
                    "npemu is not ready after {timeout}: {why}\n  fix: see what it printed, or raise --timeout"
                )));
            }
        }
    }
}
