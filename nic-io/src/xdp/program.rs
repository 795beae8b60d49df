//! The XDP program that hands every frame to the socket of its queue.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use crate::{XdpMode, sys};

const MAP_CREATE: i32 = 0;
const MAP_UPDATE: i32 = 2;
const PROGRAM_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_OF_SOCKETS: u32 = 17;
const PROGRAM_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const HANDLES_FRAGMENTS: u32 = 1 << 5;

/// `struct bpf_insn`.
#[repr(C)]
struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    immediate: i32,
}

fn instruction(code: u8, to: u8, from: u8, offset: i16, immediate: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
    Instruction { code, registers, offset, immediate }
}

/// `return bpf_redirect_map(sockets, ctx->rx_queue_index, XDP_DROP);`
fn redirect(sockets: &OwnedFd) -> [Instruction; 6] {
    [
        instruction(0x61, 2, 1, 16, 0), // r2 = ctx->rx_queue_index
        instruction(0x18, 1, 1, 0, sockets.as_raw_fd()), // r1 = the map, which takes two slots
        instruction(0, 0, 0, 0, 0),
        instruction(0xb7, 3, 0, 0, 1), // r3 = XDP_DROP, for a queue without a socket
        instruction(0x85, 0, 0, 0, 51), // call bpf_redirect_map
        instruction(0x95, 0, 0, 0, 0), // exit
    ]
}

/// The start of `union bpf_attr` for loading a program.
#[repr(C)]
struct Load {
    kind: u32,
    count: u32,
    instructions: u64,
    licence: u64,
    log_and_version: [u32; 5],
    flags: u32,
    name: [u8; 16],
}

/// The same for updating a map.
#[repr(C)]
struct Update {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

fn address<T>(value: &T) -> u64 {
    std::ptr::from_ref(value).expose_provenance() as u64
}

fn bpf<T>(command: i32, attributes: &T) -> io::Result<i32> {
    // SAFETY: with these four commands the kernel only reads, from `attributes` and what it points at.
    sys::checked(unsafe {
        libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>())
    })
    .map(|result| result as i32)
}

fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the commands passed here return a new descriptor that nothing else owns.
    bpf(command, attributes).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

/// An attached program. It is held through a link, so it goes when the process does, however that ends.
pub(super) struct Program {
    sockets: OwnedFd,
    _link: OwnedFd,
}

impl Program {
    pub(super) fn attach(
        interface: u32,
        queues: u32,
        mode: XdpMode,
        multi_buffer: bool,
    ) -> io::Result<Self> {
        let sockets = create(MAP_CREATE, &[MAP_OF_SOCKETS, 4, 4, queues])?;
        let code = redirect(&sockets);
        let load = Load {
            kind: PROGRAM_TYPE_XDP,
            count: code.len() as u32,
            instructions: address(&code),
            licence: address(b"MIT OR Apache-2.0\0"),
            log_and_version: [0; 5],
            flags: if multi_buffer { HANDLES_FRAGMENTS } else { 0 },
            name: *b"npemu\0\0\0\0\0\0\0\0\0\0\0",
        };
        let program = create(PROGRAM_LOAD, &load)?;
        let flags = if mode == XdpMode::Generic { 1 << 1 } else { 1 << 2 };
        let link =
            create(LINK_CREATE, &[program.as_raw_fd() as u32, interface, ATTACH_TYPE_XDP, flags])?;
        Ok(Self { sockets, _link: link })
    }

    /// Sends the frames of `queue` to `socket` from now on.
    pub(super) fn connect(&self, queue: u32, socket: &OwnedFd) -> io::Result<()> {
        let (map, fd) = (self.sockets.as_raw_fd() as u32, socket.as_raw_fd());
        bpf(
            MAP_UPDATE,
            &Update { map, padding: 0, key: address(&queue), value: address(&fd), flags: 0 },
        )
        .map(drop)
    }
}
