//! The packet pool, in an exclusive share for each lane.
//!
//! A frame lies in the smallest *cell* that holds it. Cells are touched only when first used, so memory
//! follows the frames in flight, and a long delay line of short frames is dense. AF_XDP can reach only
//! *pinned* chunks of 2 or 4 KiB, so a share has a fixed number of those as well. Either counts as one chunk.
//!
//! A *regular* frame lies at the standard place in one buffer, with all its bytes stored. Its handle and
//! length say everything about it. Any other frame has a flag in its handle and is described, segment by
//! segment, in a side table that regular frames never touch.

mod machine;
mod piece;
mod pinned;
mod segment;
mod share;
mod size_class;
#[cfg(test)]
mod tests;
mod umem;
mod warmer;

use std::sync::Arc;
use std::{mem, slice};

pub use machine::available_memory;
use piece::PieceStates;
pub(crate) use piece::{PieceLayout, Pieces, transport_checksum};
pub(crate) use pinned::ChunkSize;
use segment::SideEntry;
pub(crate) use segment::{Chain, Segment};
use size_class::{PLACE_BITS, SizeClass};
pub(crate) use umem::Umem;
pub use umem::prefer_huge_pages;
pub use warmer::Warmer;

const CHUNK: usize = ChunkSize::Small.bytes();
/// Where the kernel puts a received frame in its chunk (`XDP_PACKET_HEADROOM`).
pub(crate) const HEADROOM: usize = 256;
const ROOM: usize = CHUNK - HEADROOM;
/// The sizes of buffers, class by class. No cell is more than half as large again as the one before.
const SIZES: [usize; 12] = [CHUNK, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, ROOM];
const PINNED: usize = 0;
/// The largest cells, of which irregular frames are made.
const WHOLE: usize = SIZES.len() - 1;
/// Every number that fits in a handle has a size class, if only an empty one, so that none needs checking.
const CLASSES: usize = 1 << (31 - PLACE_BITS);
const IRREGULAR: u32 = 1 << 31;
const NO_CHUNK: u32 = u32::MAX;

/// A frame in a lane's pool. It may be taken apart and rebuilt from its two numbers, and means
/// something only to the [`FramePool`] that issued it, until it is released or transmitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FrameHandle {
    /// Says where the bytes are.
    pub handle: u32,
    /// Length on the wire, without the FCS.
    pub len: u32,
}

impl FrameHandle {
    #[inline]
    pub(crate) fn is_regular(self) -> bool {
        self.handle & IRREGULAR == 0
    }

    #[inline]
    fn chunk(self) -> u32 {
        self.handle & !IRREGULAR
    }
}

#[inline(always)]
fn class_of(handle: u32) -> usize {
    (handle >> PLACE_BITS) as usize % CLASSES
}

/// The size class of the smallest cells that hold `len` bytes, which are at most [`ROOM`].
#[inline]
fn class_for(len: usize) -> usize {
    const STEP: usize = 32;
    const BY_STEPS: [u8; ROOM / STEP + 1] = {
        let (mut table, mut steps, mut class) = ([0; ROOM / STEP + 1], 0, PINNED + 1);
        while steps < table.len() {
            class += (SIZES[class] < steps * STEP) as usize;
            (table[steps], steps) = (class as u8, steps + 1);
        }
        table
    };
    BY_STEPS[len.div_ceil(STEP)].into()
}

/// One lane's share of the pool. No method allocates.
///
/// Methods panic on a frame that lies outside the share.
pub struct FramePool {
    umem: Arc<Umem>,
    /// The share's first pinned byte, counted from the start of the mapping.
    origin: usize,
    chunk: ChunkSize,
    cells: Arc<Umem>,
    classes: [SizeClass; CLASSES],
    capacity: u32,
    available: u32,
    side_table: Vec<SideEntry>,
    piece_states: PieceStates,
    scratch: Vec<u8>,
}

// SAFETY: the size classes point into mappings that this value keeps alive, at parts that no other value uses.
unsafe impl Send for FramePool {}

impl FramePool {
    /// What one chunk counts for in the size of a pool. Only zero-copy's pinned ones take more memory.
    pub const CHUNK_BYTES: usize = CHUNK;
    /// The most bytes that one frame can store.
    pub const MAX_STORED: usize = 256 << 10;

