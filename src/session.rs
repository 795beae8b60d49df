//! The start-up and wind-down of live microengines with their control socket, for the live commands.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use npemu_config::{Config, Disk, Document, Edit, Loader};
use npemu_control::stats::{Fidelity, Grade, Stats};
use npemu_control::{Controller, Launch, Log, Metrics, Pool, Server, Socket, Stop};
use npemu_dataplane::Schemes;
use npemu_dataplane::units::Nanos;
use npemu_microengine::{EngineOptions, FateLog, Idle, PoolPlan};
use npemu_nic_io::{OpenOptions, OutputFile, Ports, Restore};

use crate::clouds::{self, Clouds};
use crate::error::{Failure, Result};
use crate::fail_on::FailOn;
use crate::output::{note, print, print_json, save};
use crate::report::{self, Account, Files, Recorder, Recording};

/// How often the control thread looks for a reason to act.
const TICK: Duration = Duration::from_millis(5);
/// How often it looks for frames that were lost unasked.
const ALARM_TICK: Duration = Duration::from_secs(1);
/// A wind-down that lasts longer says why.
const BRIEF: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum IdleFlag {
    /// Keep polling: the most precise, and it takes a whole core
    Spin,
    /// Sleep until there is work, which adds tens of microseconds to a delay
    Sleep,
}

/// Flatten it last, as it opens headings in the help.
#[derive(Debug, clap::Args)]
#[group(id = "session")]
pub(crate) struct Options {
    /// Pin one engine for both directions, or two for one each [default: the last core, if it spins]
    #[arg(long, value_name = "N[,M]", value_delimiter = ',', help_heading = "Engines")]
    cores: Vec<usize>,

    /// What an engine does while nothing is due
    #[arg(long, value_name = "MODE", default_value = "spin", help_heading = "Engines")]
    idle: IdleFlag,

    /// Send this much sooner, to offset the ports' own delay: the median error that `npemu measure` finds
    #[arg(long, value_name = "TIME", value_parser = brief, help_heading = "Engines")]
    allowance: Option<Nanos>,

    /// Send each packet as a frame of its own, also where a virtual interface would take several as one
    #[arg(long, help_heading = "Engines")]
    no_join: bool,

    /// The longest that a packet waits for the rest of its offload frame, at rates over 3 Gbit/s; 0 for no wait
    #[arg(long, value_name = "TIME", default_value = "60us", value_parser = brief, conflicts_with = "no_join", help_heading = "Engines")]
    join_wait: Nanos,

    /// Room for frames in flight at 2 KiB each, like 512MB; only those in use take memory [default: what the rates and delays need]
    #[arg(long, value_name = "SIZE", help_heading = "Engines")]
    pool: Option<String>,

    /// Listen for `npemu ctl` here [default: a place where ctl finds it]
    #[arg(long, value_name = "PATH", help_heading = "Control")]
    control: Option<PathBuf>,

    /// Serve Prometheus metrics at ADDRESS:PORT, or at PORT on loopback
    #[arg(long, value_name = "ADDR", value_parser = address, help_heading = "Control")]
    metrics: Option<SocketAddr>,

    /// Write each packet's fate as CSV, or as JSON lines if FILE ends in .jsonl, .ndjson or .json
    #[arg(long, value_name = "FILE", help_heading = "Control")]
    log: Option<PathBuf>,

    /// Write the statistics to FILE at exit, as JSON
    #[arg(long, value_name = "FILE", help_heading = "Control")]
    stats_json: Option<PathBuf>,

    /// Print no start-up lines, only warnings and errors
    #[arg(short, long, help_heading = "Control")]
    quiet: bool,

    #[command(flatten, next_help_heading = "Control")]
    fail_on: FailOn,

    #[command(flatten)]
    report: report::Flags,

    #[command(flatten)]
    clouds: Clouds,
}

fn brief(text: &str) -> std::result::Result<Nanos, String> {
    // More than this is no fixed cost, but a change of the delay by another name.
    const MAX: Nanos = Nanos::from_micros(100);
    match text.parse::<Nanos>() {
        Ok(time) if time > MAX => {
            Err(format!("at most {MAX} is allowed; change the delay instead"))
        }
        parsed => parsed.map_err(|error| error.to_string()),
    }
}

