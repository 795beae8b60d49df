//! Attaching the program, making the pool, and binding a socket to every queue.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::layout::{self, Layout, TRANSMIT_CHUNKS};
use super::modes;
use super::program::Program;
use super::receive::{Queue, XdpReceiver};
use super::socket::{Mode, Socket};
use super::transmit::{TransmitRings, XdpTransmitter};
use crate::port::Port;
use crate::{Backend, FramePool, Interface, OpenOptions, PortError, PortInfo, XdpMode, sys};

const IN_USE: [i32; 2] = [libc::EBUSY, libc::EEXIST];

/// Why a port could not have AF_XDP.
pub(crate) struct Refusal {
    pub(crate) error: PortError,
    /// Whether AF_PACKET would do no better, as when another program takes the frames.
    pub(crate) is_final: bool,
}

impl From<PortError> for Refusal {
    fn from(error: PortError) -> Self {
        Self { error, is_final: false }
    }
}

fn refusal(action: &str, interface: &Interface, cause: io::Error) -> Refusal {
    if !sys::is(&cause, &IN_USE) {
        return modes::failure(action, interface, cause).into();
    }
    let name = &interface.name;
    let error = PortError::Denied(format!(
        "{name} is in use by another npemu or XDP program: stop that, or detach it with `sudo ip link set {name} xdp off`"
    ));
    Refusal { error, is_final: true }
}

/// An interface with the program attached and no sockets yet.
pub(crate) struct Attached {
    interface: Interface,
    program: Program,
    /// The queues that it has without the program. virtio-net gains more as one attaches.
    lasting_queues: u32,
    pub(crate) mode: XdpMode,
}

impl Attached {
    /// Attaches natively where the driver can. On veth that also makes the peer segment what it sends.
    /// The first mode to try must have passed [`modes::check`].
    pub(crate) fn new(
        interface: &Interface,
        forced: Option<XdpMode>,
        notes: &mut Vec<String>,
    ) -> Result<Self, Refusal> {
        let name = &interface.name;
        let attach = |mode| -> Result<Self, Refusal> {
            let multi_buffer = modes::is_multi_buffer(interface, mode);
            let attach = || match Interface::find(name).map_err(io::Error::other)? {
                Interface { has_xdp_program: true, .. } => {
                    Err(io::Error::from_raw_os_error(libc::EBUSY))
                }
                before => Ok((Program::attach(before.index, mode, multi_buffer)?, before.queues)),
            };
            let (program, lasting_queues) = sys::patiently(&IN_USE, attach)
                .map_err(|cause| refusal("attach a program", interface, cause))?;
            Ok(Self { interface: interface.clone(), program, lasting_queues, mode })
        };
        match (attach(forced.unwrap_or(XdpMode::Native)), forced) {
            (
                Err(Refusal { error: error @ PortError::System { .. }, .. }),
                None | Some(XdpMode::Native),
            ) => {
                let why = modes::against_native(interface).unwrap_or_else(|| error.to_string());
                if forced.is_some() {
                    return Err(
                        PortError::Denied(format!("{name} cannot have native XDP: {why}")).into()
                    );
                }
                modes::check(interface, XdpMode::Generic)?;
                let attached = attach(XdpMode::Generic)?;
                notes.push(format!("{name} uses generic XDP, which is slower: {why}"));
                Ok(attached)
            }
            (result, _) => result,
        }
    }

    /// A queue that goes with the program must not have zero-copy. The program can go before the sockets have, and
    /// virtio-net then keeps the freed buffers, which crashes the kernel.
    fn mode_of(&self, queue: u32, mode: Mode) -> Mode {
        Mode { zero_copy: mode.zero_copy && queue < self.lasting_queues, ..mode }
    }

    /// Queues that share the pool have one mode.
    fn layout(&self, mode: Mode) -> Layout {
        let layout = Layout::of(&self.interface, mode.zero_copy);
        let alike = (0..layout.sharing).filter(|&queue| self.mode_of(queue, mode) == mode);
        Layout { sharing: alike.count() as u32, ..layout }
    }
}

