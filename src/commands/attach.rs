//! `npemu attach`: the clouds on one interface that is in use.

use std::ffi::OsString;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Filter, Schemes};
use npemu_nic_io::{attach, drop_privileges};

use crate::child::Child;
use crate::error::Result;
use crate::lifetime::Lifetime;
use crate::session::{self, Session};
use crate::signals::Signals;
use crate::target::Target;

const EXAMPLES: &str = "Side A is the interface's own network stack, so a_to_b is what leaves it.

Examples:
  npemu attach eth0 --delay 50ms --match 'not tcp port 22'
  npemu attach podman:web --profile lte
  npemu attach lo --loss 1% --match 'port 5432' -- make test";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// IFACE, NETNS/IFACE, pid:PID[/IFACE], docker:NAME[/IFACE] or podman:NAME[/IFACE]
    target: Target,

    /// Impair only what matches this tcpdump filter, like 'not tcp port 22'
    #[arg(long = "match", value_name = "FILTER")]
    filter: Option<Filter>,

    /// Stop after this long, like 10s [default: at Ctrl-C, SIGTERM or `npemu ctl stop`]
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,

    /// Print the statistics at exit as JSON
    #[arg(long)]
    json: bool,

    /// Run this, where npemu was started, and end with it and its exit status
    #[arg(last = true)]
    command: Vec<OsString>,

    #[command(flatten)]
    session: session::Options,
}

pub(crate) fn run(args: &Args, schemes: &Schemes) -> Result {
    let target = args.target.find()?;
    let signals = args.command.is_empty().then(Signals::catch).transpose()?;
    let mut diversion = None;
    let mut session = Session::start(&args.session, schemes, &[], |chunks, options| {
        let (ports, made) = target
            .inside(|| Ok(attach(&target.interface, args.filter.as_ref(), chunks, &options)?))?;
        diversion = Some(made);
        // A command would inherit the loss.
        if args.command.is_empty() {
            drop_privileges(&ports.restore)?;
        }
        Ok(ports)
    })?;
    let mut diversion = diversion.expect("the ports were opened");
    let mut lifetime = match signals {
        Some(signals) => Lifetime::until_signal(signals, args.duration),
        None => Lifetime::of(Child::beside(&session, &args.command)?, args.duration),
    };

    let mut reachable = Ok(());
    session.serve(|session| {
        reachable = target.check().and_then(|()| Ok(diversion.check()?));
        reachable.is_err() || lifetime.is_over(session)
    });
    diversion.end();
    let report = |stats: &_| args.session.report(stats, args.json, !args.command.is_empty());
    let finished = session.finish(|| lifetime.gives_up(), report);
    drop(diversion);
    args.session.status(reachable.and(finished), lifetime.end())
}
