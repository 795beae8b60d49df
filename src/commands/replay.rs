//! `npemu replay`: a capture through the clouds, in virtual time.

use std::fmt::{self, Display};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use npemu_config::Config;
use npemu_control::stats::{Causes, CloudStats, CloudTable, Grade};
use npemu_dataplane::settings::Settings;
use npemu_dataplane::units::{ByteSize, Nanos};
use npemu_dataplane::{Direction, DropCause, Schemes, Tally};
use npemu_microengine::{FateLog, Picks, Replayed, Watcher, replay_watched};
use npemu_nic_io::OutputFile;
use npemu_nic_io::capture::{FileError, Reader, Writer};
use serde::Serialize;

use crate::clouds::Clouds;
use crate::error::{Failure, Result};
use crate::output::{note, print, print_json};
use crate::report::{self, Account, Lane, Recording};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A pcap or pcapng file, compressed with gzip or not; - is standard input
    #[arg(value_name = "IN")]
    input: PathBuf,
    /// The capture to write: .pcap or .pcapng, and then .gz to compress it; - is standard output
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    /// Which way the packets cross the clouds
    #[arg(long, value_enum, default_value = "a-to-b")]
    direction: Way,
    /// Write each packet's fate as CSV, or as JSON lines if FILE ends in .jsonl, .ndjson or .json
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Stop if the packets in flight need more memory than this
    #[arg(long, value_name = "SIZE", default_value = "2GB")]
    memory: ByteSize,
    /// Print the summary as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    report: report::Flags,
    #[command(flatten)]
    clouds: Clouds,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Way {
    #[value(alias = "a_to_b")]
    AToB,
    #[value(alias = "b_to_a")]
    BToA,
}

impl Args {
    /// The capture, and the log.
    fn outputs(&self) -> impl Iterator<Item = &Path> {
        [&self.output].into_iter().chain(&self.log).map(PathBuf::as_path)
    }

    fn direction(&self) -> Direction {
        match self.direction {
            Way::AToB => Direction::AToB,
            Way::BToA => Direction::BToA,
        }
    }
}

