//! Touches cells before an engine needs them. The first touch of a huge page takes some 100 µs on a real
//! machine and 4 ms on some virtual ones, during which an engine would forward nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::Umem;

const LEAST_AHEAD: usize = 256 << 10;
const MOST_AHEAD: usize = 4 << 20;

/// One shelf's part of the mapping.
pub(super) struct Stretch {
    pub(super) start: usize,
    pub(super) cell: usize,
    pub(super) cells: u32,
    /// How many cells have been used.
    pub(super) reached: Arc<AtomicU32>,
}

/// Keeps some memory ready beyond what a share has used. It is for a thread other than the share's own.
pub struct Warmer {
    cells: Arc<Umem>,
    /// With the bytes of each that were used at the last look, and that are ready.
    stretches: Vec<(Stretch, usize, usize)>,
}

impl Warmer {
    pub(super) fn new(cells: Arc<Umem>, stretches: impl Iterator<Item = Stretch>) -> Self {
        Self { cells, stretches: stretches.map(|stretch| (stretch, 0, 0)).collect() }
    }

    /// Call it every few milliseconds.
    pub fn touch_ahead(&mut self) {
        for (stretch, seen, ready) in &mut self.stretches {
            let used = stretch.reached.load(Relaxed) as usize * stretch.cell;
            let growth = used - std::mem::replace(seen, used);
            let ahead = (used / 4 + 3 * growth).clamp(LEAST_AHEAD, MOST_AHEAD);
            let (from, to) =
                (used.max(*ready), (used + ahead).min(stretch.cells as usize * stretch.cell));
            if growth > 0 && to > from {
                self.cells.touch(stretch.start + from, to - from);
                *ready = to;
            }
        }
    }
}
