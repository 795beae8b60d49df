//! The segments of a frame, and the side table that chains them.

use std::{iter, mem};

use super::size_class::PLACE;
use super::{FrameHandle, FramePool, IRREGULAR, NO_CHUNK, PINNED, class_of};

/// The part of a frame that lies in one chunk or cell.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Segment {
    pub(crate) chunk: u32,
    pub(crate) offset: u16,
    pub(crate) len: u16,
}

/// A side-table entry: the next chunk, then this one's offset and length. A tuple, so that the
/// table is allocated as zero pages and costs nothing until it is used.
pub(super) type SideEntry = (u32, u16, u16);

impl FramePool {
    /// Copies the stored bytes to the start of `out`, which must hold them, and counts them.
    pub(crate) fn gather(&self, frame: FrameHandle, out: &mut [u8]) -> usize {
        self.segments(frame).fold(0, |at, part| {
            out[at..at + part.len()].copy_from_slice(part);
            at + part.len()
        })
    }

    pub(super) fn scatter(&mut self, frame: FrameHandle, mut bytes: &[u8]) {
        let mut next = Some(self.first(frame));
        while let Some(segment) = next {
            let (part, rest) = bytes.split_at(segment.len.into());
            self.bytes_mut(segment).copy_from_slice(part);
            (bytes, next) = (rest, self.after(frame, segment.chunk));
        }
    }

    #[inline]
    pub(crate) fn layout(&self, frame: FrameHandle) -> impl Iterator<Item = Segment> {
        iter::successors(Some(self.first(frame)), move |segment| self.after(frame, segment.chunk))
    }

    #[inline(always)]
    pub(super) fn first(&self, frame: FrameHandle) -> Segment {
        if frame.is_regular() {
            let (offset, len) = self.class(frame.handle).regular(frame.len);
            Segment { chunk: frame.handle, offset, len }
        } else {
            self.described(frame.chunk())
        }
    }

    #[inline]
    pub(super) fn after(&self, frame: FrameHandle, chunk: u32) -> Option<Segment> {
        let next =
            if frame.is_regular() { NO_CHUNK } else { self.side_table[self.entry_of(chunk)].0 };
        (next != NO_CHUNK).then(|| self.described(next))
    }

    #[inline]
    pub(super) fn described(&self, chunk: u32) -> Segment {
        let (_, offset, len) = self.side_table[self.entry_of(chunk)];
        Segment { chunk, offset, len }
    }

    /// The side table has the pinned chunks, and then the largest cells.
    #[inline]
    pub(super) fn entry_of(&self, chunk: u32) -> usize {
        let before = if class_of(chunk) == PINNED { 0 } else { self.classes[PINNED].capacity() };
        (before + (chunk & PLACE)) as usize
    }
}

/// A frame that is being put together from segments.
#[derive(Default)]
pub(crate) struct Chain {
    /// The first and last chunks so far.
    ends: Option<(u32, u32)>,
    len: u32,
}

impl Chain {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.ends.is_none()
    }

    pub(crate) fn push(&mut self, frames: &mut FramePool, segment: Segment) {
        let entry = frames.entry_of(segment.chunk);
        frames.side_table[entry] = (NO_CHUNK, segment.offset, segment.len);
        if let Some((_, last)) = self.ends {
            let entry = frames.entry_of(last);
            frames.side_table[entry].0 = segment.chunk;
        }
        self.ends = Some((self.ends.map_or(segment.chunk, |(first, _)| first), segment.chunk));
        self.len += u32::from(segment.len);
    }

    /// The frame so far, leaving the chain empty.
    pub(crate) fn finish(&mut self) -> Option<FrameHandle> {
        let Self { ends, len } = mem::take(self);
        ends.map(|(first, _)| FrameHandle { handle: first | IRREGULAR, len })
    }
}