    /// How many chunks a frame with this many stored bytes takes.
    #[inline]
    pub(crate) fn chunks_for(stored: usize) -> usize {
        stored.div_ceil(ROOM).max(1)
    }

    /// Chunks in the share.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// Chunks that are free now. Those lent to a receive ring are not.
    #[inline]
    pub fn available(&self) -> usize {
        self.available as usize
    }

    /// Copies `bytes` into a new frame that is `wire_len` long (at least `bytes.len()`).
    /// `None` if too few chunks are free or there are more than [`Self::MAX_STORED`] bytes.
    #[inline]
    pub fn create(&mut self, bytes: &[u8], wire_len: u32) -> Option<FrameHandle> {
        if bytes.len() > ROOM || wire_len as usize > bytes.len() {
            return self.create_irregular(bytes, wire_len, false);
        }
        let mut made = [FrameHandle::default()];
        (self.create_regular(bytes, &mut made) == 1).then_some(made[0])
    }

    /// Fills the start of `out` with frames of `bytes`, and counts them. Quicker than one at a time.
    #[inline]
    pub(crate) fn create_copies(&mut self, bytes: &[u8], out: &mut [FrameHandle]) -> usize {
        if bytes.len() <= ROOM {
            return self.create_regular(bytes, out);
        }
        out.iter_mut()
            .map_while(|slot| self.create_irregular(bytes, 0, false).map(|frame| *slot = frame))
            .count()
    }

    #[inline(always)]
    fn create_regular(&mut self, bytes: &[u8], out: &mut [FrameHandle]) -> usize {
        let class = &mut self.classes[class_for(bytes.len())];
        let count = out.len().min(self.available as usize);
        self.available -= count as u32;
        for slot in &mut out[..count] {
            *slot = FrameHandle { handle: class.take(), len: bytes.len() as u32 };
            let start = class.locate(slot.handle);
            [0, bytes.len().saturating_sub(1)]
                .into_iter()
                .for_each(|at| prefetch(start.wrapping_add(at)));
        }
        for slot in &out[..count] {
            // SAFETY: `regular_bytes` gives a range inside this share, which `&mut self` holds exclusively.
            copy(bytes, unsafe { &mut *class.regular_bytes(slot.handle, bytes.len() as u32) });
        }
        count
    }

    /// If the frame is to be `pinned`, enough such chunks must be free.
    fn create_irregular(
        &mut self,
        bytes: &[u8],
        wire_len: u32,
        pinned: bool,
    ) -> Option<FrameHandle> {
        let room = if pinned { self.chunk.room() } else { ROOM };
        let parts = bytes.len().div_ceil(room).max(1);
        if bytes.len() > Self::MAX_STORED || parts > self.available() {
            return None;
        }
        let mut chain = Chain::default();
        for index in 0..parts {
            let part = &bytes[index * room..bytes.len().min((index + 1) * room)];
            let chunk = self.take(if pinned { PINNED } else { WHOLE })?;
            let (offset, len) = self.class(chunk).regular(part.len() as u32);
            let segment = Segment { chunk, offset, len };
            self.bytes_mut(segment).copy_from_slice(part);
            chain.push(self, segment);
        }
        let frame = chain.finish()?;
        self.piece_states.clear(frame);
        Some(FrameHandle { len: frame.len.max(wire_len), ..frame })
    }

    /// A second frame with the same bytes, or `None` if too few chunks are free.
    #[inline]
    pub fn duplicate(&mut self, frame: FrameHandle) -> Option<FrameHandle> {
        let mut scratch = mem::take(&mut self.scratch);
        let stored = self.gather(frame, &mut scratch);
        let copy = self.create(&scratch[..stored], frame.len);
        self.scratch = scratch;
        copy
    }

    /// Returns the frame's chunks to the pool.
    #[inline(always)]
    pub fn release(&mut self, frame: FrameHandle) {
        if frame.is_regular() {
            return self.put_chunk(frame.handle);
        }
        let mut chunk = frame.chunk();
        while chunk != NO_CHUNK {
            self.put_chunk(chunk);
            chunk = self.side_table[self.entry_of(chunk)].0;
        }
    }

