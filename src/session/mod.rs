//! The start-up and wind-down of live microengines with their control socket, for the live commands.

mod options;

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use npemu_config::{Disk, Loader};
use npemu_control::stats::{Fidelity, Grade, Stats};
use npemu_control::{Controller, Launch, Log, Metrics, Pool, Server, Socket, Stop};
use npemu_dataplane::Schemes;
use npemu_microengine::PoolPlan;
use npemu_nic_io::{OpenOptions, OutputFile, Ports, Restore};

use crate::clouds;
use crate::error::{Failure, Result};
use crate::output::{note, save};
use crate::report::{Account, Files, Recorder};
use options::Outputs;
pub(crate) use options::{IdleFlag, Options};

/// How often the control thread looks for a reason to act.
const TICK: Duration = Duration::from_millis(5);
/// How often it looks for frames that were lost unasked.
const ALARM_TICK: Duration = Duration::from_secs(1);
/// A wind-down that lasts longer says why.
const BRIEF: Duration = Duration::from_millis(500);

/// A report in the making.
struct Report {
    files: Files,
    account: Account,
    recorder: Recorder,
}

impl From<npemu_control::Error> for Failure {
    fn from(error: npemu_control::Error) -> Self {
        Self::new(error.is_usage(), error)
    }
}

/// Engines that are forwarding. It handles no signals.
pub(crate) struct Session<'a> {
    options: &'a Options,
    controller: Controller,
    control_path: PathBuf,
    server: Server,
    _metrics: Option<Metrics>,
    log: Option<Log>,
    stats_file: Option<OutputFile>,
    report: Option<Report>,
    restore: Restore,
    /// The first thing that went wrong.
    failure: Option<npemu_control::Error>,
}

impl<'a> Session<'a> {
    /// Loads the clouds, has `open` open the ports with a pool of so many chunks, starts the engines and says
    /// `ready`. `port_files` are the ports' capture files, if any, which the log may not overwrite.
    ///
    /// Whatever can be refused is, before the ports are touched; no thread is running when `open` is called.
    pub(crate) fn start(
        options: &'a Options,
        schemes: &Schemes,
        port_files: &[&Path],
        open: impl FnOnce([u32; 2], OpenOptions) -> Result<Ports>,
    ) -> Result<Self> {
        let mut loader = Loader::new(schemes.clone());
        let config = loader.load(options.document()?, &Disk)?;
        let mut engines = options.engines()?;
        let Outputs { log, stats: stats_file, report } =
            options.create_files(&config, port_files)?;
        report.iter().for_each(|(_, recording)| recording.prepare(&mut engines));
        let socket = Socket::bind(options.control.as_deref())?;
        let metrics = options.metrics.map(listen).transpose()?;
        if options.quiet {
            clouds::warn(&config)
        } else {
            clouds::announce(&config)
        }
        let pool = Pool::new(config.settings(), config.pool());
        options.inform(format_args!("pool: {pool}"));
        pool.warning(config.settings()).inspect(|warning| note(format_args!("warning: {warning}")));

        let mut ports = OpenOptions::default();
        ports.expected_frames = PoolPlan::new(config.settings()).full_frames();
        ports.no_join = options.no_join;
        let Ports { lanes, info, notes, restore, audit, .. } = open(pool.chunks(), ports)?;
        options.inform(format_args!("port A {}\nport B {}", info[0], info[1]));
        notes.iter().for_each(|line| options.inform(format_args!("note: {line}")));
        match engines.cores[..] {
            [first, second] => options
                .inform(format_args!("engines: a_to_b on core {first}, b_to_a on core {second}")),
            [core] => options.inform(format_args!("engine: both directions on core {core}")),
            _ => options.inform("engine: both directions, on no fixed core"),
        }

        let report = report.map(|parts| (parts, Account::new("Emulated", &config)));
        let mut launch = Launch::new(config, loader, pool);
        (launch.engines, launch.log, launch.audit) = (engines.clone(), log, audit);
        let (controller, log) = Controller::start(lanes, info.map(|port| port.name), launch)?;
        let report = report.map(|((files, recording), account)| {
            let recorder = Recorder::start(controller.clone(), &engines, recording)?;
            Result::Ok(Report { files, account, recorder })
        });
        let report = report.transpose()?;
        let control_path = socket.path().to_owned();
        let server = Server::start(socket, controller.clone())?;
        if let Some(address) = metrics.as_ref().and_then(|socket| socket.local_addr().ok()) {
            options.inform(format_args!("metrics: http://{address}/metrics"));
        }
        let _metrics =
            metrics.map(|socket| Metrics::start(socket, controller.clone())).transpose()?;
        options.inform(format_args!("ready; control socket {}", control_path.display()));
        Ok(Self {
            options,
            controller,
            control_path,
            server,
            _metrics,
            log,
            stats_file,
            report,
            restore,
            failure: None,
        })
    }

    pub(crate) fn controller(&self) -> &Controller {
        &self.controller
    }

