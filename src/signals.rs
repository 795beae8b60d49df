//! Signals as flags that a loop can poll.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::{SigId, flag};

use crate::error::{Failure, Result};

/// `timeout` and `sudo` can deliver one Ctrl-C twice, so signals this close together count as one.
const ECHO: Duration = Duration::from_millis(100);

/// SIGINT and SIGTERM, which ask for the end, and SIGHUP.
pub(crate) struct Signals {
    end: Arc<AtomicBool>,
    hang_up: Arc<AtomicBool>,
    last_end: Option<Instant>,
    fatal: Vec<SigId>,
}

impl Signals {
    /// Catches the signals. An end that is asked for twice before it is taken ends the process at once, as
    /// the way out of a call that blocks, until [`never_fatal`](Self::never_fatal).
    pub(crate) fn catch() -> Result<Self> {
        let mut signals = Self {
            end: Arc::default(),
            hang_up: Arc::default(),
            last_end: None,
            fatal: Vec::new(),
        };
        let mut register = || {
            for signal in [SIGINT, SIGTERM] {
                signals
                    .fatal
                    .push(flag::register_conditional_default(signal, Arc::clone(&signals.end))?);
                flag::register(signal, Arc::clone(&signals.end))?;
            }
            flag::register(SIGHUP, Arc::clone(&signals.hang_up))
        };
        register()
            .map_err(|error| Failure::running(format_args!("cannot catch signals: {error}")))?;
        Ok(signals)
    }

    /// From now on no number of signals ends the process by itself.
    pub(crate) fn never_fatal(&mut self) {
        self.fatal.drain(..).for_each(|id| _ = signal_hook::low_level::unregister(id));
    }

    /// Whether the end has been asked for since the last call.
    pub(crate) fn take_end(&mut self) -> bool {
        let asked = self.end.swap(false, Ordering::Relaxed)
            && self.last_end.is_none_or(|last| last.elapsed() > ECHO);
        if asked {
            self.last_end = Some(Instant::now());
        }
        asked
    }

    /// Whether there has been a SIGHUP since the last call.
    pub(crate) fn take_hang_up(&self) -> bool {
        self.hang_up.swap(false, Ordering::Relaxed)
    }
}
