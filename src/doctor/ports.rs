//! Checks of the interfaces that are to be ports.

use std::net::IpAddr;

use npemu_nic_io::{Advice, Backend, Forecast, Interface, OpenOptions, PortSpec, forecast};

use super::{Examination, Finding, Level};
use crate::error::Result;

pub(super) fn examine(ports: &[PortSpec], findings: &mut Vec<Finding>) -> Result<()> {
    if ports.is_empty() {
        return list(findings);
    }
    let on_interface = |port: &PortSpec| port.needed_interface().map(Interface::find).transpose();
    let interfaces = ports.iter().map(on_interface).collect::<std::result::Result<Vec<_>, _>>()?;
    let is_usable = |interface: &Option<Interface>| interface.as_ref().is_none_or(|it| it.ethernet);
    let usable: Vec<_> = ports
        .iter()
        .zip(&interfaces)
        .filter(|(_, it)| is_usable(it))
        .map(|(port, _)| port.clone())
        .collect();
    let mut forecasts = forecast(&usable, &OpenOptions::default())?.into_iter();
    for (port, interface) in ports.iter().zip(&interfaces) {
        let found = &mut Examination { subject: &port.to_string(), findings };
        match (is_usable(interface).then(|| forecasts.next()).flatten(), interface) {
            (Some(forecast), Some(interface)) => check(interface, forecast, found)?,
            (Some(forecast), None) if port.interface().is_some() => {
                back_end(forecast, "TAP", found)
            }
            (Some(forecast), None) => back_end(forecast, "file", found),
            (None, _) => {
                let detail = "it does not carry Ethernet frames; use a NIC, a veth or a TAP";
                found.add(Level::Fail, "interface", detail, None)
            }
        }
    }
    let interfaces: Vec<_> = interfaces.into_iter().flatten().collect();
    if let [a, b] = interfaces.as_slice() {
        pair(a, b, &mut Examination { subject: &format!("{} and {}", a.name, b.name), findings });
    }
    Ok(())
}

fn list(findings: &mut Vec<Finding>) -> Result<()> {
    for interface in Interface::all()?.iter().filter(|interface| interface.ethernet) {
        let detail =
            format!("{}; check it with `npemu doctor {}`", describe(interface), interface.name);
        Examination { subject: &interface.name, findings }.ok("interface", detail);
    }
    Ok(())
}

fn describe(interface: &Interface) -> String {
    let speed =
        interface.speed.map(|speed| format!(", {} Mbit/s", speed / 1_000_000)).unwrap_or_default();
    format!("driver {}, MTU {}{speed}", interface.driver, interface.mtu)
}

fn check(interface: &Interface, forecast: Forecast, found: &mut Examination) -> Result<()> {
    let name = &interface.name;
    found.ok("interface", describe(interface));
    if !interface.up {
        found.warn(
            "link",
            "down; npemu sets it up while it runs",
            format_args!("sudo ip link set {name} up"),
        );
    } else if !interface.carrier {
        found.add(
            Level::Warn,
            "link",
            "no carrier: plug in the cable, or set the other end up",
            None,
        );
    } else {
        found.ok("link", "up");
    }
    if interface.master.is_some() {
        let detail = "it belongs to a bridge or bond, whose other members can carry frames around the emulator";
        found.warn("master", detail, format_args!("sudo ip link set {name} nomaster"));
    }
    if interface.has_xdp_program {
        let detail = "another XDP program or npemu is attached, and sees frames first";
        let level =
            if matches!(forecast.backend, Ok(Backend::Packet)) { Level::Warn } else { Level::Fail };
        found.add(
            level,
            "XDP",
            detail,
            Some(format!("sudo ip link set {name} xdp off  # or stop the program that holds it")),
        );
    } else {
        back_end(forecast, "XDP", found);
    }
    match interface.queues {
        1 => found.ok("queues", "1"),
        queues => found.warn(
            "queues",
            format_args!("{queues}; all are read, but each costs memory and time, and flows can overtake each other"),
            format_args!("sudo ethtool -L {name} {}", if interface.driver == "veth" { "rx 1  # and tx 1 on its peer" } else { "combined 1" }),
        ),
    }
    offloads(interface, found);
    addresses(interface, found)
}

/// What `npemu run` would get, with no flags.
fn back_end(forecast: Forecast, check: &'static str, found: &mut Examination) {
    let because = forecast.because.map(|why| format!(": {why}")).unwrap_or_default();
    let level = if forecast.is_slow { Level::Warn } else { Level::Ok };
    match forecast.backend {
        Ok(backend) => found.add(level, check, format_args!("{backend}{because}"), None),
        Err(error) => found.add(Level::Fail, check, error, None),
    }
    for Advice { subject, detail, fix, .. } in forecast.advice {
        found.warn(subject, detail, fix);
    }
}

fn offloads(interface: &Interface, found: &mut Examination) {
    let on = interface.harmful_offloads();
    if on.is_empty() {
        found.ok("offloads", "none that merges, filters or untags frames");
    } else {
        let detail = format!(
            "{} on; npemu switches them off while it runs, which can reset the link",
            on.join(", ")
        );
        found.warn(
            "offloads",
            detail,
            format_args!("sudo ethtool -K {} {} off", interface.name, on.join(" off ")),
        );
    }
}

fn addresses(interface: &Interface, found: &mut Examination) -> Result<()> {
    let (name, addresses) = (&interface.name, interface.addresses()?);
    let list = addresses.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    if addresses.is_empty() {
        found.ok("addresses", "none");
    } else if addresses.iter().all(npemu_nic_io::is_ipv6_link_local) {
        let fix = format!("sudo sysctl -w net/ipv6/conf/{name}/disable_ipv6=1");
        found.warn(
            "addresses",
            format_args!("{list}: this machine sends IPv6 frames of its own here"),
            fix,
        );
    } else {
        let detail = format!(
            "{list}: this machine uses the interface; with AF_XDP it is cut off there, SSH sessions included"
        );
        found.warn("addresses", detail, format_args!("sudo ip addr flush dev {name}"));
    }
    Ok(())
}

fn pair(a: &Interface, b: &Interface, found: &mut Examination) {
    if a.index == b.index {
        found.add(
            Level::Fail,
            "wiring",
            "one interface is given twice; the emulator goes between two",
            None,
        );
    } else if a.is_peer_of(b) {
        found.add(
            Level::Fail,
            "wiring",
            "they are the ends of one veth pair, so frames would go round for ever; use two pairs",
            None,
        );
    }
    let (small, large) = if a.mtu <= b.mtu { (a, b) } else { (b, a) };
    if small.mtu == large.mtu {
        found.ok("MTU", format_args!("{} on both", a.mtu));
    } else {
        let detail =
            format!("{} and {}: frames too big for {} are dropped", a.mtu, b.mtu, small.name);
        found.warn(
            "MTU",
            detail,
            format_args!("sudo ip link set {} mtu {}", small.name, large.mtu),
        );
    }
}
