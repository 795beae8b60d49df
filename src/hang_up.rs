//! Tells the SIGHUP of a terminal that closes from one that asks for a reload.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use npemu_os::sandbox::is_ignored;
use signal_hook::consts::SIGHUP;

/// A terminal's SIGHUP comes this close to its loss. Either can be first, as a shell passes the signal on.
const TOGETHER: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// What SIGHUP asks for.
pub(crate) enum Asked {
    End,
    Reload,
}

pub(crate) struct HangUps {
    /// As under `nohup`.
    outlives_terminal: bool,
    /// Those that were there at the start, and still are.
    terminals: Vec<Terminal>,
    looked: Instant,
    lost: Option<Instant>,
    signalled: Option<Instant>,
}

enum Terminal {
    StandardError,
    /// The controlling terminal of this process, which is `self` or a number.
    Of(String),
}

impl HangUps {
    /// To be made before SIGHUP is caught.
    pub(crate) fn new() -> Self {
        let mut terminals = Vec::from_iter(outer_process().map(Terminal::Of));
        terminals.extend([Terminal::StandardError, Terminal::Of("self".to_owned())]);
        terminals.retain(|terminal| terminal.is_open() == Some(true));
        let outlives_terminal = is_ignored(SIGHUP);
        Self { outlives_terminal, terminals, looked: Instant::now(), lost: None, signalled: None }
    }

    /// To be called often, with whether SIGHUP has come since the last call.
    pub(crate) fn poll(&mut self, signalled: bool) -> Option<Asked> {
        let now = Instant::now();
        if signalled || now - self.looked >= LOOK_EVERY {
            self.looked = now;
            let gone = self.terminals.extract_if(.., |it| it.is_open() == Some(false)).count();
            self.lost = (gone > 0).then_some(now).or(self.lost);
        }
        self.signalled = signalled.then_some(now).or(self.signalled);
        let is_recent = |time: Option<Instant>| time.is_some_and(|time| now - time <= TOGETHER);
        if is_recent(self.lost) && is_recent(self.signalled) {
            (!self.outlives_terminal).then_some(Asked::End)
        } else {
            signalled.then_some(Asked::Reload)
        }
    }
}

impl Terminal {
    /// `None` if that cannot be told.
    fn is_open(&self) -> Option<bool> {
        match self {
            Self::StandardError => Some(io::stderr().is_terminal()),
            Self::Of(process) => Some(Status::of(process)?.terminal != NO_TERMINAL),
        }
    }
}

const NO_TERMINAL: &str = "0";

struct Status {
    parent: String,
    terminal: String,
}

impl Status {
    fn of(process: &str) -> Option<Self> {
        let bytes = std::fs::read(format!("/proc/{process}/stat")).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        // The name before these can hold any character.
        let mut fields = text.rsplit_once(") ")?.1.split(' ').map(str::to_owned);
        Some(Self { parent: fields.nth(1)?, terminal: fields.nth(2)? })
    }
}

/// The nearest ancestor that is not on our terminal. A program like `sudo` can give its command a
/// terminal of its own, and keep that open when it passes on the hang-up of the user's.
fn outer_process() -> Option<String> {
    let own = Status::of("self").filter(|own| own.terminal != NO_TERMINAL)?;
    let mut process = own.parent;
    loop {
        let Status { parent, terminal } = Status::of(&process)?;
        if terminal != own.terminal {
            return Some(process);
        }
        process = parent;
    }
}
