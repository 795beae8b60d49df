//! Opening two ports and joining them into lanes.

use std::fmt;

use crate::{Frames, Lane, PortError, PortSpec, Receiver, Transmitter};

/// Where an XDP program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpMode {
    /// In the driver.
    Native,
    /// In the kernel's stack, which works with every driver.
    Generic,
}

/// Choices for [`open`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Forces a mode; by default it is chosen for each driver.
    pub xdp_mode: Option<XdpMode>,
    /// Runs the driver's receive work on the polling thread, at the price of a system call a poll.
    pub busy_poll: bool,
}

/// How a port moves frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// AF_XDP.
    Xdp {
        /// Where the redirect program runs.
        mode: XdpMode,
        /// Whether the NIC reads and writes the pool itself.
        zero_copy: bool,
    },
    /// AF_PACKET.
    Packet,
    /// A TAP device.
    Tap,
    /// A capture file.
    Pcap,
}

/// An open port. `Display` gives one line for the user.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PortInfo {
    /// The interface or file.
    pub name: String,
    /// How it moves frames.
    pub backend: Backend,
    /// Receive queues that are read.
    pub queues: u32,
    /// The interface's MTU.
    pub mtu: Option<u32>,
    /// The link's speed in bit/s, if it is a physical one and says.
    pub speed: Option<u64>,
}

impl fmt::Display for PortInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.name)?;
        match self.backend {
            Backend::Xdp { mode, zero_copy } => {
                let mode = if mode == XdpMode::Native { "native" } else { "generic" };
                let copying = if zero_copy { "zero-copy" } else { "copy mode" };
                write!(
                    f,
                    "AF_XDP, {mode}, {copying}, {} queue{}",
                    self.queues,
                    if self.queues == 1 { "" } else { "s" }
                )
            }
            Backend::Packet => f.write_str("AF_PACKET"),
            Backend::Tap => f.write_str("TAP"),
            Backend::Pcap => f.write_str("capture file"),
        }?;
        self.mtu.map_or(Ok(()), |mtu| write!(f, ", MTU {mtu}"))?;
        self.speed.map_or(Ok(()), |speed| write!(f, ", {} Mbit/s", speed / 1_000_000))
    }
}

/// Puts interface settings back when dropped. Keep it until the lanes are gone.
#[derive(Default)]
pub struct Restore {}

/// Two open ports.
#[non_exhaustive]
pub struct Ports {
    /// A to B, then B to A.
    pub lanes: [Lane; 2],
    /// Port A, then port B.
    pub info: [PortInfo; 2],
    /// Lines for the user: fall-backs, and settings that were changed.
    pub notes: Vec<String>,
    /// Undoes those changes.
    pub restore: Restore,
}

/// Both halves of one open port.
#[allow(dead_code)]
pub(crate) struct Port {
    pub(crate) receiver: Box<dyn Receiver>,
    pub(crate) transmitter: Box<dyn Transmitter>,
    pub(crate) info: PortInfo,
}

/// Opens ports A and B. `chunks` is the room for frames in flight from A to B and from B to A; what
/// the rings need ([`Lane::reserved`]) is added to it.
pub fn open(
    specs: [&PortSpec; 2],
    chunks: [u32; 2],
    _options: &OpenOptions,
) -> Result<Ports, PortError> {
    let _ = Frames::split(chunks)?.map(|frames| frames.umem().len());
    Err(PortError::Usage(format!("this build has no back end for {}", specs[0])))
}
