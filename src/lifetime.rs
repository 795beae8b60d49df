//! How long a live emulator lasts: until a signal, or as long as the user's command.

use std::process::ExitCode;
use std::time::Instant;

use npemu_dataplane::units::Nanos;

use crate::child::Child;
use crate::error::Result;
use crate::hang_up::Asked;
use crate::output::note;
use crate::session::Session;
use crate::signals::Signals;

pub(crate) struct Lifetime {
    until: Until,
    began: Instant,
    duration: Option<Nanos>,
}

enum Until {
    Signal(Signals),
    Exit(Box<Child>),
}

impl Lifetime {
    /// From now until SIGINT, SIGTERM or the terminal's hang-up, or for `duration`. Any other SIGHUP reloads.
    pub(crate) fn until_signal(mut signals: Signals, duration: Option<Nanos>) -> Self {
        signals.never_fatal();
        Self { until: Until::Signal(signals), began: Instant::now(), duration }
    }

    /// From now until `child` ends, or for `duration`.
    pub(crate) fn of(child: Child, duration: Option<Nanos>) -> Self {
        Self { until: Until::Exit(Box::new(child)), began: Instant::now(), duration }
    }

    /// For [`Session::serve`].
    pub(crate) fn is_over(&mut self, session: &Session<'_>) -> bool {
        let ended = match &mut self.until {
            Until::Exit(child) => child.is_over(),
            Until::Signal(signals) => match signals.take_meaning_of_hang_up() {
                Some(Asked::End) => {
                    note(
                        "ending, as the terminal has closed; nohup keeps npemu running without one",
                    );
                    true
                }
                Some(Asked::Reload) => {
                    session.reload();
                    false
                }
                None => signals.take_end(),
            },
        };
        ended || self.duration.is_some_and(|time| self.began.elapsed() >= time.into())
    }

    /// Whether there was a command, and it has ended by itself.
    pub(crate) fn command_has_ended(&mut self) -> bool {
        match &mut self.until {
            Until::Exit(child) => child.is_over(),
            Until::Signal(_) => false,
        }
    }

    /// For [`Session::finish`]: whether the user has asked again for the end.
    pub(crate) fn gives_up(&mut self) -> bool {
        match &mut self.until {
            Until::Exit(child) => child.take_signal(),
            Until::Signal(signals) => signals.take_end(),
        }
    }

    /// Ends the command, if there is one, and returns npemu's exit status.
    pub(crate) fn end(self) -> Result {
        match self.until {
            Until::Exit(child) => child.end(),
            Until::Signal(_) => Ok(ExitCode::SUCCESS),
        }
    }
}