    /// Where `npemu ctl` reaches it.
    pub(crate) fn control_path(&self) -> &Path {
        &self.control_path
    }

    /// Returns when `is_done` says so, a client asks for the end, the source ends or a port fails.
    pub(crate) fn serve(&mut self, mut is_done: impl FnMut(&Self) -> bool) {
        let mut looked = Instant::now();
        while !is_done(self)
            && self.controller.stop_asked().is_none()
            && !self.controller.is_played_out()
        {
            if let Err(error) = self.controller.check() {
                self.failure = Some(error);
                return;
            }
            if let Some(Err(error)) = self.log.take_if(|log| log.is_over()).map(Log::finish) {
                note(format_args!(
                    "warning: the log has failed, and traffic goes on without it: {error}"
                ));
                self.failure = Some(error);
            }
            if looked.elapsed() >= ALARM_TICK {
                looked = Instant::now();
                self.controller
                    .alarms()
                    .iter()
                    .for_each(|alarm| note(format_args!("warning: {alarm}")));
            }
            thread::sleep(TICK);
        }
    }

    /// Reads the configuration file again, with the flags over it. If that is refused, nothing changes.
    pub(crate) fn reload(&self) {
        let Some(file) = &self.options.clouds.config else {
            return note("there is no file to read again, as npemu was started without -c");
        };
        let document = self.options.document().map_err(Into::into);
        match document.and_then(|document| self.controller.replace(document, &Disk)) {
            Ok(changed) => {
                changed
                    .warnings
                    .iter()
                    .for_each(|warning| note(format_args!("warning: {warning}")));
                note(format_args!("reloaded {}", file.display()));
            }
            Err(error) => {
                note(format_args!("not reloaded, so the settings are as they were: {error}"))
            }
        }
    }

    /// Stops receiving, waits for the packets in flight, closes the ports and puts their settings back.
    /// Each time that `give_up` says so, one wait is cut short. `report` gets the last totals even if the run failed, which is then returned.
    pub(crate) fn finish(
        mut self,
        mut give_up: impl FnMut() -> bool,
        report: impl FnOnce(&Stats) -> Result<()>,
    ) -> Result<Fidelity> {
        let controller = &self.controller;
        if controller.stop_receiving().is_ok() {
            let give_up = || give_up() || controller.stop_asked() == Some(Stop::Now);
            wait(|| controller.is_spent(), give_up, || draining(controller));
        }
        let recorded = self.report.map(|it| (it.files, it.account, it.recorder.finish()));
        let ended = controller.end();
        drop(self.restore);
        let logged = self.log.map(|log| {
            let why = || "waiting for the log to be written; Ctrl-C gives it up".to_owned();
            wait(|| log.is_over(), give_up, why).then(|| log.finish())
        });
        let failure = self
            .failure
            .or(ended.err())
            .or(logged.clone().flatten().and_then(|logged| logged.err()));
        let stats = controller.stats();
        self.server.withdraw();
        let reported = stats.as_ref().map_or(Ok(()), |stats| {
            let saved = self.stats_file.map_or(Ok(()), |file| save_json(file, stats));
            let drawn = recorded.map_or(Ok(()), |(files, mut account, recording)| {
                failure.iter().for_each(|error| {
                    account.add_finding(Grade::Bad, format!("The run failed: {error}"))
                });
                account.add_finding(stats.fidelity.grade, &stats.fidelity);
                account.save(files, recording?, &stats.to_string())
            });
            report(stats).and(saved).and(drawn)
        });
        let outcome = failure.map_or(stats, Err);
        controller.announce(outcome.clone());
        let stats = outcome.map_err(Failure::running)?;
        if logged == Some(None) {
            return Err(Failure::running("the log was given up before it was complete"));
        }
        reported.map(|()| stats.fidelity)
    }
}

fn save_json(file: OutputFile, stats: &Stats) -> Result<()> {
    save(file, &(serde_json::to_string(stats).map_err(Failure::running)? + "\n"))
}

/// Waits until something `is_over`, and says `why` if that takes long. Returns false on giving up.
fn wait(
    is_over: impl Fn() -> bool,
    mut give_up: impl FnMut() -> bool,
    why: impl FnOnce() -> String,
) -> bool {
    let (began, mut why) = (Instant::now(), Some(why));
    while !is_over() {
        if give_up() {
            return false;
        }
        if let Some(why) = why.take_if(|_| began.elapsed() > BRIEF) {
            note(why());
        }
        thread::sleep(TICK);
    }
    true
}

fn draining(controller: &Controller) -> String {
    let left =
        controller.stats().map_or(0, |stats| stats.a_to_b.in_flight + stats.b_to_a.in_flight);
    format!("waiting for {left} packets in flight; Ctrl-C or `npemu ctl stop --now` drops them")
}

fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        Failure::running(format_args!(
            "cannot serve metrics at {address}: {error}; give --metrics another"
        ))
    })
}
