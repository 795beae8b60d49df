//! Network interfaces: what they are, how they are prepared for a port, and how they are made.

mod bypass;
mod driver;
mod ethtool;
mod mark;
mod namespace;
mod netlink;
mod peer;
mod settings;
mod setup;
mod statistics;
mod watch;
mod xdp;

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::PortError;
pub(crate) use bypass::Bypass;
pub(crate) use driver::{Counts, Facts};
use ethtool::Ethtool;
pub use namespace::Namespace;
use netlink::{Attributes, DUMP, Netlink, Request, c_text, interface_header, word};
pub use settings::{Restore, drop_privileges};
pub(crate) use statistics::Statistics;
pub(crate) use watch::{DropCounter, Watch};
pub use xdp::{XdpMode, XdpSupport};

const INTERFACE_HEADER: usize = 16;
const XDP_ATTACHED: u16 = 2;
const PROXY_ARP: usize = 2;
/// Drivers of NICs that a hypervisor plays. Like veth, they may hand over unfinished frames.
const PARAVIRTUAL: [&str; 4] = ["virtio_net", "vif", "hv_netvsc", "vmxnet3"];

/// A network interface, as it was when it was looked up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its index.
    pub index: u32,
    /// Its MTU.
    pub mtu: u32,
    /// Whether it carries Ethernet frames.
    pub ethernet: bool,
    /// Whether it has been set up.
    pub up: bool,
    /// Whether it has a link.
    pub carrier: bool,
    /// The driver's name, or nothing if it does not say.
    pub driver: String,
    /// Whether it is a real NIC.
    pub physical: bool,
    /// The speed in bit/s of a real NIC's link.
    pub speed: Option<u64>,
    /// Its receive queues.
    pub queues: u32,
    /// The index of the bridge or bond that it belongs to.
    pub master: Option<u32>,
    /// Whether an XDP program is attached to it.
    pub has_xdp_program: bool,
    kind: Option<String>,
    mac: Vec<u8>,
    /// Whether IPv4 and IPv6 pass on what arrives here for others.
    forwards: [bool; 2],
    proxies_arp: bool,
    other_names: Vec<String>,
    /// A veth's peer, or what a VLAN device stands on.
    lower: Option<u32>,
    /// Our number for the namespace of `lower`, if that is not this one.
    lower_namespace: Option<u32>,
}

/// What changes about an interface while it is in use.
#[derive(Clone, Copy, Debug)]
pub(crate) struct State {
    pub(crate) carrier: bool,
    /// Whether the stack has taken note of the carrier.
    pub(crate) running: bool,
    pub(crate) statistics: Statistics,
}

impl State {
    fn parse(body: &[u8]) -> Option<Self> {
        let (attributes, flags) =
            (Attributes(body.get(INTERFACE_HEADER..)?), word(body, 8)? as i32);
        Some(Self {
            carrier: flags & libc::IFF_LOWER_UP != 0,
            running: flags & libc::IFF_RUNNING != 0,
            statistics: Statistics::parse(attributes.bytes(libc::IFLA_STATS64)?)?,
        })
    }
}

/// Whether the switch at this place in the interface's `conf` for an address family is on.
fn is_on(attributes: Attributes, family: i32, place: usize) -> bool {
    let kind = if family == libc::AF_INET { 1 } else { 2 };
    let conf = || attributes.nested(libc::IFLA_AF_SPEC)?.nested(family as u16)?.bytes(kind);
    conf().and_then(|conf| word(conf, 4 * place)).is_some_and(|value| value != 0)
}

fn forwards(attributes: Attributes) -> [bool; 2] {
    const FORWARDING: usize = 0;
    [libc::AF_INET, libc::AF_INET6].map(|family| is_on(attributes, family, FORWARDING))
}

