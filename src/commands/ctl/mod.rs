//! `npemu ctl`: changes and watches a running emulator.

mod capture;
mod wait;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use npemu_control::stats::Stats;
use npemu_control::{Changed, Client};
use npemu_dataplane::Schemes;
use npemu_dataplane::units::Nanos;

use crate::error::Result;
use crate::fail_on::FailOn;
use crate::output::{note, print, print_json, repaint};
use crate::top;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The control socket [default: $NPEMU_CONTROL, or else that of your only instance]
    #[arg(long, value_name = "PATH", global = true)]
    control: Option<PathBuf>,

    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Return once the emulator forwards, which may not have started yet
    Wait {
        /// Give up after this long, with status 1
        #[arg(long, value_name = "TIME", default_value = "30s")]
        timeout: Nanos,
    },
    /// Print the settings in force, as a file that -c accepts
    Show,
    /// Print the counters and the fidelity verdict
    Stats {
        /// Print one line of JSON
        #[arg(long)]
        json: bool,
        /// Print them again this often, until the run ends [default: 1s]
        #[arg(long, value_name = "TIME", num_args = 0..=1, default_missing_value = "1s", value_parser = interval)]
        watch: Option<Nanos>,
    },
    /// Show live graphs of rate, backlog and lateness
    Top,
    /// Change settings, all or none of them, and return once they are in force
    #[command(override_usage = "npemu ctl set [CLOUD] KEY=VALUE...", after_help = SET_EXAMPLES)]
    Set {
        /// Keys of CLOUD. Without one: keys of the only cloud, CLOUD.KEY, path or seed
        #[arg(value_name = "KEY=VALUE", required = true)]
        words: Vec<String>,
    },
    /// Add a cloud after the others
    Add {
        /// Its name
        cloud: String,
        /// Its settings
        #[arg(value_name = "KEY=VALUE")]
        settings: Vec<String>,
    },
    /// Remove a cloud; the packets in it still arrive
    Remove {
        /// Its name
        cloud: String,
    },
    /// Replace all settings with those of a file
    Apply {
        /// A file as for -c
        file: PathBuf,
    },
    /// Record what enters, leaves and is dropped as pcapng
    Capture(capture::Args),
    /// End the run, and return once the ports are free
    Stop {
        /// Give up the packets in flight, counted as lost (shutdown), rather than wait for them
        #[arg(long)]
        now: bool,
        /// Print the last statistics as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        fail_on: FailOn,
    },
}

const SET_EXAMPLES: &str = r#"Examples:
  npemu ctl set wan delay=20ms b_to_a.rate=5mbit
  npemu ctl set wan netem="delay 50ms 5ms loss 1%"
  npemu ctl set outage=5s
  npemu ctl set core.delay=5ms access.loss=off
  npemu ctl set 'path=[{ match = "udp", clouds = ["wan"] }]'"#;

fn interval(text: &str) -> std::result::Result<Nanos, String> {
    match text.parse::<Nanos>().map_err(|error| error.to_string())? {
        time if time < Nanos::from_millis(10) => Err("the shortest interval is 10ms".to_owned()),
        time => Ok(time),
    }
}

pub(crate) fn run(args: Args, schemes: &Schemes) -> Result {
    let inherited = std::env::var_os("NPEMU_CONTROL").filter(|path| !path.is_empty());
    let path = args.control.or(inherited.map(PathBuf::from));
    let connect = || Client::connect(path.as_deref());
    let warn = |changed: Changed| {
        changed.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        Ok(())
    };
    match args.verb {
        Verb::Wait { timeout } => wait::run(path, timeout),
        Verb::Show => print(connect()?.show()?.trim_end()),
        Verb::Stats { json, watch: None } => print_stats(&connect()?.stats()?, json),
        Verb::Stats { json, watch: Some(interval) } => watch(connect()?, interval, json),
        Verb::Top => top::run(connect()?),
        Verb::Set { mut words } => {
            let cloud = (!words[0].contains('=')).then(|| words.remove(0));
            warn(connect()?.set(cloud.as_deref(), &words)?)
        }
        Verb::Add { cloud, settings } => warn(connect()?.add(&cloud, &settings)?),
        Verb::Remove { cloud } => warn(connect()?.remove(&cloud)?),
        Verb::Apply { file } => warn(connect()?.apply(&file, schemes)?),
        Verb::Capture(args) => capture::run(&args, connect()?),
        Verb::Stop { now, json, fail_on } => {
            let stats = connect()?.stop(now)?;
            if json { print_json(&stats) } else { print(&stats.fidelity) }?;
            return fail_on.judge(&stats.fidelity.grade.to_string(), &stats.fidelity.reason);
        }
    }?;
    Ok(ExitCode::SUCCESS)
}

fn print_stats(stats: &Stats, json: bool) -> Result<()> {
    if json { print_json(stats) } else { print(stats) }
}

fn watch(mut client: Client, interval: Nanos, json: bool) -> Result<()> {
    let mut stats = client.stats()?;
    loop {
        match (json, io::stdout().is_terminal()) {
            (true, _) => print_json(&stats),
            (false, true) => repaint(&stats),
            (false, false) => print(format_args!("{stats}\n")),
        }?;
        if reader_leaves_within(interval) {
            return Ok(());
        }
        stats = match client.stats() {
            Err(error) if client.has_hung_up() => {
                note(error);
                return Ok(());
            }
            stats => stats?,
        };
    }
}

/// Waits for `time`, unless standard output is a pipe whose reader, such as `head`, leaves.
fn reader_leaves_within(time: Nanos) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let (out, time) = (io::stdout(), Timespec::try_from(std::time::Duration::from(time)).ok());
    poll(&mut [PollFd::new(&out, PollFlags::empty())], time.as_ref()).is_ok_and(|ready| ready > 0)
}
