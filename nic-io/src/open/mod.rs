//! Opening two ports and joining them into lanes.

mod carrier;
mod forecast;
mod plan;

pub use forecast::{Advice, Forecast, forecast};
use plan::Plan;

use crate::interface::Bypass;
use crate::port::Port;
use crate::privilege::with_file_rights;
use crate::xdp::{self, Attached, Bound, Refusal};
use crate::{
    Audit, Interface, Lane, OpenOptions, PortError, PortInfo, PortSpec, Restore, XdpMode, capture,
    packet, tap,
};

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
    /// Holds the lanes' counts against the interfaces' own.
    pub audit: Audit,
}

/// Opens ports A and B, and waits for up to ten seconds until NICs have their links. `chunks` is the room for frames
/// in flight from A to B and from B to A; what the rings need ([`Lane::reserved`]) is added to it.
pub fn open(
    specs: [&PortSpec; 2],
    chunks: [u32; 2],
    options: &OpenOptions,
) -> Result<Ports, PortError> {
    if let Some(name) = specs[0].interface().filter(|&name| specs[1].interface() == Some(name)) {
        return Err(PortError::Usage(format!(
            "{name} is given as both ports; the emulator goes between two interfaces"
        )));
    }
    let mut plans = [Plan::of(specs[0], options)?, Plan::of(specs[1], options)?];
    plans.iter().zip(specs).try_for_each(|(plan, spec)| plan.check_unclaimed(spec))?;
    let mut fallbacks = Vec::new();
    let mut ports = loop {
        match attempt(&plans, chunks, options) {
            Ok(ports) => break ports,
            Err((_, Refusal { error, is_final: true })) => return Err(error),
            Err((side, Refusal { error, .. })) => {
                fallbacks.push(plans[side].fall_back(specs[side], error)?)
            }
        }
    };
    ports.notes.splice(..0, fallbacks);
    let interfaces = plans.each_ref().map(Plan::interface);
    ports.notes.extend(carrier::wait(interfaces, &mut ports.lanes)?);
    for (info, interface) in ports.info.iter_mut().zip(interfaces) {
        // A link that was resetting had no speed.
        info.speed = interface.and_then(|interface| Interface::find(&interface.name).ok()?.speed);
    }
    ports.audit.begin(&mut ports.lanes);
    Ok(ports)
}

/// One try at both ports, which leaves nothing behind if it fails. The error says which port did.
fn attempt(
    plans: &[Plan; 2],
    chunks: [u32; 2],
    options: &OpenOptions,
) -> Result<Ports, (usize, Refusal)> {
    let (mut restore, mut notes) = (Restore::default(), Vec::new());

    // Programs go on first, as the modes that they get decide how both ports' sockets are bound.
    let attached = both(false, |side| {
        let Plan::Xdp(interface) = &plans[side] else { return Ok(None) };
        xdp::modes::check(interface, options.xdp_mode.unwrap_or(XdpMode::Native))?;
        // Before the program: for a generic one the kernel switches LRO off itself, and for good.
        restore.tame_offloads(interface, true, &mut notes);
        let attached = Attached::new(interface, options.xdp_mode, &mut notes)?;
        prepare(interface, Some(attached.mode), &mut restore, &mut notes)?;
        Ok(Some(attached))
    })?;
    let Bound { mut ports, frames: [from_a, from_b], reserved } =
        xdp::bind(attached, chunks, options, &mut notes)?;

    let mut audit = Audit::default();
    let is_inline = Plan::are_inline(plans);
    // A source may be a pipe, which can be read only once, so it waits for a port that may need a second try.
    let b_first = plans[0].file().is_some() && plans[1].file().is_none();
    let [a, b] = both(b_first, |side| {
        let mut is_shared = false;
        let port: Port = match &plans[side] {
            Plan::Xdp(_) => ports[side].take().expect("bound above"),
            Plan::Packet(interface) => {
                let port = packet::open(interface, !options.no_join)?;
                is_shared = !(is_inline && keep_from_stack(interface, &mut restore, &mut notes)?);
                restore.tame_offloads(interface, false, &mut notes);
                prepare(interface, None, &mut restore, &mut notes)?;
                port
            }
            Plan::Tap(name) => tap::open(name, !options.no_join, &mut restore, &mut notes)?,
            Plan::Pcap(path) if side == 0 => with_file_rights(|| capture::port::source(path))?,
            Plan::Pcap(path) => {
                with_file_rights(|| capture::port::recording(path, plans[0].file()))?
            }
        };
        if let Some(interface) = plans[side].interface() {
            let effect = if is_shared {
                "answers without crossing the emulator"
            } else {
                "is unreachable while npemu runs"
            };
            let name = &interface.name;
            notes.extend(
                interface
                    .global_address()
                    .map(|address| format!("{name} has the address {address}, which {effect}")),
            );
            audit.follow(side, interface, &port.info, is_shared && is_inline)?;
        }
        Ok(port)
    })?;

    let lanes = [
        Lane {
            receiver: a.receiver,
            transmitter: b.transmitter,
            frames: from_a,
            reserved: reserved[0],
        },
        Lane {
            receiver: b.receiver,
            transmitter: a.transmitter,
            frames: from_b,
            reserved: reserved[1],
        },
    ];
    Ok(Ports { lanes, info: [a.info, b.info], notes, restore, audit })
}

fn both<T>(
    b_first: bool,
    mut step: impl FnMut(usize) -> Result<T, Refusal>,
) -> Result<[T; 2], (usize, Refusal)> {
    let mut step = |side| step(side).map_err(|refusal| (side, refusal));
    if b_first { step(1).and_then(|b| Ok([step(0)?, b])) } else { Ok([step(0)?, step(1)?]) }
}

/// Takes an AF_PACKET port's frames from a stack that could pass them on, and says whether it did.
fn keep_from_stack(
    interface: &Interface,
    restore: &mut Restore,
    notes: &mut Vec<String>,
) -> Result<bool, PortError> {
    let Some(bypass) = Bypass::of(interface)? else { return Ok(false) };
    match Bypass::close(interface.index) {
        Ok(attachment) => restore.hold(attachment),
        Err(cause) if bypass.is_open => return Err(bypass.refusal(&cause)),
        Err(_) => return Ok(false),
    }
    notes.extend(
        bypass
            .is_open
            .then(|| format!("{bypass}; until exit, those frames go only to the emulator")),
    );
    Ok(true)
}

/// Gives an interface the other settings that a port needs.
fn prepare(
    interface: &Interface,
    xdp: Option<XdpMode>,
    restore: &mut Restore,
    notes: &mut Vec<String>,
) -> Result<(), PortError> {
    restore.bring_up(interface, notes)?;
    restore.tame_peer(interface, xdp, notes);
    notes.extend(Advice::on_lldp(interface).map(|advice| advice.to_string()));
    Ok(())
}
