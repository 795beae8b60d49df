//! The flags that the live commands share.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use npemu_config::{Config, Document, Edit};
use npemu_control::stats::{Fidelity, Grade, Stats};
use npemu_dataplane::units::Nanos;
use npemu_microengine::{EngineOptions, FateLog, Idle};
use npemu_nic_io::OutputFile;

use crate::clouds::Clouds;
use crate::error::{Failure, Result};
use crate::fail_on::FailOn;
use crate::output::{note, print, print_json};
use crate::report::{self, Files, Recording};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum IdleFlag {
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
    pub(super) no_join: bool,

    /// The longest that a packet waits for the rest of its offload frame, at rates over 3 Gbit/s; 0 for no wait
    #[arg(long, value_name = "TIME", default_value = "60us", value_parser = brief, conflicts_with = "no_join", help_heading = "Engines")]
    join_wait: Nanos,

    /// Room for frames in flight at 2 KiB each, like 512MB; only those in use take memory [default: what the rates and delays need]
    #[arg(long, value_name = "SIZE", help_heading = "Engines")]
    pool: Option<String>,

    /// Listen for `npemu ctl` here [default: a place where ctl finds it]
    #[arg(long, value_name = "PATH", help_heading = "Control")]
    pub(super) control: Option<PathBuf>,

    /// Serve Prometheus metrics at ADDRESS:PORT, or at PORT on loopback
    #[arg(long, value_name = "ADDR", value_parser = address, help_heading = "Control")]
    pub(super) metrics: Option<SocketAddr>,

    /// Write each packet's fate as CSV, or as JSON lines if FILE ends in .jsonl, .ndjson or .json
    #[arg(long, value_name = "FILE", help_heading = "Control")]
    log: Option<PathBuf>,

    /// Write the statistics to FILE at exit, as JSON
    #[arg(long, value_name = "FILE", help_heading = "Control")]
    stats_json: Option<PathBuf>,

    /// Print no start-up lines, only warnings and errors
    #[arg(short, long, help_heading = "Control")]
    pub(super) quiet: bool,

    #[command(flatten, next_help_heading = "Control")]
    fail_on: FailOn,

    #[command(flatten)]
    report: report::Flags,

    #[command(flatten)]
    pub(super) clouds: Clouds,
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

    pub(super) fn document(&self) -> npemu_config::Result<Document> {
        let mut document = self.clouds.document()?;
        if let Some(size) = &self.pool {
            document.set(&Edit::flag("pool", size)?)?;
        }
        Ok(document)
    }

    pub(super) fn engines(&self) -> Result<EngineOptions> {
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

    pub(super) fn create_files(&self, config: &Config, port_files: &[&Path]) -> Result<Outputs> {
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

/// The files that it names, opened.
pub(super) struct Outputs {
    pub(super) log: Option<FateLog>,
    pub(super) stats: Option<OutputFile>,
    pub(super) report: Option<(Files, Recording)>,
}
