//! A mapped AF_PACKET ring of fixed slots. Version 2, since version 3 holds frames back to fill a block.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use libc::{SOL_PACKET, c_int};
use memmap2::{MmapOptions, MmapRaw};

use crate::sys;

/// A slot starts with its status word, which says whether we or the kernel own the rest.
const STATUS: usize = 4;
/// More than the kernel puts before a frame.
const OVERHEAD: usize = 128;

/// Offsets in `struct tpacket2_hdr`, counted as in [`Ring::body`].
pub(super) mod field {
    use std::mem::offset_of;

    use libc::tpacket2_hdr as Header;

    use super::STATUS;

    pub(in super::super) const LEN: usize = offset_of!(Header, tp_len) - STATUS;
    pub(in super::super) const STORED: usize = offset_of!(Header, tp_snaplen) - STATUS;
    pub(in super::super) const FRAME_AT: usize = offset_of!(Header, tp_mac) - STATUS;
    pub(in super::super) const TAG: usize = offset_of!(Header, tp_vlan_tci) - STATUS;
    pub(in super::super) const TAG_TYPE: usize = offset_of!(Header, tp_vlan_tpid) - STATUS;
    /// Where the kernel looks for what is to be sent.
    pub(in super::super) const DATA: usize = size_of::<Header>() - STATUS;

    /// Turns an offset from the start of a slot into one of these.
    pub(in super::super) fn from_slot(offset: usize) -> usize {
        offset - STATUS
    }
}

pub(super) struct Ring {
    map: MmapRaw,
    slot: usize,
    slots: usize,
}

impl Ring {
    /// `kind` is `PACKET_RX_RING` or `PACKET_TX_RING`; `bytes` is a power of two.
    pub(super) fn new(
        socket: &OwnedFd,
        kind: c_int,
        longest_frame: usize,
        bytes: usize,
    ) -> io::Result<Self> {
        let slot = (longest_frame + OVERHEAD).next_power_of_two();
        // Small blocks, as each must be contiguous in physical memory.
        let block = slot.max(64 << 10);
        let slots = bytes / slot;
        sys::set_option(
            socket,
            SOL_PACKET,
            libc::PACKET_VERSION,
            &(libc::tpacket_versions::TPACKET_V2 as c_int),
        )?;
        sys::set_option(socket, SOL_PACKET, libc::PACKET_VNET_HDR, &1)?;
        sys::set_option(
            socket,
            SOL_PACKET,
            kind,
            &[block, bytes / block, slot, slots].map(|number| number as u32),
        )?;
        Ok(Self { map: MmapOptions::new().len(bytes).populate().map_raw(socket)?, slot, slots })
    }

    pub(super) fn slots(&self) -> usize {
        self.slots
    }

    #[inline]
    fn start(&self, index: usize) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add((index & (self.slots - 1)) * self.slot)
    }

    #[inline]
    fn status_word(&self, index: usize) -> &AtomicU32 {
        // SAFETY: every slot is mapped and aligned, and the kernel treats this word as atomic too.
        unsafe { AtomicU32::from_ptr(self.start(index).cast()) }
    }

    #[inline]
    pub(super) fn status(&self, index: usize) -> u32 {
        self.status_word(index).load(Ordering::Acquire)
    }

    #[inline]
    pub(super) fn set_status(&mut self, index: usize, status: u32) {
        self.status_word(index).store(status, Ordering::Release);
    }

    /// All of a slot after its status word, which must say that the slot is ours.
    #[inline]
    pub(super) fn body(&mut self, index: usize) -> &mut [u8] {
        // SAFETY: the range is inside the mapping, and the kernel does not touch a slot that it has handed over.
        unsafe { std::slice::from_raw_parts_mut(self.start(index).add(STATUS), self.slot - STATUS) }
    }
}
