//! Which back end a port is tried with. `open` and `forecast` both go by this.

use std::path::Path;

use crate::interface::Bypass;
use crate::{Interface, OpenOptions, PortError, PortSpec, packet, sys};

pub(super) enum Plan<'a> {
    Xdp(Interface),
    Packet(Interface),
    Tap(&'a str),
    Pcap(&'a Path),
}

impl<'a> Plan<'a> {
    /// The first choice.
    pub(super) fn of(spec: &'a PortSpec, options: &OpenOptions) -> Result<Self, PortError> {
        let ethernet = |name| match Interface::find(name)? {
            interface if interface.ethernet => Ok(interface),
            _ => Err(PortError::Usage(format!(
                "{name} does not carry Ethernet frames; use a NIC, a veth or a TAP"
            ))),
        };
        match spec {
            PortSpec::Auto(name) => match ethernet(name)? {
                interface if suits_packet(&interface, options)? => Ok(Self::Packet(interface)),
                interface => Ok(Self::Xdp(interface)),
            },
            PortSpec::Xdp(name) => ethernet(name).map(Self::Xdp),
            PortSpec::Packet(name) => ethernet(name).map(Self::Packet),
            PortSpec::Tap(name) => Ok(Self::Tap(name)),
            PortSpec::Pcap(path) => Ok(Self::Pcap(path)),
        }
    }

    /// Refuses a port that another run holds through AF_PACKET, unless `packet:` asks to share it. One that is held
    /// through AF_XDP refuses a program by itself.
    pub(super) fn check_unclaimed(&self, spec: &PortSpec) -> Result<(), PortError> {
        let exclusive = self.interface().filter(|_| !matches!(spec, PortSpec::Packet(_)));
        exclusive.map_or(Ok(()), packet::check_unclaimed)
    }

    /// Moves on to the next choice after `error`, and gives a line that says so. Without one, the error stands.
    pub(super) fn fall_back(
        &mut self,
        spec: &PortSpec,
        error: PortError,
    ) -> Result<String, PortError> {
        let (Self::Xdp(interface), PortSpec::Auto(name)) = (&*self, spec) else {
            return Err(error);
        };
        *self = Self::Packet(interface.clone());
        Ok(format!("{name} uses AF_PACKET, which is slower: {error}"))
    }

    /// The interface that the port sends and receives through, as a host would.
    pub(super) fn interface(&self) -> Option<&Interface> {
        match self {
            Self::Xdp(interface) | Self::Packet(interface) => Some(interface),
            Self::Tap(_) | Self::Pcap(_) => None,
        }
    }

    /// Whether frames could go round the emulator. Nothing can go round to a file or from one.
    pub(super) fn are_inline(plans: &[Self]) -> bool {
        plans.iter().all(|plan| plan.file().is_none())
    }

    pub(super) fn file(&self) -> Option<&'a Path> {
        if let Self::Pcap(path) = self { Some(path) } else { None }
    }
}

/// On a virtual interface AF_PACKET is the faster, as it alone takes offload frames whole. It is chosen unless AF_XDP is
/// asked for, or would be the more faithful.
fn suits_packet(interface: &Interface, options: &OpenOptions) -> Result<bool, PortError> {
    let wants_xdp = options.xdp_mode.is_some() || options.copy_mode || options.busy_poll;
    let hears_all = sys::describes_udp_offloads() && !interface.has_xdp_program;
    if !interface.is_virtual() || wants_xdp || !hears_all {
        return Ok(false);
    }
    // AF_PACKET only copies frames, so the stack must neither answer them nor pass them on.
    Ok(match Bypass::of(interface)? {
        Some(bypass) if bypass.is_open => Bypass::can_close().is_ok(),
        _ => interface.global_address().is_none(),
    })
}