fn address(text: &str) -> std::result::Result<SocketAddr, &'static str> {
    let on_loopback = text.strip_prefix(':').unwrap_or(text).parse().ok();
    let on_loopback = on_loopback.map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback
        .or_else(|| text.to_socket_addrs().ok()?.next())
        .ok_or("write a port, like 9464, or an address and a port, like 0.0.0.0:9464")
}

impl Options {
    /// Whether any of its files goes to standard output.
    pub(crate) fn logs_to_standard_output(&self) -> bool {
        [&self.log, &self.stats_json]
            .into_iter()
            .flatten()
            .map(PathBuf::as_path)
            .chain(self.report.paths())
            .any(OutputFile::is_standard_output)
    }

    /// Prints the statistics at exit. A command's standard output is its own, unless JSON is asked for.
    pub(crate) fn report(&self, stats: &Stats, json: bool, has_command: bool) -> Result<()> {
        let taken = self.logs_to_standard_output();
        match (json, taken || has_command) {
            (true, _) if taken => note(serde_json::to_string(stats).map_err(Failure::running)?),
            (true, _) => print_json(stats)?,
            (false, false) => print(stats)?,
            (false, true) if !self.quiet => note(stats),
            (false, true) if stats.fidelity.grade == Grade::Bad => note(&stats.fidelity),
            (false, true) => {}
        }
        Ok(())
    }

    /// The exit status of a run that has `finished`, and whose command, if any, has `ended`. The verdict counts last.
    pub(crate) fn status(&self, finished: Result<Fidelity>, ended: Result) -> Result {
        match (finished?, ended?) {
            (Fidelity { grade, reason, .. }, ExitCode::SUCCESS) => {
                self.fail_on.judge(&grade.to_string(), &reason)
            }
            (_, failed) => Ok(failed),
        }
    }

    /// Prints a line of the start-up, unless that is to be quiet.
    pub(crate) fn inform(&self, text: impl Display) {
        if !self.quiet {
            note(text);
        }
    }

    fn document(&self) -> npemu_config::Result<Document> {
        let mut document = self.clouds.document()?;
        if let Some(size) = &self.pool {
            document.set(&Edit::flag("pool", size)?)?;
        }
        Ok(document)
    }

    fn engines(&self) -> Result<EngineOptions> {
        let mut engines = EngineOptions::default();
        engines.cores.clone_from(&self.cores);
        // Sleeping engines are left to the scheduler, so that many shells do not crowd one core.
        if self.cores.is_empty() && matches!(self.idle, IdleFlag::Spin) {
            engines.cores.extend(EngineOptions::allowed_cores().last());
        }
        engines.allowance = self.allowance.unwrap_or_default();
        engines.join_wait = self.join_wait;
        engines.idle = match self.idle {
            IdleFlag::Spin => Idle::Spin,
            IdleFlag::Sleep => Idle::Sleep,
        };
        engines.check().map_err(|error| Failure::new(error.is_usage(), error))?;
        Ok(engines)
    }

    fn create_files(&self, config: &Config, port_files: &[&Path]) -> Result<Outputs> {
        let inputs =
            config.files().iter().map(|(path, _)| path).chain(self.clouds.config.as_deref());
        let mut others: Vec<_> = inputs.chain(port_files.iter().copied()).collect();
        let log = self.log.as_deref().map(|path| FateLog::create(path, &others)).transpose()?;
        others.extend(self.log.as_deref());
        let stats = self.stats_json.as_deref().map(|path| OutputFile::create(path, &others));
        others.extend(self.stats_json.as_deref());
        let is_piped = |path: &&Path| OutputFile::is_standard_output(path);
        let piped = self.report.paths().filter(is_piped).count();
        if piped > 0 && piped + others.iter().copied().filter(is_piped).count() > 1 {
            return Err(Failure::usage(
                "two results would both go to standard output\n  fix: name a file for one",
            ));
        }
        Ok(Outputs { log, stats: stats.transpose()?, report: self.report.open(&others)? })
    }
}

struct Outputs {
    log: Option<FateLog>,
    stats: Option<OutputFile>,
    report: Option<(Files, Recording)>,
}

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
