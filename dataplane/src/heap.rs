//! Packet bytes on the heap, for drivers that run in virtual time.

use crate::packet::Packet;

/// Buffers that are reused, so that memory follows the packets in flight. Each carries a `T` of the driver's.
#[derive(Debug)]
pub struct HeapBuffers<T = ()> {
    buffers: Vec<(Vec<u8>, T)>,
    free: Vec<u32>,
}

impl<T> Default for HeapBuffers<T> {
    fn default() -> Self {
        Self { buffers: Vec::new(), free: Vec::new() }
    }
}

impl<T: Clone> HeapBuffers<T> {
    /// Stores a copy of `bytes` and returns the number for [`Packet::new`].
    #[inline]
    pub fn create(&mut self, bytes: &[u8], tag: T) -> u32 {
        let Some(number) = self.free.pop() else {
            self.buffers.push((bytes.to_vec(), tag));
            return (self.buffers.len() - 1) as u32;
        };
        let (buffer, old_tag) = &mut self.buffers[number as usize];
        // Otherwise every buffer would in time grow to the longest frame's size.
        if buffer.capacity() > bytes.len() + bytes.len() / 4 + 128 {
            *buffer = Vec::new();
        }
        buffer.clear();
        buffer.reserve_exact(bytes.len());
        buffer.extend_from_slice(bytes);
        *old_tag = tag;
        number
    }

    /// The bytes of `packet`.
    #[inline]
    pub fn bytes(&mut self, packet: &Packet) -> &mut [u8] {
        &mut self.buffers[packet.buffer as usize].0
    }

    /// The tag of `packet`.
    #[inline]
    pub fn tag(&self, packet: &Packet) -> &T {
        &self.buffers[packet.buffer as usize].1
    }

    /// Copies the bytes and tag of `packet`.
    pub fn duplicate(&mut self, packet: &Packet) -> u32 {
        let original = packet.buffer as usize;
        let bytes = std::mem::take(&mut self.buffers[original].0);
        let copy = self.create(&bytes, self.tag(packet).clone());
        self.buffers[original].0 = bytes;
        copy
    }

    /// Frees the buffer of `packet`.
    #[inline]
    pub fn release(&mut self, packet: &Packet) {
        self.free.push(packet.buffer);
    }

    /// How many buffers are in use.
    pub fn in_use(&self) -> usize {
        self.buffers.len() - self.free.len()
    }
}