/// The pool, and those ports that are AF_XDP's.
pub(crate) struct Bound {
    pub(crate) ports: [Option<Port>; 2],
    pub(crate) frames: [FramePool; 2],
    /// Each lane's chunks that are there for the rings.
    pub(crate) reserved: [u32; 2],
}

/// Makes a pool with room for so many `chunks` in flight, and opens the attached ports on it, with zero-copy if both
/// can have it. The error says which port failed.
pub(crate) fn bind(
    mut attached: [Option<Attached>; 2],
    chunks: [u32; 2],
    options: &OpenOptions,
    notes: &mut Vec<String>,
) -> Result<Bound, (usize, Refusal)> {
    for (side, port) in attached.iter_mut().enumerate() {
        // It may have been set up since, and gained queues.
        let Some(Attached { interface, .. }) = port else { continue };
        *interface = Interface::find(&interface.name).map_err(|error| (side, error.into()))?;
    }
    let ports: Vec<_> =
        attached.iter().flatten().map(|port| (&port.interface, port.mode)).collect();
    let mode = |zero_copy| Mode {
        zero_copy,
        multi_buffer: ports.iter().any(|&(interface, mode)| match zero_copy {
            true => modes::is_zero_copy_multi_buffer(interface),
            false => modes::is_multi_buffer(interface, mode),
        }),
        busy_poll: options.busy_poll,
    };
    let bind = |zero_copy| Sockets::bind(&attached, chunks, mode(zero_copy), options);
    let mut why_copy = modes::against_zero_copy(&ports, options);
    let mut sockets = bind(why_copy.is_none() && !ports.is_empty());
    if let (None, Err((_, Refusal { error, is_final: false }))) = (&why_copy, &sockets) {
        why_copy = Some(error.to_string());
        sockets = bind(false);
    }
    let Sockets { mut ports, frames, reserved, mode } = sockets?;
    let could = |port: &Attached| port.mode == XdpMode::Native && port.interface.is_nic();
    if let Some(why) =
        why_copy.filter(|_| !options.copy_mode && attached.iter().flatten().any(could))
    {
        notes.push(format!("AF_XDP copies each frame: {why}"));
    }
    let mut open = |side: usize| {
        let port = attached[side].take().zip(ports[side].take());
        port.map(|(port, sockets)| open(port, sockets, mode))
            .transpose()
            .map_err(|e| (side, e.into()))
    };
    Ok(Bound { ports: [open(0)?, open(1)?], frames, reserved })
}

fn open(port: Attached, sockets: PortSockets, mode: Mode) -> Result<Port, PortError> {
    let Attached { interface, program, mode: xdp_mode, .. } = port;
    Ok(Port {
        transmitter: Box::new(XdpTransmitter::new(sockets.transmit, &interface, mode)?),
        receiver: Box::new(XdpReceiver::new(sockets.queues, program, &interface)?),
        info: PortInfo::of(&interface, Backend::Xdp { mode: xdp_mode, zero_copy: mode.zero_copy }),
    })
}

/// The sockets of both ports, in one mode. Dropping them leaves the programs, and so the links, as they are.
struct Sockets {
    ports: [Option<PortSockets>; 2],
    frames: [FramePool; 2],
    reserved: [u32; 2],
    mode: Mode,
}

struct PortSockets {
    queues: Vec<Queue>,
    transmit: TransmitRings,
}

