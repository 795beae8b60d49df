//! `npemu measure`: a traffic tester for whatever lies between two ports.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use npemu_dataplane::units::{BitRate, Nanos, Probability};
use npemu_nic_io::{OutputFile, Tester};
use serde_json::json;

use crate::error::{Failure, Result};
use crate::output::{note, print, print_json};
use crate::tester::search::{self, Throughput};
use crate::tester::trial::{Bench, Offer, Trial};
use crate::tester::{plot, report};

/// RFC 2544, section 9.1.
const SEARCH_SIZES: [u32; 7] = [64, 128, 256, 512, 1024, 1280, 1518];
/// The Ethernet header and the FCS.
const BEYOND_MTU: u32 = 18;
const LONGEST: Nanos = Nanos::from_secs(3600);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The interface to send on: eth0, or NETNS/eth0 in another network namespace
    tx_port: String,
    /// The interface to receive on
    rx_port: String,
    /// Frame sizes in bytes, FCS included [default: 1518; with --search, those of RFC 2544]
    #[arg(long, value_name = "BYTES", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(64..=65_535))]
    size: Vec<u32>,
    /// The rate on the wire, preamble and gap included [default: 100mbit; with --search it is the
    /// ceiling, by default the interface's speed or 1gbit]
    #[arg(long)]
    rate: Option<BitRate>,
    /// How long each trial sends
    #[arg(long, value_name = "TIME", default_value = "2s")]
    duration: Nanos,
    /// Send this many frames instead
    #[arg(long, value_name = "FRAMES", conflicts_with_all = ["duration", "search"], value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The one-way delay to expect; errors are counted from it
    #[arg(long, value_name = "TIME", default_value = "0s")]
    delay: Nanos,
    /// How long past that delay to wait for the last frame
    #[arg(long, value_name = "TIME", default_value = "500ms")]
    wait: Nanos,
    /// Find the highest rate without loss at each size, as in RFC 2544
    #[arg(long)]
    search: bool,
    /// The loss that the search lets pass [default: 0%]
    #[arg(long, value_name = "PERCENT", requires = "search")]
    allow_loss: Option<Probability>,
    /// Draw the result in an SVG file
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &Args) -> Result {
    if args.duration.max(args.delay).max(args.wait) > LONGEST {
        return Err(Failure::usage("--duration, --delay and --wait can each be at most an hour"));
    }
    let plot = args.plot.as_deref().map(|path| match OutputFile::extension(path).as_deref() {
        Some("svg") => Ok(OutputFile::create(path, &[])?),
        _ => Err(Failure::usage(format_args!("a plot is SVG; end {} in .svg", path.display()))),
    });
    let plot = plot.transpose()?;
    let tester = Tester::open(&args.tx_port, &args.rx_port)?;
    let offers = offers(args, &tester)?;
    let mut bench = Bench::new(tester, args.delay, args.wait);
    if args.search {
        let found = throughputs(args, &offers, &mut bench)?;
        plot.map_or(Ok(()), |file| save(file, plot::throughput(&found)))?;
    } else {
        let trials = trials(args, &offers, &mut bench)?;
        plot.map_or(Ok(()), |file| save(file, plot::delay_errors(&trials)))?;
    }
    if !bench.has_received() {
        return Err(Failure::running(format_args!(
            "no frame sent on {} reached {}; check what joins them, and that --delay and --wait cover its delay",
            args.tx_port, args.rx_port
        )));
    }
    Ok(ExitCode::SUCCESS)
}

fn save(mut file: OutputFile, svg: plot::Drawn<String>) -> Result<()> {
    file.write_all(svg.map_err(Failure::running)?.as_bytes()).map_err(Failure::running)?;
    Ok(file.commit()?)
}

/// What to send at each size, all checked before anything is sent.
fn offers(args: &Args, tester: &Tester) -> Result<Vec<Offer>> {
    let [sending, receiving] = tester.interfaces();
    let (usual_sizes, usual_rate) = match args.search {
        true => (&SEARCH_SIZES[..], sending.speed.map_or(BitRate::from_mbit(1000), BitRate)),
        false => (&[1518][..], BitRate::from_mbit(100)),
    };
    let (mtu, rate) = (sending.mtu.min(receiving.mtu), args.rate.unwrap_or(usual_rate));
    let sizes = if args.size.is_empty() { usual_sizes } else { &args.size };
    let offer = |&size: &u32| {
        if size - BEYOND_MTU > mtu {
            return Err(Failure::usage(format_args!(
                "{size}-byte frames need an MTU of {} and the ports have {mtu}; raise it or lower --size",
                size - BEYOND_MTU
            )));
        }
        let offer = args.count.map_or(Offer::lasting(size, rate, args.duration), |frames| {
            Offer::counted(size, rate, frames)
        });
        if rate.0 == 0 || offer.duration > LONGEST || args.duration == Nanos::ZERO {
            return Err(Failure::usage(
                "a trial needs a rate and a duration above zero, and must end within an hour",
            ));
        }
        if offer.frames > Offer::MAX_FRAMES {
            return Err(Failure::usage(format_args!(
                "a trial can have {} frames and this has {}; make it shorter or slower",
                Offer::MAX_FRAMES,
                offer.frames
            )));
        }
        Ok(offer)
    };
    sizes.iter().map(offer).collect()
}

/// Runs one trial at each size and prints it.
fn trials(args: &Args, offers: &[Offer], bench: &mut Bench) -> Result<Vec<Trial>> {
    let mut trials = Vec::new();
    for &offer in offers {
        let trial = bench.run(offer)?;
        if !args.json {
            print(&trial)?;
        }
        trial.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
        trials.push(trial);
    }
    if args.json {
        print_json(&json!({ "trials": trials }))?;
    }
    Ok(trials)
}

/// Runs a search at each size and prints the results.
fn throughputs(args: &Args, offers: &[Offer], bench: &mut Bench) -> Result<Vec<Throughput>> {
    let allowed = args.allow_loss.unwrap_or_default();
    let mut found = Vec::new();
    for &ceiling in offers {
        let run = |offer| bench.run(offer).inspect(|trial| note(trial.brief()));
        found.push(search::throughput(ceiling, allowed, run)?);
    }
    match args.json {
        true => print_json(&json!({ "throughput": found }))?,
        false => print(report::throughput_table(&found))?,
    }
    Ok(found)
}
