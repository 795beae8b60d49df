//! The mappings that hold frames.

use std::io;

use memmap2::{Advice, MmapOptions, MmapRaw};

pub(super) const HUGE_PAGE: usize = 2 << 20;

/// Anonymous memory, which costs nothing until it is touched or pinned.
pub(crate) struct Umem {
    map: MmapRaw,
    /// Bytes skipped so that the first chunk starts on a huge page.
    skip: usize,
    len: usize,
}

impl Umem {
    pub(super) fn new(bytes: usize) -> io::Result<Self> {
        let len = bytes.next_multiple_of(rustix::param::page_size());
        let map: MmapRaw =
            MmapOptions::new().len(len + HUGE_PAGE).no_reserve_swap().map_anon()?.into();
        // Only advice: without huge pages the pool is slower, not wrong.
        let _ = map.advise(Advice::HugePage);
        let skip = map.as_ptr().addr().next_multiple_of(HUGE_PAGE) - map.as_ptr().addr();
        Ok(Self { map, skip, len })
    }

    /// Takes back the advice for the huge page at `offset`.
    pub(super) fn keep_pages_small(&self, offset: usize) {
        if offset + HUGE_PAGE <= self.len {
            let _ = self.map.advise_range(Advice::NoHugePage, self.skip + offset, HUGE_PAGE);
        }
    }

    /// Has the kernel provide these bytes' pages, and changes none of them. Before Linux 5.14 it does nothing.
    pub(super) fn touch(&self, offset: usize, len: usize) {
        let _ = self.map.advise_range(Advice::PopulateWrite, self.skip + offset, len);
    }

    pub(crate) fn base(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.skip)
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }
}

/// Asks the kernel to back `memory` with huge pages. That is only advice, so failure is ignored.
pub fn prefer_huge_pages<T>(memory: &mut [T]) {
    let page = rustix::param::page_size();
    let start = memory.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(page);
    let len = size_of_val(memory).saturating_sub(skipped) / page * page;
    if len > 0 {
        // SAFETY: the range lies within `memory`, and this advice changes none of its contents.
        _ = unsafe {
            rustix::mm::madvise(start.add(skipped).cast(), len, rustix::mm::Advice::LinuxHugepage)
        };
    }
}