pub(crate) fn run(args: &Args, schemes: &Schemes) -> Result {
    let outputs = args.outputs().chain(args.report.paths());
    let piped = outputs.filter(|path| OutputFile::is_standard_output(path)).count();
    if piped + usize::from(args.json) > 1 {
        return Err(Failure::usage(
            "only one of OUT, --log, --report, --series and --json can go to standard output; name a file for the other",
        ));
    }
    let config = args.clouds.load(schemes)?;
    let mut input = Reader::open(&args.input)?;
    let mut inputs: Vec<&Path> = config.files().iter().map(|(path, _)| path).collect();
    inputs.extend([&args.input].into_iter().chain(&args.clouds.config).map(PathBuf::as_path));
    let others: Vec<&Path> = inputs.iter().copied().chain(args.outputs()).collect();
    let (files, recording) = args.report.open(&others)?.unzip();
    let clouds = config.settings().clouds.iter().map(|cloud| cloud.name.clone()).collect();
    let mut progress = Progress {
        bar: progress_bar(input.size()),
        direction: args.direction(),
        clouds,
        recording,
    };
    let outcome = write_outputs(args, &config, &mut input, inputs, &mut progress);
    drop(progress.bar);
    let replayed = match outcome {
        // The only reader has seen all that it wants, as `head` does.
        Err(FileError::Io(error))
            if error.kind() == ErrorKind::BrokenPipe && args.log.is_none() && files.is_none() =>
        {
            return Ok(ExitCode::SUCCESS);
        }
        outcome => outcome?,
    };
    let summary = Summary::new(config.settings(), args.direction(), &replayed, input.warnings());
    summary.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    match (args.json, piped) {
        (true, _) => print_json(&summary)?,
        (false, 0) => print(&summary)?,
        (false, _) => note(&summary),
    }
    if let Some((files, recording)) = files.zip(progress.recording) {
        let mut account = Account::new("Replayed in virtual time", &config);
        summary
            .warnings
            .iter()
            .for_each(|warning| account.add_finding(Grade::Fair, format!("Warning: {warning}.")));
        account.save(files, recording, &summary.to_string())?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Follows the replay with a bar, and with a recording if there is to be one.
struct Progress {
    bar: ProgressBar,
    direction: Direction,
    clouds: Vec<String>,
    recording: Option<Recording>,
}

impl Watcher for Progress {
    fn progress(&mut self, bytes: u64) {
        self.bar.set_position(bytes);
    }

    fn interval(&self) -> Option<Nanos> {
        self.recording.as_ref().map(Recording::width)
    }

    fn sample(&mut self, now: Nanos, totals: &Replayed, picks: &Picks) {
        let (direction, reading, sent_bytes) = (self.direction, &totals.reading, totals.sent.bytes);
        let lane = [Lane { direction, now, reading, picks, sent_bytes, faults: None }];
        self.recording.iter_mut().for_each(|recording| recording.add(&self.clouds, &lane));
    }
}

/// No output may be any of the files that are `taken`.
fn write_outputs<'a>(
    args: &'a Args,
    config: &Config,
    input: &mut Reader,
    mut taken: Vec<&'a Path>,
    progress: &mut Progress,
) -> std::result::Result<Replayed, FileError> {
    let mut output = Writer::create(&args.output, &taken, input.format())?;
    taken.push(&args.output);
    let mut log = args.log.as_deref().map(|path| FateLog::create(path, &taken)).transpose()?;

    let (settings, direction) = (config.settings(), args.direction());
    let replayed = replay_watched(
        args.memory,
        settings,
        direction,
        input,
        &mut output,
        log.as_mut(),
        progress,
    )?;
    // Both are written out before either gets its name, so that a full disk leaves neither.
    let output = output.finish()?;
    log.map_or(Ok(()), FateLog::finish)?;
    output.commit()?;
    Ok(replayed)
}

/// Shows only on a terminal, and leaves nothing there.
fn progress_bar(size: Option<u64>) -> ProgressBar {
    let (bar, template) = match size {
        Some(size) => (
            ProgressBar::new(size),
            "{wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {decimal_bytes} read"),
    };
    let style = ProgressStyle::with_template(template).unwrap_or(ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

#[derive(Serialize)]
struct Summary {
    seed: u64,
    direction: Direction,
    duration_ns: Nanos,
    received: Tally,
    duplicated: u64,
    sent: Tally,
    dropped: Causes,
    replies: u64,
    stepped_back: u64,
    clouds: Vec<CloudStats>,
    warnings: Vec<String>,
}

impl Summary {
    fn new(
        settings: &Settings,
        direction: Direction,
        replayed: &Replayed,
        of_the_file: Vec<String>,
    ) -> Self {
        let names = settings.clouds.iter().map(|cloud| cloud.name.as_str());
        let clouds = CloudStats::all(names, direction, &replayed.reading);
        let counted = [
            (replayed.stepped_back, "stamped earlier than one before, and given that one's time"),
            (
                if clouds.is_empty() { 0 } else { replayed.unparsed },
                "of an unknown link type, whose headers no match, rewrite, hop or hook could see",
            ),
            (
                replayed.dropped[DropCause::Shutdown],
                "held for ever by a link with a rate of zero, and dropped as `shutdown`",
            ),
        ];
        let counted = counted.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| {
            format!("{count} {} {what}", if count == 1 { "packet was" } else { "packets were" })
        });
        Self {
            seed: settings.seed.0,
            direction,
            duration_ns: replayed.duration,
            received: replayed.received,
            duplicated: replayed.duplicated,
            sent: replayed.sent,
            dropped: replayed.dropped.iter().map(|(cause, count)| (cause.name(), count)).collect(),
            replies: replayed.replies,
            stepped_back: replayed.stepped_back,
            clouds,
            warnings: of_the_file.into_iter().chain(counted).collect(),
        }
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.clouds.is_empty() {
            writeln!(f, "{}\n", CloudTable(&self.clouds))?;
        }
        write!(f, "packets in {} of virtual time", self.duration_ns.rounded())?;
        let mut row =
            |label: &str, count: u64, after: &str| write!(f, "\n{label:<16}{count:>11}{after}");
        let size = |tally: Tally| format!("  {}", ByteSize(tally.bytes).rounded());
        row("  received", self.received.packets, &size(self.received))?;
        if self.duplicated > 0 {
            row("+ duplicated", self.duplicated, "")?;
        }
        row("= sent", self.sent.packets, &size(self.sent))?;
        row("+ dropped", self.dropped.total(), "")?;
        for (cause, count) in self.dropped.iter().filter(|(_, count)| *count > 0) {
            row(&format!("    {cause}"), count, "")?;
        }
        if self.replies > 0 {
            row("ICMP replies", self.replies, "  went back, and are not in the output")?;
        }
        Ok(())
    }
}
