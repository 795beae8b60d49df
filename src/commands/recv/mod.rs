//! `npemu recv`: the other end of `send` and `probe`, as iperf's server.

mod flows;
mod sink;

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;

use npemu_dataplane::protocol::{OQ, SHIM, TCP};
use npemu_dataplane::units::{ByteSize, Nanos};
use npemu_endhost::{Identity, MAX_HEADER, Receiver, probe};
use npemu_nic_io::host::{MAX_PACKET, ReservedPort, TcpFilter};

use crate::error::{Failure, Result};
use crate::host::{self, Clock};
use crate::output::note;
use crate::signals::Signals;
use flows::Flows;
use sink::Sink;

/// How often to look for flows that have ended.
const SWEEP: Nanos = Nanos::from_millis(50);
/// The packets taken between two looks at the clock and the signals.
const BURST: usize = 256;

#[derive(clap::Args)]
#[command(
    after_help = "Takes flows of every protocol, and answers `npemu probe`. Needs CAP_NET_RAW and CAP_NET_ADMIN.

Examples:
  npemu recv
  npemu recv -o image.iso"
)]
pub(crate) struct Args {
    /// The port to listen on
    #[arg(short, long, default_value_t = host::DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// The address to listen on [default: all]
    #[arg(short = 'B', long, value_name = "ADDRESS")]
    bind: Option<IpAddr>,
    /// Store the first flow's data here, then exit; - is standard output [default: discard all data]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Fail rather than store more than this
    #[arg(long, value_name = "SIZE", requires = "output")]
    max_size: Option<ByteSize>,
    /// Exit when flows have come and all have ended
    #[arg(short = '1', long)]
    once: bool,
    /// Exit after this long
    #[arg(short = 't', long, value_name = "TIME", value_parser = host::period)]
    duration: Option<Nanos>,
    /// Ignore new flows while this many are open
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = clap::value_parser!(u16).range(1..))]
    max_flows: u16,
    /// Forget a flow that sends nothing for this long
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = host::period)]
    timeout: Nanos,
    /// Acknowledge every second packet, and a lone one after this long [default: each at once]
    #[arg(long, value_name = "TIME", value_parser = ack_delay)]
    ack_delay: Option<Nanos>,
    /// The time between reports
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = host::period)]
    interval: Nanos,
    /// Print a line of JSON for each flow that ends
    #[arg(long)]
    json: bool,
}

fn ack_delay(text: &str) -> std::result::Result<Nanos, String> {
    let (delay, most) =
        (text.parse::<Nanos>().map_err(|error| error.to_string())?, Receiver::MAX_ACK_DELAY);
    if delay > most { Err(format!("TCP allows no more than {most}")) } else { Ok(delay) }
}

pub(crate) fn run(args: &Args) -> Result {
    let sink = args.output.as_deref().map(|path| Sink::create(path, args.max_size)).transpose()?;
    if args.json && sink.as_ref().is_some_and(Sink::is_standard_output) {
        return Err(Failure::usage(
            "the data and the JSON cannot both go to standard output; give -o a file",
        ));
    }
    let ports = reserve(args)?;
    let locals: Vec<IpAddr> = ports.iter().map(|port| port.address().ip()).collect();
    let mut socket = host::open_socket(&locals, &[TCP, OQ, SHIM], Some(TcpFilter::To(args.port)))?;
    let (mut signals, clock) = (Signals::catch_end()?, Clock::start());
    let addresses: Vec<String> = ports.iter().map(|port| port.address().to_string()).collect();
    note(format_args!("listening on {}", addresses.join(" and ")));

    let mut flows = Flows::new(args, sink);
    let (mut packet, mut answer) = (Box::new([0; MAX_PACKET]), [0; MAX_HEADER]);
    let mut sweep_at = SWEEP;
    while !signals.take_end()
        && clock.now() < args.duration.unwrap_or(Nanos::NEVER)
        && !flows.is_over()
    {
        socket
            .wait((sweep_at.min(flows.acks_due()) - clock.now()).into())
            .map_err(host::cannot_receive)?;
        for _ in 0..BURST {
            let Some(len) = socket.receive(&mut packet).map_err(host::cannot_receive)? else {
                break;
            };
            let reply = match Identity::of(&packet[..len]) {
                Some(identity) if identity.destination.port() != args.port => None,
                Some(identity) => flows.take(identity, clock.now(), &packet[..len], &mut answer)?,
                None => probe::respond(&packet[..len], &mut answer),
            };
            if let Some((reply, to)) = reply {
                // One peer that cannot be reached is no reason to stop serving the others.
                _ = socket.send(reply, to);
            }
        }
        flows.send_delayed_acks(clock.now(), |ack, to| _ = socket.send(ack, to));
        if clock.now() >= sweep_at {
            flows.sweep(clock.now())?;
            sweep_at = clock.now() + SWEEP.min(args.interval);
        }
    }
    flows.close().map(|()| ExitCode::SUCCESS)
}

fn reserve(args: &Args) -> Result<Vec<ReservedPort>> {
    let bind = |address: IpAddr| {
        let address = SocketAddr::new(address, args.port);
        ReservedPort::bind(address).map_err(|error| (address, error))
    };
    let ports = match args.bind {
        Some(address) => bind(address).map(|port| vec![port]),
        None => bind(Ipv4Addr::UNSPECIFIED.into()).and_then(|v4| {
            match bind(Ipv6Addr::UNSPECIFIED.into()) {
                Err(taken) if taken.1.kind() == ErrorKind::AddrInUse => Err(taken),
                // A kernel may have no IPv6.
                v6 => Ok([v4].into_iter().chain(v6).collect()),
            }
        }),
    };
    ports.map_err(|(address, error)| {
        host::cannot_reserve(
            &error,
            format_args!("cannot listen on {address}: {error}; choose another --port or --bind"),
        )
    })
}