impl Sockets {
    fn bind(
        attached: &[Option<Attached>; 2],
        chunks: [u32; 2],
        mode: Mode,
        options: &OpenOptions,
    ) -> Result<Self, (usize, Refusal)> {
        let interfaces = attached.each_ref().map(|port| port.as_ref().map(|port| &port.interface));
        modes::check_memory(interfaces, mode.zero_copy, chunks, options)
            .map_err(|error| (usize::from(interfaces[0].is_none()), error.into()))?;
        let layouts = attached.each_ref().map(|port| Some(port.as_ref()?.layout(mode)));
        let reserved = [0, 1].map(|side| {
            layouts[side].map_or(0, Layout::shared_chunks)
                + layouts[1 - side].map_or(0, |_| TRANSMIT_CHUNKS)
        });
        let pinned = [0, 1].map(|side| {
            let waiting =
                |layout: Layout| layout.waiting_chunks(chunks[side], options.expected_frames[side]);
            reserved[side] + layouts[side].map_or(0, waiting)
        });
        let all = [0, 1].map(|side| chunks[side].saturating_add(reserved[side]));
        let mut frames = FramePool::split(all, pinned, layout::chunk_size(mode.zero_copy))
            .map_err(|error| (0, Refusal { error, is_final: true }))?;

        let (mut ports, mut owner) = ([None, None], None);
        for side in 0..2 {
            let Some((port, layout)) = attached[side].as_ref().zip(layouts[side]) else { continue };
            let sockets = bind_port(port, layout, mode, &mut frames[side], &mut owner);
            ports[side] = Some(sockets.map_err(|refusal| (side, refusal))?);
        }
        Ok(Self { ports, frames, reserved, mode })
    }
}

/// `frames` is the share that the port receives into, and `owner` the socket that has registered the pool.
fn bind_port(
    port: &Attached,
    layout: Layout,
    mode: Mode,
    frames: &mut FramePool,
    owner: &mut Option<Arc<OwnedFd>>,
) -> Result<PortSockets, Refusal> {
    let Attached { interface, program, .. } = port;
    let (mut queues, mut transmit) = (Vec::new(), None);
    for number in 0..layout.queues {
        let mode = port.mode_of(number, mode);
        let refused = |action: &str, cause| refusal(action, interface, cause);
        // Frames leave through the first queue only.
        let to_send = if number == 0 { TRANSMIT_CHUNKS } else { 64 };
        let Socket { fd, fill, received, to_send, completed } =
            Socket::new(layout, to_send, mode).map_err(|e| refused("set up a socket", e))?;
        let own = (number >= layout.sharing)
            .then(|| {
                FramePool::split([layout.stock], [layout.stock], layout.chunk).map(|[own]| own)
            })
            .transpose()?;
        let shared = owner.clone().filter(|_| own.is_none());
        if shared.is_none() {
            pin(&fd, own.as_ref().unwrap_or(frames)).map_err(|e| refused("lock memory", e))?;
        }
        // Stocked first: a driver fills its own ring during `bind`, and igb never looks again.
        queues.push(Queue::new(Arc::clone(&fd), fill, received, layout.stock, mode, own, frames));
        sys::patiently(&[libc::EBUSY], || {
            Socket::bind(&fd, interface.index, number, mode, shared.as_deref())
        })
        .map_err(|e| refused(&format!("bind queue {number}"), e))?;
        program.connect(number, &fd).map_err(|e| refused("connect a socket", e))?;
        owner.get_or_insert_with(|| Arc::clone(&fd));
        transmit.get_or_insert(TransmitRings {
            fd,
            to_send,
            completed,
            chunks: frames.all_pinned_chunks(),
        });
    }
    Ok(PortSockets { queues, transmit: transmit.expect("an interface has at least one queue") })
}

/// Registers the pinned chunks, which count as locked memory.
fn pin(fd: &OwnedFd, frames: &FramePool) -> io::Result<()> {
    let limit = getrlimit(Resource::Memlock).maximum;
    let _ = setrlimit(Resource::Memlock, Rlimit { current: limit, maximum: limit });
    // They are within the limit, so what may be in the way is the pool of a process that has just ended.
    sys::patiently(&[libc::ENOBUFS], || Socket::register(fd, frames))
}
