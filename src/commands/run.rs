//! `npemu run`: the emulator between two ports.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use npemu_control::stats::Stats;
use npemu_dataplane::Schemes;
use npemu_dataplane::units::Nanos;
use npemu_nic_io::{Backend, Interface, OutputFile, PortSpec, XdpMode, drop_privileges, open};

use crate::error::{Failure, Result};
use crate::lifetime::Lifetime;
use crate::output::{note, print};
use crate::session::{self, Session};
use crate::signals::Signals;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum XdpFlag {
    /// In the driver, with zero-copy if it has that
    Native,
    /// In the driver, without zero-copy: the way out if a driver misbehaves
    Copy,
    /// In the kernel's stack, which works with every driver
    Generic,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    #[arg(help = port_help())]
    port_a: PortSpec,

    /// The same
    port_b: PortSpec,

    /// Stop after this long, like 10s [default: at Ctrl-C, SIGTERM or `npemu ctl stop`]
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,

    /// Wait this long for interfaces that do not exist yet, like 30s; one that is still missing gives status 1
    #[arg(long, value_name = "TIME")]
    wait_for_ports: Option<Nanos>,

    /// Print the statistics at exit as JSON
    #[arg(long)]
    json: bool,

    /// Where the XDP program runs [default: chosen for each driver]
    #[arg(long, value_name = "MODE")]
    xdp_mode: Option<XdpFlag>,

    /// Do the driver's receive work on the engine's core, at the price of a system call a poll
    #[arg(long)]
    busy_poll: bool,

    #[command(flatten)]
    session: session::Options,
}

impl Args {
    /// The first flag given that only AF_XDP heeds.
    fn xdp_flag(&self) -> Option<&'static str> {
        self.xdp_mode.map(|_| "--xdp-mode").or(self.busy_poll.then_some("--busy-poll"))
    }
}

pub(crate) fn run(args: &Args, schemes: &Schemes) -> Result {
    let specs = [&args.port_a, &args.port_b];
    let tries_xdp = |spec: &PortSpec| matches!(spec, PortSpec::Auto(_) | PortSpec::Xdp(_));
    if let Some(flag) = args.xdp_flag().filter(|_| !specs.into_iter().any(tries_xdp)) {
        return Err(Failure::usage(format_args!(
            "{flag} is for AF_XDP ports, and neither {} nor {} is one; leave it out, or name a port like xdp:eth1",
            args.port_a, args.port_b
        )));
    }
    args.wait_for_ports.map_or(Ok(()), |time| wait_for(specs, time))?;
    let signals = Signals::catch()?;
    let files: Vec<_> = specs.into_iter().filter_map(file).collect();
    let mut session = Session::start(&args.session, schemes, &files, |chunks, mut options| {
        options.busy_poll = args.busy_poll;
        options.xdp_mode = args.xdp_mode.map(|mode| match mode {
            XdpFlag::Native | XdpFlag::Copy => XdpMode::Native,
            XdpFlag::Generic => XdpMode::Generic,
        });
        options.copy_mode = matches!(args.xdp_mode, Some(XdpFlag::Copy));
        let ports = open(specs, chunks, &options)?;
        for (spec, port) in specs.into_iter().zip(&ports.info) {
            let fell_back = tries_xdp(spec) && port.backend == Backend::Packet;
            if let Some(flag) = args.xdp_flag().filter(|_| fell_back) {
                note(format_args!(
                    "warning: {flag} has no effect on {spec}, which did not get AF_XDP; write xdp:{spec} to insist on it"
                ));
            }
        }
        drop_privileges(&ports.restore)?;
        Ok(ports)
    })?;

    let mut lifetime = Lifetime::until_signal(signals, args.duration);
    session.serve(|session| lifetime.is_over(session));
    let finished = session.finish(|| lifetime.gives_up(), |stats| report(args, stats));
    args.session.status(finished, lifetime.end())
}

fn port_help() -> String {
    let forms: Vec<_> =
        PortSpec::FORMS.iter().map(|(form, what)| format!("{form} ({what})")).collect();
    forms.join(", ")
}

fn wait_for(specs: [&PortSpec; 2], time: Nanos) -> Result<()> {
    let began = Instant::now();
    let needed = specs.into_iter().filter_map(PortSpec::needed_interface);
    for name in needed.filter(|name| Interface::find(name).is_err()) {
        note(format_args!("waiting for {name} to appear"));
        while let Err(error) = Interface::find(name) {
            if began.elapsed() >= time.into() {
                return Err(Failure::running(format_args!("after {time}, {error}")));
            }
            thread::sleep(Duration::from_millis(100));
        }
    }
    Ok(())
}

fn file(port: &PortSpec) -> Option<&Path> {
    if let PortSpec::Pcap(path) = port { Some(path) } else { None }
}

fn report(args: &Args, stats: &Stats) -> Result<()> {
    let text = match args.json {
        true => serde_json::to_string(stats).map_err(Failure::running)?,
        false => stats.to_string(),
    };
    let records_there = file(&args.port_b).is_some_and(OutputFile::is_standard_output);
    if records_there || args.session.logs_to_standard_output() {
        note(text);
        return Ok(());
    }
    print(text)
}