    /// The frame's first segment: all its stored bytes, unless there are more than 1792.
    #[inline(always)]
    pub fn head(&mut self, frame: FrameHandle) -> &mut [u8] {
        if !frame.is_regular() {
            return self.irregular_head(frame);
        }
        // SAFETY: `regular_bytes` gives a range inside this share, which `&mut self` holds exclusively.
        unsafe { &mut *self.class(frame.handle).regular_bytes(frame.handle, frame.len) }
    }

    /// As [`head`](Self::head), to read addresses and ports. The checksum of a piece may be unfinished.
    #[inline]
    pub fn headers(&mut self, frame: FrameHandle) -> &[u8] {
        self.bytes(self.first(frame))
    }

    #[cold]
    fn irregular_head(&mut self, frame: FrameHandle) -> &mut [u8] {
        self.finish_piece(frame);
        self.bytes_mut(self.described(frame.chunk()))
    }

    /// How many of the frame's bytes are stored. A truncated capture stores fewer than `frame.len`.
    #[inline]
    pub fn stored_len(&self, frame: FrameHandle) -> usize {
        self.layout(frame).map(|segment| usize::from(segment.len)).sum()
    }

    /// The frame's stored bytes, in order.
    #[inline]
    pub fn segments(&self, frame: FrameHandle) -> impl Iterator<Item = &[u8]> {
        self.finish_piece(frame);
        self.layout(frame).map(|segment| self.bytes(segment))
    }

    /// Lends all the stored bytes as one slice. A frame of several segments is copied out and back.
    #[inline]
    pub fn with_whole<R>(&mut self, frame: FrameHandle, work: impl FnOnce(&mut [u8]) -> R) -> R {
        if self.after(frame, frame.chunk()).is_none() {
            return work(self.head(frame));
        }
        let mut scratch = mem::take(&mut self.scratch);
        let stored = self.gather(frame, &mut scratch);
        let result = work(&mut scratch[..stored]);
        self.scatter(frame, &scratch);
        self.scratch = scratch;
        result
    }

    /// Starts to fetch the frame's first 64 bytes into the cache.
    #[inline]
    pub fn prefetch(&self, frame: FrameHandle) {
        prefetch(self.class(frame.handle).locate(frame.handle));
    }

    #[inline(always)]
    fn class(&self, buffer: u32) -> &SizeClass {
        &self.classes[class_of(buffer)]
    }

    #[inline(always)]
    fn start(&self, segment: Segment) -> *mut u8 {
        self.class(segment.chunk).checked(segment.chunk, segment.offset, segment.len)
    }

    #[inline]
    fn bytes(&self, segment: Segment) -> &[u8] {
        // SAFETY: `start` checks that the range is inside this share, which `&self` keeps from being written.
        unsafe { slice::from_raw_parts(self.start(segment), segment.len.into()) }
    }

    #[inline(always)]
    fn bytes_mut(&mut self, segment: Segment) -> &mut [u8] {
        // SAFETY: `start` checks that the range is inside this share, which `&mut self` holds exclusively.
        unsafe { slice::from_raw_parts_mut(self.start(segment), segment.len.into()) }
    }

    #[inline]
    fn take(&mut self, class: usize) -> Option<u32> {
        self.available = self.available.checked_sub(1)?;
        Some(self.classes[class].take())
    }

    /// Takes back a chunk or a cell.
    #[inline(always)]
    pub(crate) fn put_chunk(&mut self, chunk: u32) {
        assert!(self.available < self.capacity, "a frame was released twice");
        self.available += 1;
        self.classes[class_of(chunk)].put(chunk);
    }
}

/// The shortest frames take two moves that overlap, since a call would cost more than the copy.
#[inline(always)]
fn copy(from: &[u8], to: &mut [u8]) {
    const HALF: usize = 32;
    let len = from.len();
    if to.len() != len || !(HALF..=2 * HALF).contains(&len) {
        return to.copy_from_slice(from);
    }
    to[..HALF].copy_from_slice(&from[..HALF]);
    to[len - HALF..].copy_from_slice(&from[len - HALF..]);
}

#[inline]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that neither reads nor faults, and x86-64 always has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that neither reads nor faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{0}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}
