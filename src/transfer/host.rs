//! What `send`, `recv` and `probe` share: finding the peer, opening raw sockets, time and chance.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, ToSocketAddrs};
use std::time::Instant;

use npemu_dataplane::units::Nanos;
use npemu_os::raw_ip::{HostSocket, Route, TcpFilter};
use rustix::io::Errno;

use crate::error::{Failure, Result};

/// iperf's port.
pub(crate) const DEFAULT_PORT: u16 = 5001;

/// The host at the other end.
#[derive(clap::Args)]
pub(crate) struct Peer {
    /// A name, or an IPv4 or IPv6 address
    host: String,
    /// Use IPv4
    #[arg(short = '4', conflicts_with = "ipv6")]
    ipv4: bool,
    /// Use IPv6
    #[arg(short = '6')]
    ipv6: bool,
}

impl Peer {
    /// Its address, and the way there.
    pub(crate) fn find(&self) -> Result<(IpAddr, Route)> {
        self.look_up(false)
    }

    /// The same, and it may be a multicast group.
    pub(crate) fn find_or_group(&self) -> Result<(IpAddr, Route)> {
        self.look_up(true)
    }

    fn look_up(&self, group: bool) -> Result<(IpAddr, Route)> {
        let host = self.host.trim_start_matches('[').trim_end_matches(']');
        let address = (host, 0)
            .to_socket_addrs()
            .map_err(|error| {
                Failure::usage(format_args!(
                    "cannot find `{host}`: {error}; give a name or an address, without a port"
                ))
            })?
            .map(|address| address.ip().to_canonical())
            .find(|address| !if address.is_ipv6() { self.ipv4 } else { self.ipv6 })
            .ok_or_else(|| {
                Failure::usage(format_args!(
                    "`{host}` has no address of that family; leave out -4 and -6"
                ))
            })?;
        let link_local = npemu_nic_io::is_ipv6_link_local(&address);
        if link_local || address.is_multicast() && !group || address.is_unspecified() {
            return Err(Failure::usage(format_args!(
                "cannot use {address}; give a unicast address that is not link-local"
            )));
        }
        let route = Route::to(address).map_err(|error| cannot_send(address, &error))?;
        Ok((address, route))
    }
}

pub(crate) fn open_socket(
    locals: &[IpAddr],
    protocols: &[u8],
    tcp: Option<TcpFilter>,
) -> Result<HostSocket> {
    // Pacing wants timers finer than the default 50 µs; without them it is only coarser.
    _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1000));
    HostSocket::open(locals, protocols, tcp).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => unprivileged("raw sockets need CAP_NET_RAW"),
        _ => Failure::running(format_args!("cannot open a raw socket: {error}")),
    })
}

fn unprivileged(problem: &str) -> Failure {
    Failure::running(format_args!(
        "{problem}; use sudo, run inside `npemu shell` or another user namespace, \
         or grant it once with `sudo setcap cap_net_raw,cap_net_admin+ep $(command -v npemu)`"
    ))
}

/// Says why a port could not be reserved: for want of a privilege, or else as `problem` does.
pub(crate) fn cannot_reserve(error: &io::Error, problem: std::fmt::Arguments<'_>) -> Failure {
    // Newer kernels let only an administrator put a filter on a TCP socket. A port below 1024 gives EACCES.
    if Errno::from_io_error(error) == Some(Errno::PERM) {
        unprivileged("keeping the kernel's TCP silent on a port needs CAP_NET_ADMIN")
    } else {
        Failure::running(problem)
    }
}

pub(crate) fn cannot_send(to: IpAddr, error: &io::Error) -> Failure {
    Failure::running(format_args!("cannot send to {to}: {error}; check `ip route get {to}`"))
}

pub(crate) fn cannot_receive(error: io::Error) -> Failure {
    Failure::running(format_args!("cannot receive: {error}"))
}

/// Bits that a third party cannot guess.
pub(crate) fn random() -> Result<u64> {
    let mut bytes = [0; 8];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())
        .map_err(|error| Failure::running(format_args!("cannot get random bytes: {error}")))?;
    Ok(u64::from_ne_bytes(bytes))
}

/// A time of at least a millisecond, for clap.
pub(crate) fn period(text: &str) -> std::result::Result<Nanos, String> {
    let time: Nanos = text.parse().map_err(|error| format!("{error}"))?;
    if time < Nanos::from_millis(1) { Err("use 1ms or more".into()) } else { Ok(time) }
}

/// The time since the command started.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Nanos {
        Nanos(self.0.elapsed().as_nanos() as u64)
    }
}
