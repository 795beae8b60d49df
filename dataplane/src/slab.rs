//! First-in first-out lists of packets that share one store, so that no list needs a size of its own.

use prefetch_index::prefetch_index;

use crate::packet::Packet;

/// Packets in a block. Blocks keep a list sequential in memory; each list wastes less than two.
const BLOCK: u32 = 16;
const NONE: u32 = u32::MAX;

/// A list of packets in a [`Slab`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fifo {
    /// Slots of the first packet and of the last.
    head: u32,
    tail: u32,
    len: u32,
}

impl Fifo {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len as usize
    }
}

#[derive(Debug)]
pub(crate) struct Slab {
    slots: Vec<Packet>,
    /// For each block, the one after it in its list or among the free ones.
    next: Vec<u32>,
    free: u32,
}

impl Slab {
    /// A slab that does not allocate until it holds more than `packets` in more than `lists` lists.
    pub(crate) fn with_capacity(packets: usize, lists: usize) -> Self {
        let blocks = packets.div_ceil(BLOCK as usize);
        let reserved = blocks + 2 * lists.min(packets);
        let mut slab = Self {
            slots: Vec::with_capacity(reserved * BLOCK as usize),
            next: Vec::with_capacity(reserved),
            free: NONE,
        };
        // Touching the pages now keeps their faults off the fast path.
        slab.slots.resize(blocks * BLOCK as usize, Packet::default());
        slab.next.resize(blocks, NONE);
        (0..blocks as u32).rev().for_each(|block| slab.release(block));
        slab
    }

    #[inline]
    fn take_block(&mut self) -> u32 {
        if self.free == NONE {
            self.grow();
        }
        let block = self.free;
        self.free = self.next[block as usize];
        block
    }

    #[cold]
    fn grow(&mut self) {
        self.free = self.next.len() as u32;
        self.next.push(NONE);
        self.slots.resize(self.slots.len() + BLOCK as usize, Packet::default());
    }

    #[inline]
    fn release(&mut self, block: u32) {
        self.next[block as usize] = self.free;
        self.free = block;
    }

    #[inline]
    pub(crate) fn push(&mut self, fifo: &mut Fifo, packet: Packet) {
        if fifo.len == 0 {
            fifo.tail = self.take_block() * BLOCK;
            fifo.head = fifo.tail;
        } else if fifo.tail % BLOCK == BLOCK - 1 {
            let block = self.take_block();
            self.next[(fifo.tail / BLOCK) as usize] = block;
            fifo.tail = block * BLOCK;
        } else {
            fifo.tail += 1;
        }
        fifo.len += 1;
        self.slots[fifo.tail as usize] = packet;
    }

    #[inline]
    pub(crate) fn front(&self, fifo: &Fifo) -> Option<&Packet> {
        (fifo.len != 0).then(|| &self.slots[fifo.head as usize])
    }

    #[inline]
    pub(crate) fn pop(&mut self, fifo: &mut Fifo) -> Option<Packet> {
        let packet = *self.front(fifo)?;
        let block = fifo.head / BLOCK;
        fifo.len -= 1;
        fifo.head += 1;
        if fifo.len == 0 || fifo.head.is_multiple_of(BLOCK) {
            fifo.head = self.next[block as usize].wrapping_mul(BLOCK);
            self.release(block);
            if fifo.len > BLOCK {
                self.prefetch(self.next[(fifo.head / BLOCK) as usize]);
            }
        }
        Some(packet)
    }

    /// Blocks follow each other in no order that the processor could guess.
    #[inline]
    fn prefetch(&self, block: u32) {
        let first = block as usize * BLOCK as usize;
        (first..first + BLOCK as usize)
            .step_by(2)
            .for_each(|slot| prefetch_index(&self.slots, slot));
    }
}
