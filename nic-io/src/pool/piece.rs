//! Pieces: the wire packets of an offload frame, whose transport checksum is finished at the first look.
//!
//! Most pieces are only queued, delayed and joined again, and so are never summed. Every way to a frame's bytes but
//! [`Pieces`] finishes the checksum first, so the rest of npemu cannot tell a piece from any other frame.

use std::slice;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use npemu_dataplane::wire::{checksum, udp};

use super::size_class::PLACE;
use super::{Chain, FrameHandle, FramePool, ROOM, Segment, WHOLE, class_of};

const NO_PIECE: u64 = 0;
/// Set in the state of every piece but the last of its frame.
const HAS_SEQUEL: u64 = 1;
const FINISHED: u64 = 2;
/// Any other state is that of an untouched piece. From the lowest bit up, it has the offset of the checksum in the
/// transport header, which is even, the offset of that header, and a serial number.
const TRANSPORT_SHIFT: u32 = 5;
const SERIAL_SHIFT: u32 = 16;

/// For each of the largest cells, the state of the irregular frame that starts there.
pub(super) struct PieceStates {
    states: Box<[AtomicU64]>,
    /// It goes up by one within an offload frame, and by two from one to the next.
    serial: u64,
}

impl PieceStates {
    pub(super) fn new(cells: u32) -> Self {
        // SAFETY: zero is a valid `AtomicU64`. Zeroed pages cost nothing until they are used.
        Self { states: unsafe { Box::new_zeroed_slice(cells as usize).assume_init() }, serial: 0 }
    }

    /// Without [`HAS_SEQUEL`].
    #[inline]
    fn get(&self, frame: FrameHandle) -> u64 {
        self.of(frame).map_or(NO_PIECE, |state| state.load(Relaxed) & !HAS_SEQUEL)
    }

    #[inline]
    fn set(&self, frame: FrameHandle, state: u64) {
        self.of(frame).inspect(|old| old.store(state, Relaxed));
    }

    pub(super) fn clear(&self, frame: FrameHandle) {
        self.set(frame, NO_PIECE);
    }

    #[inline]
    fn of(&self, frame: FrameHandle) -> Option<&AtomicU64> {
        let may_be_piece = !frame.is_regular() && class_of(frame.handle) == WHOLE;
        may_be_piece.then(|| &self.states[(frame.handle & PLACE) as usize])
    }
}

/// What the pieces of one offload frame have in common.
#[derive(Clone, Copy)]
pub(crate) struct PieceLayout {
    /// The length of all headers, which fit the first buffer.
    pub(crate) head: usize,
    /// Where the transport header is, and how far into it the checksum.
    pub(crate) checksum: (usize, usize),
}

/// The checksum to store at offset `field` of a transport header, given the sum of all that it covers.
#[inline]
pub(crate) fn transport_checksum(sum: u64, field: usize) -> u16 {
    match !checksum::fold(sum) {
        // To UDP, zero means that there is no checksum.
        0 if field == udp::CHECKSUM => 0xffff,
        checksum => checksum,
    }
}

