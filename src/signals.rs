//! Signals as flags that a loop can poll.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::{SigId, flag};

use crate::error::{Failure, Result};
use crate::hang_up::{Asked, HangUps};

/// `timeout` and `sudo` can deliver one Ctrl-C twice, so signals this close together count as one.
const ECHO: Duration = Duration::from_millis(100);

/// SIGINT and SIGTERM, which ask for the end, and SIGHUP.
pub(crate) struct Signals {
    end: Arc<AtomicBool>,
    hang_up: Arc<AtomicBool>,
    hang_ups: HangUps,
    last_end: Option<Instant>,
    fatal: Vec<SigId>,
}

impl Signals {
    /// Catches the signals. An end that is asked for twice before it is taken ends the process at once, as
    /// the way out of a call that blocks, until [`never_fatal`](Self::never_fatal).
    pub(crate) fn catch() -> Result<Self> {
        let signals = Self::catch_end()?;
        flag::register(SIGHUP, Arc::clone(&signals.hang_up)).map_err(cannot_catch)?;
        Ok(signals)
    }

    /// The same, but SIGHUP keeps its usual meaning.
    pub(crate) fn catch_end() -> Result<Self> {
        let mut signals = Self {
            end: Arc::default(),
            hang_up: Arc::default(),
            hang_ups: HangUps::new(),
            last_end: None,
            fatal: Vec::new(),
        };
        for signal in [SIGINT, SIGTERM] {
            let fatal = flag::register_conditional_default(signal, Arc::clone(&signals.end));
            signals.fatal.push(fatal.map_err(cannot_catch)?);
            flag::register(signal, Arc::clone(&signals.end)).map_err(cannot_catch)?;
        }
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

    /// In place of that, for a command that can reload. To be called often.
    pub(crate) fn take_meaning_of_hang_up(&mut self) -> Option<Asked> {
        self.hang_ups.poll(self.take_hang_up())
    }
}

fn cannot_catch(error: std::io::Error) -> Failure {
    Failure::running(format_args!("cannot catch signals: {error}"))
}