/// Whether `address` is one that IPv6 gives every interface for its own link.
#[doc(hidden)]
pub fn is_ipv6_link_local(address: &IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

impl Interface {
    /// Looks up an interface in the calling thread's network namespace.
    pub fn find(name: &str) -> Result<Self, PortError> {
        let request = Request::new(libc::RTM_GETLINK, 0, &interface_header(0, None))
            .text(libc::IFLA_IFNAME, name);
        if let Some(found) = Self::query(&request).ok().and_then(|mut found| found.pop()) {
            return Ok(found);
        }
        let names: Vec<_> = Self::all()?
            .into_iter()
            .filter(|other| other.ethernet)
            .map(|other| other.name)
            .collect();
        let others = match names.as_slice() {
            [] => "this network namespace has no Ethernet interface".to_owned(),
            names => format!("the Ethernet interfaces here are {}", names.join(", ")),
        };
        Err(PortError::Usage(format!(
            "there is no interface {name}: {others}. If it is in another namespace, run under `ip netns exec NAME`"
        )))
    }

    /// Every interface in the calling thread's network namespace.
    pub fn all() -> Result<Vec<Self>, PortError> {
        Self::query(&Request::new(libc::RTM_GETLINK, DUMP, &interface_header(0, None)))
            .map_err(|e| PortError::system("list the network interfaces", e))
    }

    fn query(request: &Request) -> io::Result<Vec<Self>> {
        let mut netlink = Netlink::route()?;
        let mut found = Self::list(&mut netlink, request)?;
        for interface in &mut found {
            let ethtool = Ethtool { socket: netlink.as_fd(), index: interface.index };
            interface.driver = ethtool.driver().unwrap_or_default();
            interface.physical = interface.is_nic() && !PARAVIRTUAL.contains(&&*interface.driver);
            interface.speed = ethtool.speed().filter(|_| interface.physical);
            interface.queues = ethtool
                .receive_queues()
                .ok()
                .or_else(|| interface.queues_in_sysfs())
                .unwrap_or(1)
                .max(1);
        }
        Ok(found)
    }

    /// What netlink alone says.
    fn list(netlink: &mut Netlink, request: &Request) -> io::Result<Vec<Self>> {
        let mut found = Vec::new();
        netlink.ask(request, |body| found.extend(Self::parse(body)))?;
        Ok(found)
    }

    /// What netlink says now of the interface with this index.
    fn again(netlink: &mut Netlink, index: u32) -> io::Result<Self> {
        let request = Request::new(libc::RTM_GETLINK, 0, &interface_header(index, None));
        Self::list(netlink, &request)?.pop().ok_or(io::ErrorKind::NotFound.into())
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let (attributes, flags) =
            (Attributes(body.get(INTERFACE_HEADER..)?), word(body, 8)? as i32);
        let attached = attributes.nested(libc::IFLA_XDP).and_then(|xdp| xdp.bytes(XDP_ATTACHED));
        Some(Self {
            name: attributes.text(libc::IFLA_IFNAME)?,
            index: word(body, 4)?,
            mtu: attributes.number(libc::IFLA_MTU)?,
            ethernet: u16::from_ne_bytes([body[2], body[3]]) == libc::ARPHRD_ETHER,
            up: flags & libc::IFF_UP != 0,
            carrier: flags & libc::IFF_LOWER_UP != 0,
            driver: String::new(),
            physical: false,
            speed: None,
            queues: 1,
            master: attributes.number(libc::IFLA_MASTER),
            has_xdp_program: attached.is_some_and(|mode| mode != [0]),
            kind: attributes
                .nested(libc::IFLA_LINKINFO)
                .and_then(|info| info.text(libc::IFLA_INFO_KIND)),
            mac: attributes.bytes(libc::IFLA_ADDRESS).unwrap_or_default().to_vec(),
            forwards: forwards(attributes),
            proxies_arp: is_on(attributes, libc::AF_INET, PROXY_ARP),
            other_names: (attributes.nested(mark::NAMES).into_iter())
                .flat_map(|names| names.each(mark::NAME).map(c_text))
                .collect(),
            lower: attributes.number(libc::IFLA_LINK),
            lower_namespace: attributes.number(libc::IFLA_LINK_NETNSID),
        })
    }

    /// Whether it is made in software, and so passes offload frames on whole. Bonds and switch ports stand for NICs.
    pub(crate) fn is_virtual(&self) -> bool {
        self.kind.as_deref().is_some_and(|kind| !["bond", "team", "dsa"].contains(&kind))
    }

    /// The kernel gives `lo` this index in every namespace.
    pub(crate) fn is_loopback(&self) -> bool {
        self.index == 1
    }

    pub(crate) fn is_veth(&self) -> bool {
        self.kind.as_deref() == Some("veth")
    }

    /// Whether this and `other` are the two ends of one veth pair.
    pub fn is_peer_of(&self, other: &Self) -> bool {
        self.is_veth() && self.lower_namespace.is_none() && self.lower == Some(other.index)
    }

    /// Its IP addresses.
    pub fn addresses(&self) -> Result<Vec<IpAddr>, PortError> {
        Netlink::route()
            .and_then(|mut netlink| self.addresses_by(&mut netlink))
            .map_err(|e| PortError::system(format!("list the addresses of {}", self.name), e))
    }

    fn addresses_by(&self, netlink: &mut Netlink) -> io::Result<Vec<IpAddr>> {
        let mut found = Vec::new();
        let collect = |body: &[u8]| {
            let attributes = Attributes(
                body.get(8..).filter(|_| word(body, 4) == Some(self.index)).unwrap_or_default(),
            );
            let bytes = attributes
                .bytes(libc::IFA_LOCAL)
                .or(attributes.bytes(libc::IFA_ADDRESS))
                .unwrap_or_default();
            found.extend(<[u8; 4]>::try_from(bytes).map(IpAddr::from));
            found.extend(<[u8; 16]>::try_from(bytes).map(IpAddr::from));
        };
        netlink.ask(&Request::new(libc::RTM_GETADDR, DUMP, &[0; 8]), collect)?;
        Ok(found)
    }

    /// The offloads that opening it as a port switches off, as they would merge, filter or untag frames.
    pub fn harmful_offloads(&self) -> Vec<String> {
        let features = self.ethtool(|ethtool| ethtool.features().ok());
        let harmful = settings::harmful(self, true);
        features
            .into_iter()
            .flatten()
            .filter(|feature| feature.is_on_among(&harmful))
            .map(|feature| feature.name)
            .collect()
    }

    /// Whether GRO or LRO is on, so that one frame of a port's can be several of the interface's.
    pub(crate) fn merges_frames(&self) -> bool {
        self.harmful_offloads().iter().any(|name| name.contains("-gro") || name.contains("-lro"))
    }

    /// What its driver can do with XDP; `None` before Linux 6.3, which does not say.
    pub fn xdp_support(&self) -> Option<XdpSupport> {
        xdp::support(self.index)
    }

    /// The same, or else what the driver is known to have had then.
    pub(crate) fn known_xdp_support(&self) -> Option<XdpSupport> {
        self.xdp_support().or(self.facts().map(|facts| facts.old_support))
    }

    pub(crate) fn zero_copy_buffers(&self) -> u32 {
        xdp::zero_copy_buffers(self.index)
    }

    pub(crate) fn facts(&self) -> Option<&'static Facts> {
        Facts::of(&self.driver)
    }

    /// Whether it is a NIC, real or played by a hypervisor, and no device of this kernel's own making.
    pub(crate) fn is_nic(&self) -> bool {
        self.ethernet && self.kind.is_none()
    }

    /// Entries in each of the NIC's own receive rings, or as many as any has by default.
    pub(crate) fn receive_ring(&self) -> u32 {
        self.ethtool(|ethtool| ethtool.receive_ring().ok()).unwrap_or(2048)
    }

    /// Whether it is a virtio device that bypasses the DMA API, through which zero-copy maps its buffers.
    pub(crate) fn is_virtio_without_dma_api(&self) -> bool {
        const ACCESS_PLATFORM: usize = 33;
        let features =
            self.sysfs().and_then(|folder| fs::read(folder.join("device/features")).ok());
        self.driver == "virtio_net"
            && features.is_some_and(|bits| bits.get(ACCESS_PLATFORM) == Some(&b'0'))
    }

    /// The command that stops its firmware from keeping LLDP frames to itself, if it does.
    pub(crate) fn lldp_fix(&self) -> Option<String> {
        let (flag, wanted) = self.facts()?.lldp_flag?;
        let (name, value) = (&self.name, if wanted { "on" } else { "off" });
        (self.ethtool(|ethtool| ethtool.private_flag(flag))? != wanted)
            .then(|| format!("sudo ethtool --set-priv-flags {name} {flag} {value}"))
    }

    /// An address that hosts beyond the link could reach it by.
    pub(crate) fn global_address(&self) -> Option<IpAddr> {
        self.global_address_by(&mut Netlink::route().ok()?)
    }

    fn global_address_by(&self, netlink: &mut Netlink) -> Option<IpAddr> {
        self.addresses_by(netlink).ok()?.into_iter().find(|address| !is_ipv6_link_local(address))
    }

    fn ethtool<T>(&self, ask: impl FnOnce(Ethtool) -> Option<T>) -> Option<T> {
        ask(Ethtool { socket: Netlink::route().ok()?.as_fd(), index: self.index })
    }

    /// Its folder in sysfs, unless that shows another network namespace.
    fn sysfs(&self) -> Option<PathBuf> {
        let folder = Path::new("/sys/class/net").join(&self.name);
        let read =
            |file| fs::read_to_string(folder.join(file)).ok().map(|text| text.trim().to_owned());
        let mac: Vec<_> = self.mac.iter().map(|byte| format!("{byte:02x}")).collect();
        (read("ifindex")? == self.index.to_string() && read("address")? == mac.join(":"))
            .then_some(folder)
    }

    /// For a driver that does not tell ethtool.
    fn queues_in_sysfs(&self) -> Option<u32> {
        let queues = fs::read_dir(self.sysfs()?.join("queues")).ok()?.flatten();
        Some(
            queues.filter(|queue| queue.file_name().as_encoded_bytes().starts_with(b"rx-")).count()
                as u32,
        )
    }
}
