//! The two sockets of a traffic tester. Arrival times are the kernel's, so reading late does no harm.

use std::io;
use std::mem::offset_of;
use std::os::fd::OwnedFd;
use std::path::Path;

use libc::{SOL_PACKET, tpacket2_hdr};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SendFlags};

use super::ring::{Ring, field};
use super::{RECEIVE_BYTES, bind, failure, promiscuous_socket};
use crate::{Interface, Namespace, PortError, sys};

/// How much of each frame is kept.
const HEAD: usize = 128;

/// Sends frames into one interface and receives IPv4 frames on another.
pub struct Tester {
    sender: OwnedFd,
    listener: OwnedFd,
    ring: Ring,
    next: usize,
    interfaces: [Interface; 2],
}

impl Tester {
    /// Opens the ports to send and to receive on. Each is `eth0`, or `NAME/eth0` in a namespace of
    /// `ip netns`, or `/proc/PID/ns/net/eth0`.
    pub fn open(send: &str, receive: &str) -> Result<Self, PortError> {
        let (sending, sender) = within(send, |interface| {
            let socket = sys::raw_socket(AddressFamily::PACKET).and_then(|socket| {
                sys::set_option(&socket, SOL_PACKET, libc::PACKET_QDISC_BYPASS, &1)?;
                sys::enlarge_buffer(&socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF);
                bind(&socket, interface, 0).map(|()| socket)
            });
            socket.map_err(|cause| failure(interface, cause))
        })?;
        let (receiving, (listener, ring)) = within(receive, |interface| {
            let socket = promiscuous_socket(interface)?;
            let ring = Ring::new(&socket, libc::PACKET_RX_RING, HEAD, RECEIVE_BYTES)
                .and_then(|ring| bind(&socket, interface, libc::ETH_P_IP as u16).map(|()| ring));
            Ok((socket, ring.map_err(|cause| failure(interface, cause))?))
        })?;
        Ok(Self { sender, listener, ring, next: 0, interfaces: [sending, receiving] })
    }

    /// The sending interface, then the receiving one.
    pub fn interfaces(&self) -> &[Interface; 2] {
        &self.interfaces
    }

    /// Sends one frame. False if the interface has no room for it now.
    #[inline]
    pub fn send(&mut self, frame: &[u8]) -> Result<bool, PortError> {
        let name = &self.interfaces[0].name;
        match rustix::net::send(&self.sender, frame, SendFlags::DONTWAIT) {
            Ok(_) => Ok(true),
            Err(Errno::AGAIN | Errno::NOBUFS | Errno::INTR) => Ok(false),
            Err(Errno::NXIO | Errno::NODEV) => Err(PortError::Vanished(name.clone())),
            Err(cause) => Err(PortError::system(format!("send on {name}"), cause)),
        }
    }

    /// If a frame is waiting, gives `take` its first bytes, its length and its arrival in nanoseconds
    /// since 1970, and returns true.
    #[inline]
    pub fn receive(&mut self, take: impl FnOnce(&[u8], u32, u64)) -> bool {
        if self.ring.status(self.next) & libc::TP_STATUS_USER == 0 {
            return false;
        }
        let slot = &*self.ring.body(self.next);
        let word = |at: usize| u32::from_ne_bytes([0, 1, 2, 3].map(|byte| slot[at + byte]));
        let [seconds, nanos] =
            [offset_of!(tpacket2_hdr, tp_sec), offset_of!(tpacket2_hdr, tp_nsec)]
                .map(|at| u64::from(word(field::from_slot(at))));
        let start = u16::from_ne_bytes([slot[field::FRAME_AT], slot[field::FRAME_AT + 1]]);
        let head = &slot[field::from_slot(start.into())..][..word(field::STORED) as usize];
        take(head, word(field::LEN), seconds * 1_000_000_000 + nanos);
        self.ring.set_status(self.next, libc::TP_STATUS_KERNEL);
        self.next += 1;
        true
    }

    /// Frames that arrived since the last call and found the tester's own ring full.
    pub fn missed(&mut self) -> Result<u64, PortError> {
        sys::get_option(&self.listener, SOL_PACKET, libc::PACKET_STATISTICS)
            .map(|[_, dropped]| dropped.into())
            .map_err(|cause| PortError::system("read a socket's statistics", cause))
    }
}

/// Looks up `port` and runs `open` in its namespace.
fn within<T: Send>(
    port: &str,
    open: impl FnOnce(&Interface) -> Result<T, PortError> + Send,
) -> Result<(Interface, T), PortError> {
    let (place, name) = port.rsplit_once('/').unzip();
    let work = || {
        let interface = Interface::find(name.unwrap_or(port))?;
        let fault = match interface {
            Interface { ethernet: false, .. } => "does not carry Ethernet frames",
            Interface { up: false, .. } => "is down; bring it up with `ip link set`",
            Interface { carrier: false, .. } => "has no link; check its cable or its peer",
            _ => return open(&interface).map(|opened| (interface, opened)),
        };
        Err(PortError::Usage(format!("{port} {fault}")))
    };
    let Some(place) = place else { return work() };
    match Namespace::open(&Path::new("/run/netns").join(place)) {
        Ok(namespace) => namespace.run(work)?,
        Err(error) if error.kind() == io::ErrorKind::NotFound => Err(PortError::Usage(format!(
            "there is no network namespace {place}; `ip netns list` shows those that exist"
        ))),
        Err(error) => Err(PortError::system(format!("open network namespace {place}"), error)),
    }
}
