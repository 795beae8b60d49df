//! The user's command. It shares npemu's process group, so signals from the terminal reach it by
//! themselves. Those that a process sends to npemu are passed on.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Duration;

use npemu_os::sandbox::is_ignored;
use rustix::process::{Pid, Signal, WaitOptions, WaitStatus, kill_process, waitpid};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::error::{Failure, Result};
use crate::session::Session;
use crate::wait::wait_until;

/// How long the command has to end by itself once asked.
const GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Child {
    pid: Pid,
    status: Option<rustix::io::Result<WaitStatus>>,
    signals: SignalsInfo<WithRawSiginfo>,
}

impl Child {
    /// Takes over the process that `spawn` makes of `program`. Nothing else may wait for it.
    pub(crate) fn start(program: &OsStr, spawn: impl FnOnce() -> io::Result<Pid>) -> Result<Self> {
        let signals = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
        let signals = SignalsInfo::new(signals.into_iter().filter(|&signal| !is_ignored(signal)))
            .map_err(|cause| {
            Failure::running(format_args!("cannot handle signals: {cause}"))
        })?;
        let pid = spawn().map_err(|cause| Failure {
            message: format!(
                "cannot run {}: {cause}{}",
                program.display(),
                way_out(program.as_ref(), &cause)
            ),
            // The statuses that shells give.
            status: if cause.kind() == ErrorKind::NotFound { 127 } else { 126 },
        })?;
        Ok(Self { pid, status: None, signals })
    }

    /// Runs `words`, of which there is at least one, where npemu itself runs. Its `npemu ctl` reaches `session`.
    pub(crate) fn beside(session: &Session<'_>, words: &[OsString]) -> Result<Self> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env("NPEMU_CONTROL", session.control_path());
        Self::start(&words[0], || command.spawn().map(|child| Pid::from_child(&child)))
    }

    /// Passes on the signals that have come, and says whether the command has ended.
    pub(crate) fn is_over(&mut self) -> bool {
        if self.status.is_none() {
            // The kernel's own signals have a positive code. Its hang-up goes to the session's leader alone.
            let for_us_alone =
                self.signals.pending().filter(|info| info.si_code <= 0 || info.si_signo == SIGHUP);
            for signal in for_us_alone.filter_map(|info| Signal::from_named_raw(info.si_signo)) {
                self.send(signal);
            }
            let ended = waitpid(Some(self.pid), WaitOptions::NOHANG).transpose();
            self.status = ended.map(|ended| ended.map(|(_, status)| status));
            if self.status.is_some() {
                // The Ctrl-C that ended it is no reason to cut the wind-down short.
                self.take_signal();
            }
        }
        self.status.is_some()
    }

    /// Whether any signal has come since the last call.
    pub(crate) fn take_signal(&mut self) -> bool {
        self.signals.pending().count() > 0
    }

    /// Ends the command if it is still running, and returns the status that stands for its own.
    pub(crate) fn end(mut self) -> Result {
        // A stopped program ends only once it continues.
        for signal in [Signal::TERM, Signal::CONT] {
            self.send(signal);
        }
        while !wait_until(GRACE, || self.is_over()) {
            self.send(Signal::KILL);
        }
        let status = self.status.transpose().map_err(|cause| {
            Failure::running(format_args!("cannot wait for the command: {cause}"))
        })?;
        let signal = status.and_then(WaitStatus::terminating_signal);
        if signal == Some(SIGINT) {
            // A script stops at Ctrl-C only if what it ran died of the signal.
            _ = signal_hook::low_level::emulate_default_handler(SIGINT);
        }
        let code = status.and_then(WaitStatus::exit_status).or(signal.map(|signal| 128 + signal));
        Ok(ExitCode::from(code.unwrap_or(1) as u8))
    }

    fn send(&self, signal: Signal) {
        // Until it has been reaped its number is its own, though it may have just ended.
        if self.status.is_none() {
            _ = kill_process(self.pid, signal);
        }
    }
}

/// What to do about a file that was given as the command, if anything is known.
fn way_out(program: &Path, cause: &io::Error) -> String {
    let (name, is_bare) = (program.display(), program.parent() == Some(Path::new("")));
    if !program.is_file() {
        String::new()
    } else if program.extension().is_some_and(|it| it.eq_ignore_ascii_case("toml")) {
        format!("\n  fix: it was taken for the command; give a configuration as -c {name}")
    } else if is_bare && cause.kind() == ErrorKind::NotFound {
        format!("\n  fix: commands are looked for in $PATH; write ./{name} to run the file here")
    } else {
        String::new()
    }
}
