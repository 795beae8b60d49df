//! Buffers of one size, and the list of those that are free.

/// A buffer's number holds its shelf above this bit and its place on the shelf below.
pub(super) const PLACE_BITS: u32 = 28;
const PLACE: u32 = (1 << PLACE_BITS) - 1;

pub(super) struct Shelf {
    base: *mut u8,
    size: usize,
    /// Where a regular frame starts in its buffer.
    headroom: u16,
    capacity: u32,
    /// The number of the first buffer that has never been used. Memory from there on is untouched.
    fresh: u32,
    /// Last in, first out: the buffer reused is the one most likely to be in cache.
    free: Vec<u32>,
}

impl Shelf {
    /// Shelf number `number`, with `capacity` buffers of `size` bytes from `base` on.
    pub(super) fn new(
        number: usize,
        base: *mut u8,
        size: usize,
        headroom: usize,
        capacity: u32,
    ) -> Self {
        let (fresh, free) = ((number as u32) << PLACE_BITS, Vec::with_capacity(capacity as usize));
        Self { base, size, headroom: headroom as u16, capacity, fresh, free }
    }

    /// The offset and length of a regular frame of `len` bytes.
    #[inline]
    pub(super) fn regular(&self, len: u32) -> (u16, u16) {
        (self.headroom, (len as usize).min(self.size - usize::from(self.headroom)) as u16)
    }

    /// Where a buffer's byte would be, were the buffer on the shelf.
    #[inline]
    pub(super) fn locate(&self, buffer: u32, offset: u16) -> *mut u8 {
        self.base.wrapping_add((buffer & PLACE) as usize * self.size + usize::from(offset))
    }

    /// The start of `len` bytes of a buffer. Panics unless they are all on the shelf.
    #[inline]
    pub(super) fn checked(&self, buffer: u32, offset: u16, len: u16) -> *mut u8 {
        let inside =
            buffer & PLACE < self.capacity && usize::from(offset) + usize::from(len) <= self.size;
        assert!(inside, "the frame is not from this pool");
        self.locate(buffer, offset)
    }

    /// The bytes of a regular frame of `len` bytes. Panics unless its buffer is on the shelf.
    #[inline(always)]
    pub(super) fn regular_bytes(&self, buffer: u32, len: u32) -> *mut [u8] {
        assert!(buffer & PLACE < self.capacity, "the frame is not from this pool");
        let (offset, len) = self.regular(len);
        std::ptr::slice_from_raw_parts_mut(self.locate(buffer, offset), len.into())
    }

    /// The caller keeps count, and does not take more than the capacity.
    #[inline]
    pub(super) fn take(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.fresh += 1;
            self.fresh - 1
        })
    }

    #[inline]
    pub(super) fn put(&mut self, buffer: u32) {
        assert!(self.free.len() < self.free.capacity(), "a frame was released twice");
        self.free.push(buffer);
    }
}
