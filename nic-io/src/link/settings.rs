//! The interface settings that a port needs, and putting them back.

use std::io;
use std::os::fd::AsFd;

use super::Interface;
use super::ethtool::Ethtool;
use super::netlink::{Netlink, Request, link_header};
use super::peer::Peer;
use crate::{PortError, XdpMode};

/// These merge frames or discard tagged ones.
const MERGE_OR_FILTER: [&str; 6] =
    ["rx-gro", "rx-gro-hw", "rx-gro-list", "rx-lro", "rx-vlan-filter", "rx-vlan-stag-filter"];
/// These take the tag out of the bytes. AF_PACKET is told of it; AF_XDP is not.
const STRIP_TAGS: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];
const PEER_TAGS: [&str; 2] = ["tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"];
/// Generic XDP is not told where the datagrams in such a frame end.
const PEER_DATAGRAM_TRAINS: [&str; 3] =
    ["tx-udp-segmentation", "tx-gso-list", "tx-sctp-segmentation"];

pub(super) fn harmful(interface: &Interface, xdp: bool) -> Vec<&'static str> {
    // A veth only claims to strip tags: its peer decides.
    let strips = xdp && !interface.is_veth();
    MERGE_OR_FILTER.into_iter().chain(STRIP_TAGS.into_iter().filter(|_| strips)).collect()
}

enum Undo {
    SetDown,
    SwitchOn(Vec<usize>),
}

/// Puts interface settings back when dropped. Keep it until the lanes are gone.
#[derive(Default)]
pub struct Restore {
    changes: Vec<(Netlink, u32, Undo)>,
}

impl Restore {
    /// Whether there is nothing to put back.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub(crate) fn bring_up(
        &mut self,
        interface: &Interface,
        notes: &mut Vec<String>,
    ) -> Result<(), PortError> {
        if interface.up {
            return Ok(());
        }
        let name = &interface.name;
        let socket = Netlink::route()
            .and_then(|mut socket| set_up(&mut socket, interface.index, true).map(|()| socket));
        let socket = socket.map_err(|e| {
            PortError::Denied(format!(
                "{name} is down and cannot be set up: {e}. Run `sudo ip link set {name} up`"
            ))
        })?;
        self.changes.push((socket, interface.index, Undo::SetDown));
        notes.push(format!("{name} was down and is up until exit"));
        Ok(())
    }

    /// Switches off the port's own offloads that would change frames before it saw them.
    pub(crate) fn tame_offloads(
        &mut self,
        interface: &Interface,
        xdp: bool,
        notes: &mut Vec<String>,
    ) {
        self.switch_off(
            Netlink::route().ok(),
            interface,
            &interface.name,
            &harmful(interface, xdp),
            notes,
        );
    }

    /// Switches off the offloads of a veth's peer that AF_XDP cannot make up for. The peer is left
    /// alone where possible, as a hold on it keeps its namespace from being deleted.
    pub(crate) fn tame_peer(
        &mut self,
        interface: &Interface,
        mode: XdpMode,
        notes: &mut Vec<String>,
    ) {
        let Some(peer) = Peer::of(interface) else { return };
        let tags = PEER_TAGS.into_iter().filter(|_| peer.sends_tags);
        let names: Vec<_> = tags
            .chain(PEER_DATAGRAM_TRAINS.into_iter().filter(|_| mode == XdpMode::Generic))
            .collect();
        if !names.is_empty() {
            let label = format!("{} (the peer of {})", peer.interface.name, interface.name);
            self.switch_off(peer.reach(), &peer.interface, &label, &names, notes);
        }
    }

    fn switch_off(
        &mut self,
        socket: Option<Netlink>,
        interface: &Interface,
        label: &str,
        names: &[&str],
        notes: &mut Vec<String>,
    ) {
        let remedy = |names: &[&str]| {
            let (list, command) = (names.join(", "), names.join(" off "));
            let name = &interface.name;
            format!(
                "{label}: could not switch off {list}, so frames may be merged, untagged or lost; run `sudo ethtool -K {name} {command} off`"
            )
        };
        let Some(socket) = socket else { return notes.push(remedy(names)) };
        let ethtool = Ethtool { socket: socket.as_fd(), index: interface.index };
        let features = ethtool.features().unwrap_or_default();
        let wanted = features.iter().enumerate().filter(|(_, feature)| feature.is_on_among(names));
        let (done, stuck): (Vec<_>, Vec<_>) =
            wanted.partition(|&(number, _)| ethtool.set_feature(number, false).is_ok());
        if !stuck.is_empty() {
            notes
                .push(remedy(&stuck.iter().map(|(_, feature)| &*feature.name).collect::<Vec<_>>()));
        }
        if !done.is_empty() {
            let (numbers, names): (_, Vec<_>) =
                done.into_iter().map(|(number, feature)| (number, &*feature.name)).unzip();
            notes.push(format!("{label}: {} off until exit", names.join(", ")));
            self.changes.push((socket, interface.index, Undo::SwitchOn(numbers)));
        }
    }
}

impl Drop for Restore {
    fn drop(&mut self) {
        // What fails here is an interface that has gone, and its settings with it.
        while let Some((mut socket, index, undo)) = self.changes.pop() {
            let _ = match undo {
                Undo::SetDown => set_up(&mut socket, index, false),
                Undo::SwitchOn(numbers) => numbers.into_iter().try_for_each(|number| {
                    Ethtool { socket: socket.as_fd(), index }.set_feature(number, true)
                }),
            };
        }
    }
}

pub(super) fn set_up(socket: &mut Netlink, index: u32, up: bool) -> io::Result<()> {
    socket.tell(&Request::new(libc::RTM_SETLINK, 0, &link_header(index, Some(up))))
}
