//! `npemu shell`: a command behind the emulator, in namespaces that need no root.

use std::env;
use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{self, Command, Stdio};
use std::time::Duration;

use npemu_control::stats::{Grade, Stats};
use npemu_dataplane::Schemes;
use npemu_dataplane::units::Nanos;
use npemu_os::sandbox::{Reaper, Sandbox};
use rustix::process::Pid;

use crate::child::Child;
use crate::error::{Failure, Result};
use crate::lifetime::Lifetime;
use crate::output::note;
use crate::session::{self, Session};
use crate::testbed::network::{Network, Side};
use crate::testbed::outside;
use crate::testbed::port::Port;
use crate::wait::wait_until;

/// How long a server has to open a socket before the command starts without it.
const SERVER_START: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(mut_arg("idle", |idle| idle.default_value("sleep")))]
pub(crate) struct Args {
    /// What to run on side A, after npemu's own flags; $NPEMU_PEER is side B's address [default: $SHELL]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,

    /// Run this on side B first, with `sh -c`; its output goes to standard error
    #[arg(long, value_name = "COMMAND")]
    server: Option<OsString>,

    /// Start the command only once the server listens on this port, like 5432 or 53/udp; may be repeated
    #[arg(long, value_name = "PORT", requires = "server")]
    wait_port: Vec<Port>,

    /// Fail if the server does not listen on those ports after this long
    #[arg(long, value_name = "TIME", default_value = "60s", requires = "wait_port")]
    wait_timeout: Nanos,

    /// Make side B this machine's own network, through passt; $NPEMU_PEER is then its loopback
    #[arg(long, conflicts_with = "server")]
    outside: bool,

    /// The MTU of both sides
    #[arg(long, value_name = "BYTES", default_value_t = 1500, value_parser = clap::value_parser!(u32).range(1280..=9000))]
    mtu: u32,

    /// Print the statistics to standard error at exit
    #[arg(long)]
    stats: bool,

    #[command(flatten)]
    session: session::Options,
}

pub(crate) fn run(args: &Args, schemes: &Schemes) -> Result {
    let sandbox = Sandbox::enter().map_err(Failure::running)?;
    let network = Network::new()?;
    let reaper = Reaper::start(&[&network.a, &network.b]).map_err(|cause| {
        Failure::running(format_args!("cannot start the process that clears up: {cause}"))
    })?;
    let mut ipv6 = false;
    let mut session = Session::start(&args.session, schemes, &[], |chunks, options| {
        ipv6 = network.add_host(Side::A, args.mtu, !args.outside)?;
        if args.outside {
            outside::connect(sandbox, &network, args.mtu, &reaper)?;
        } else {
            network.add_host(Side::B, args.mtu, true)?;
        }
        Ok(network.open(chunks, &options)?)
    })?;
    let control = session.control_path().to_owned();
    reaper.also_remove(&control);

    let hosts = Hosts { sandbox, network: &network, control: &control, ipv6 };
    if let Some(server) = &args.server {
        hosts.start_server(server, &args.wait_port, args.wait_timeout)?;
    }
    let resolver = if args.outside { outside::resolver(&reaper)? } else { None };
    let own_shell =
        [env::var_os("SHELL").filter(|shell| !shell.is_empty()).unwrap_or("/bin/sh".into())];
    let words = if args.command.is_empty() { &own_shell[..] } else { &args.command };
    if args.command.is_empty() && io::stdin().is_terminal() {
        args.session.inform(format_args!(
            "this shell is behind the emulator, on side A; side B is {}, and `exit` leaves",
            Side::B.ipv4()
        ));
    }
    let child = Child::start(&words[0], || {
        let resolver = resolver.as_ref().map(|file| file.path());
        let child = hosts.spawn(Side::A, Command::new(&words[0]).args(&words[1..]), resolver)?;
        Ok(Pid::from_child(&child))
    })?;

    let mut lifetime = Lifetime::of(child, None);
    session.serve(|session| lifetime.is_over(session));
    let finished = session.finish(|| lifetime.gives_up(), |stats| report(args, stats));
    drop((resolver, reaper));
    args.session.status(finished, lifetime.end())
}

/// Starts programs on the two sides.
struct Hosts<'a> {
    sandbox: Sandbox,
    network: &'a Network,
    control: &'a Path,
    ipv6: bool,
}

impl Hosts<'_> {
    fn spawn(
        &self,
        side: Side,
        command: &mut Command,
        resolver: Option<&Path>,
    ) -> io::Result<process::Child> {
        command
            .env("NPEMU_PEER", side.peer().ipv4().to_string())
            .env("NPEMU_CONTROL", self.control);
        if self.ipv6 {
            command.env("NPEMU_PEER6", side.peer().ipv6().to_string());
        } else {
            command.env_remove("NPEMU_PEER6");
        }
        self.sandbox.spawn(command, self.network.host(side), resolver)
    }

    /// Returns once the server listens, so that the command need not sleep first.
    fn start_server(&self, script: &OsString, ports: &[Port], patience: Nanos) -> Result<()> {
        let mut command = Command::new("/bin/sh");
        // In a group of its own, Ctrl-C does not reach it.
        command.arg("-c").arg(script).stdin(Stdio::null()).stdout(io::stderr()).process_group(0);
        let mut server = self
            .spawn(Side::B, &mut command, None)
            .map_err(|cause| Failure::running(format_args!("cannot start the server: {cause}")))?;
        let mut failure = || server.try_wait().ok().flatten().filter(|status| !status.success());
        let listeners = |port: &Port| self.network.listeners(Side::B, *port);
        let closed = || ports.iter().find(|port| listeners(port).iter().all(IpAddr::is_loopback));
        if ports.is_empty() {
            wait_until(SERVER_START, || self.network.has_socket(Side::B) || failure().is_some());
        } else {
            wait_until(patience.into(), || closed().is_none() || failure().is_some());
        }
        let problem = match (failure(), closed()) {
            (None, None) => return Ok(()),
            (Some(status), None) => format!("failed at once ({status})"),
            (Some(status), Some(port)) => format!("failed before it listened on {port} ({status})"),
            (None, Some(port)) if listeners(port).is_empty() => {
                format!(
                    "did not listen on {port} within {patience}; check the port, or raise --wait-timeout"
                )
            }
            (None, Some(port)) => {
                format!(
                    "listens on {port} only on its own loopback, which side A cannot reach; have it bind 0.0.0.0"
                )
            }
        };
        Err(Failure::running(format_args!("the server `{}` {problem}", script.display())))
    }
}

/// Standard output is the command's. Results that cannot be trusted are told of unasked.
fn report(args: &Args, stats: &Stats) -> Result<()> {
    if args.stats {
        note(stats);
    } else if stats.fidelity.grade == Grade::Bad {
        note(&stats.fidelity);
    }
    Ok(())
}
