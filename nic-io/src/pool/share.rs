//! Maps the memory of a pool, and lays out each lane's share of it.

use std::io;
use std::sync::Arc;

use super::piece::PieceStates;
use super::size_class::{PLACE, SizeClass};
use super::umem::HUGE_PAGE;
use super::warmer::Region;
use super::{CHUNK, ChunkSize, FramePool, HEADROOM, PINNED, SIZES, Umem, Warmer};
use crate::PortError;

impl FramePool {
    /// The most chunks that a share can have.
    const MAX_CHUNKS: u32 = PLACE;

    /// A pool of `chunks` chunks, for ports other than AF_XDP.
    pub fn new(chunks: u32) -> Result<Self, PortError> {
        Self::split([chunks], [0], ChunkSize::Small).map(|[frames]| frames)
    }

    /// Shares with the given numbers of chunks, of which so many may be `pinned`, all in one mapping.
    pub(crate) fn split<const N: usize>(
        chunks: [u32; N],
        pinned: [u32; N],
        chunk: ChunkSize,
    ) -> Result<[Self; N], PortError> {
        let count = |chunks: &[u32]| chunks.iter().map(|&count| count as usize).sum::<usize>();
        let (bytes, mebibytes) =
            (|pinned: &[u32]| count(pinned) * chunk.bytes(), (count(&chunks) * CHUNK) >> 20);
        if chunks.iter().any(|&count| count > Self::MAX_CHUNKS) {
            return Err(PortError::Usage(format!(
                "a pool of {mebibytes} MiB is too large; ask for a smaller one"
            )));
        }
        let refused = |cause| PortError::system(format!("map a pool of {mebibytes} MiB"), cause);
        let umem = Arc::new(Umem::new(bytes(&pinned)).map_err(refused)?);
        let shares = (0..N).map(|share| {
            Self::share(&umem, bytes(&pinned[..share]), chunks[share], pinned[share], chunk)
        });
        let mut shares = shares.collect::<Result<Vec<_>, _>>().map_err(refused)?;
        Ok(std::array::from_fn(|_| shares.remove(0)))
    }

    /// Any size class of cells can hold the whole share, which costs only addresses.
    fn share(
        umem: &Arc<Umem>,
        origin: usize,
        capacity: u32,
        pinned: u32,
        chunk: ChunkSize,
    ) -> io::Result<Self> {
        let span = |size: &usize| (size * capacity as usize).next_multiple_of(HUGE_PAGE);
        let start = |class: usize| SIZES[PINNED + 1..class].iter().map(span).sum();
        let cells = Umem::new(start(SIZES.len()))?;
        // A size that few frames have is not worth a huge page, or the wait while one is cleared.
        (PINNED + 1..SIZES.len()).for_each(|class| cells.keep_pages_small(start(class)));
        let classes = std::array::from_fn(|number| match SIZES.get(number) {
            Some(_) if number == PINNED => SizeClass::new(
                number,
                umem.base().wrapping_add(origin),
                chunk.bytes(),
                HEADROOM,
                pinned,
            ),
            Some(&size) => {
                SizeClass::new(number, cells.base().wrapping_add(start(number)), size, 0, capacity)
            }
            None => SizeClass::new(number, std::ptr::null_mut(), 0, 0, 0),
        });
        Ok(Self {
            umem: Arc::clone(umem),
            origin,
            chunk,
            cells: Arc::new(cells),
            classes,
            capacity,
            available: capacity,
            side_table: vec![(0, 0, 0); pinned as usize + capacity as usize],
            piece_states: PieceStates::new(capacity),
            scratch: vec![0; Self::MAX_STORED],
        })
    }

    /// What keeps this share's owner from waiting for fresh memory.
    pub fn warmer(&self) -> Warmer {
        let regions =
            SIZES.iter().zip(&self.classes).skip(PINNED + 1).map(|(&cell, class)| Region {
                start: class.base().addr() - self.cells.base().addr(),
                cell,
                cells: class.capacity(),
                reached: Arc::clone(&class.reached),
            });
        Warmer::new(Arc::clone(&self.cells), regions)
    }
}