impl FramePool {
    /// A piece with `payload` bytes behind its headers, or `None` if too few chunks are free. `fill` is given each of its
    /// buffers in order, and must put the pseudo-header's sum in the checksum field.
    ///
    /// # Safety
    /// The buffers may be kept until the piece is next read or released, and no longer.
    #[inline]
    pub(crate) unsafe fn create_piece(
        &mut self,
        PieceLayout { head, checksum: (transport, field) }: PieceLayout,
        payload: usize,
        (is_first, is_last): (bool, bool),
        mut fill: impl FnMut(&'static mut [u8]),
    ) -> Option<FrameHandle> {
        let len = head + payload;
        if Self::chunks_for(len) > self.available() {
            return None;
        }
        // The kernel copies a payload more quickly if it starts on a cache line.
        let padding =
            Some(head.next_multiple_of(64) - head).filter(|padding| padding + len <= ROOM);
        let (mut chain, offset) = (Chain::default(), padding.unwrap_or(0) as u16);
        for at in (0..len).step_by(ROOM) {
            let len = (len - at).min(ROOM) as u16;
            let segment = Segment { chunk: self.take(WHOLE)?, offset, len };
            // SAFETY: `start` checks that the range is inside this share. Nothing else uses a cell that was free.
            fill(unsafe { slice::from_raw_parts_mut(self.start(segment), len.into()) });
            chain.push(self, segment);
        }
        let states = &mut self.piece_states;
        states.serial += 1 + u64::from(is_first);
        let state = states.serial << SERIAL_SHIFT | (transport << TRANSPORT_SHIFT | field) as u64;
        chain
            .finish()
            .inspect(|&piece| states.set(piece, state | if is_last { 0 } else { HAS_SEQUEL }))
    }

    /// Finishes the checksum of a piece that is about to be looked at for the first time.
    #[inline]
    pub(super) fn finish_piece(&self, frame: FrameHandle) {
        let state = self.piece_states.get(frame);
        if state > FINISHED {
            let offsets = (state % (1 << SERIAL_SHIFT)) as usize;
            self.finish_checksum(
                frame,
                offsets >> TRANSPORT_SHIFT,
                offsets % (1 << TRANSPORT_SHIFT),
            );
        }
    }

    #[inline(never)]
    fn finish_checksum(&self, piece: FrameHandle, transport: usize, field: usize) {
        let checksum = transport_checksum(Pieces(self).sum(piece, transport), field);
        let first = self.first(piece);
        let place = Segment { offset: first.offset + (transport + field) as u16, len: 2, ..first };
        // SAFETY: `start` checks that the range is inside this share, which no other thread can reach. No borrow of
        // these bytes lives: `Pieces` excludes this call, and any other would have finished them already.
        unsafe { self.start(place).cast::<[u8; 2]>().write(checksum.to_be_bytes()) };
        self.piece_states
            .set(piece, FINISHED | if self.has_sequel(piece) { HAS_SEQUEL } else { 0 });
    }

    /// Whether the frame was cut from an offload frame, and was not its last packet.
    #[inline]
    pub fn has_sequel(&self, frame: FrameHandle) -> bool {
        self.piece_states.of(frame).is_some_and(|state| state.load(Relaxed) & HAS_SEQUEL != 0)
    }

    /// The borrow is exclusive so that no checksum is finished under it.
    #[inline]
    pub(crate) fn pieces(&mut self) -> Pieces<'_> {
        Pieces(self)
    }
}

/// Reads frames as they lie, finished or not.
#[derive(Clone, Copy)]
pub(crate) struct Pieces<'a>(&'a FramePool);

impl<'a> Pieces<'a> {
    /// Whether the frame was cut from an offload frame.
    #[inline]
    pub(crate) fn is_piece(self, frame: FrameHandle) -> bool {
        self.0.piece_states.get(frame) != NO_PIECE
    }

    /// Whether nothing has looked at this piece, so that its checksum field still holds the pseudo-header's sum.
    #[inline]
    pub(crate) fn is_untouched(self, frame: FrameHandle) -> bool {
        self.0.piece_states.get(frame) > FINISHED
    }

    /// Whether both are untouched, and came one after the other in one offload frame.
    #[inline]
    pub(crate) fn are_neighbours(self, one: FrameHandle, next: FrameHandle) -> bool {
        let [one, next] = [one, next].map(|frame| self.0.piece_states.get(frame));
        one > FINISHED && next == one.wrapping_add(1 << SERIAL_SHIFT)
    }

    #[inline]
    pub(crate) fn head(self, frame: FrameHandle) -> &'a [u8] {
        self.0.bytes(self.0.first(frame))
    }

    /// The bytes from offset `from`, which lies in the first buffer.
    #[inline]
    pub(crate) fn tail(
        self,
        frame: FrameHandle,
        mut from: usize,
    ) -> impl Iterator<Item = &'a [u8]> {
        self.0.layout(frame).map(move |segment| &self.0.bytes(segment)[std::mem::take(&mut from)..])
    }

    /// The sum of those bytes, if `from` is even.
    #[inline]
    pub(crate) fn sum(self, frame: FrameHandle, from: usize) -> u64 {
        self.tail(frame, from).map(checksum::sum_long).sum()
    }
}
