//! `npemu proxy`: local ports that lead to a service through the emulator, without root.

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use npemu_dataplane::Schemes;
use npemu_dataplane::units::Nanos;
use npemu_os::sandbox::{Outsider, Sandbox};

use crate::child::Child;
use crate::error::{Failure, Result};
use crate::lifetime::Lifetime;
use crate::output::note;
use crate::proxy::{self, Forward, Proxy};
use crate::session::{self, Session};
use crate::signals::Signals;
use crate::testbed::network::{Network, Side};
use crate::wait::wait_until;

/// How long connections have to deliver what the command left in them.
const LINGER: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(mut_arg("idle", |idle| idle.default_value("sleep")), after_help = "Examples:
  npemu proxy 15432:localhost:5432 --delay 40ms --loss 1%
  npemu proxy 0:localhost:8000 --profile lte -- sh -c 'curl http://$NPEMU_PROXY/'
  npemu proxy 8443:localhost:443 8443:localhost:443/udp --rate 5mbit")]
pub(crate) struct Args {
    /// Listen on PORT, on 127.0.0.1 unless told, for the service at HOST:PORT; port 0 picks a free one
    #[arg(required = true, value_name = "[ADDRESS:]PORT:HOST:PORT[/udp]")]
    forwards: Vec<Forward>,

    /// Last as long as this command; $NPEMU_PROXY has the addresses listened on
    #[arg(last = true)]
    command: Vec<OsString>,

    /// Serve this many TCP connections and UDP clients at once [default: 4096, if files allow]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=20_000))]
    max_connections: Option<u16>,

    /// The MTU of the emulated path
    #[arg(long, value_name = "BYTES", default_value_t = 1500, value_parser = clap::value_parser!(u32).range(1280..=9000))]
    mtu: u32,

    /// Stop after this long, like 10s [default: at Ctrl-C, SIGTERM or `npemu ctl stop`]
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,

    /// Print the statistics at exit as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    session: session::Options,
}

/// What will end the run. Either has to be prepared before anything else.
enum Until {
    Exit(Outsider),
    Signal(Signals),
}

pub(crate) fn run(args: &Args, schemes: &Schemes) -> Result {
    let until = match args.command.split_first() {
        Some((program, words)) => {
            Until::Exit(Outsider::hold(Command::new(program).args(words)).map_err(|cause| {
                Failure::running(format_args!("cannot make a process for the command: {cause}"))
            })?)
        }
        None => Until::Signal(Signals::catch()?),
    };
    // Before the sandbox, in which a privilege to bind low ports is lost.
    let listeners = proxy::listen(&args.forwards)?;
    let addresses: Vec<_> = listeners.iter().map(|listener| listener.address.to_string()).collect();
    let limit = proxy::connection_limit(args.max_connections)?;
    Sandbox::enter().map_err(Failure::running)?;
    let network = Network::new()?;
    let mut session = Session::start(&args.session, schemes, &[], |chunks, options| {
        network.add_host(Side::A, args.mtu, false)?;
        network.add_host(Side::B, args.mtu, false)?;
        for (forward, address) in args.forwards.iter().zip(&addresses) {
            let line = format!("listening on {address} for {}", forward.service());
            // Nothing else would tell which port was picked.
            if forward.picks_a_port() && args.command.is_empty() {
                note(line)
            } else {
                args.session.inform(line)
            }
        }
        args.session.inform(format_args!("at most {limit} connections at once"));
        Ok(network.open(chunks, &options)?)
    })?;
    let proxy = Proxy::start(network, listeners, limit, session.controller())?;

    let mut lifetime = match until {
        Until::Exit(held) => {
            let addresses = addresses.join(" ");
            let environment = [
                ("NPEMU_PROXY", addresses.as_ref()),
                ("NPEMU_CONTROL", session.control_path().as_os_str()),
            ];
            Lifetime::of(
                Child::start(&args.command[0], || held.start(&environment))?,
                args.duration,
            )
        }
        Until::Signal(signals) => Lifetime::until_signal(signals, args.duration),
    };
    session.serve(|session| lifetime.is_over(session) || proxy.has_failed());
    if lifetime.command_has_ended() {
        let stopped = || session.controller().stop_asked().is_some();
        wait_until(LINGER, || proxy.open_connections() == 0 || lifetime.gives_up() || stopped());
    }
    // The ports are closed in the report, so that they are free when `ctl stop` returns.
    let report = |stats: &_| args.session.report(stats, args.json, !args.command.is_empty());
    let finished = session.finish(|| lifetime.gives_up(), |stats| proxy.stop().and(report(stats)));
    args.session.status(finished, lifetime.end())
}
