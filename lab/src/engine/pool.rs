//! The headers of the packets in flight, and whose they are.

use npemu_dataplane::units::Nanos;
use npemu_dataplane::wire::ethernet;
use npemu_dataplane::{Direction, Driver, DropCause, Framing, IcmpReply, LinkId, Packet};
use npemu_endhost::MAX_HEADER;

use crate::links::LinkSampler;
use crate::scenario::paths::ethernet_header;
use crate::scenario::setup::Setup;

/// One packet. Hosts write their headers straight into it, and most fit in its first cache line.
#[derive(Clone)]
#[repr(C, align(64))]
pub(super) struct HeaderBuffer {
    pub(super) flow: u32,
    /// Which link of its flow's round trip it is in.
    pub(super) leg: u8,
    pub(super) stored: u8,
    pub(super) bytes: [u8; MAX_HEADER],
}

impl HeaderBuffer {
    #[inline]
    pub(super) fn headers(&self) -> &[u8] {
        &self.bytes[..self.stored.into()]
    }
}

/// Buffers are reused, so memory follows the packets in flight.
#[derive(Default)]
pub(super) struct HeaderPool {
    pub(super) buffers: Vec<HeaderBuffer>,
    /// In a live run or with `ethernet`, the packet of each buffer, in place of its headers.
    pub(super) whole: Vec<Vec<u8>>,
    pub(super) ethernet: bool,
    /// Whether a simulated frame holds its payload, which is slower.
    pub(super) payload: bool,
    free: Vec<u32>,
    /// The packets of each flow that are in the network.
    pub(super) in_flight: Vec<u32>,
    /// Flows whose last packet in the network was dropped.
    pub(super) emptied: Vec<u32>,
    /// How many buffers fit in the run's memory, beside the flows there are.
    pub(super) max_buffers: usize,
    /// One for each link, if the run keeps a time series.
    pub(super) samplers: Vec<LinkSampler>,
}

impl HeaderPool {
    pub(super) fn new(setup: &Setup) -> Self {
        let ethernet = setup.ethernet;
        Self { ethernet, payload: ethernet && setup.touches_payload(), ..Self::default() }
    }

    /// The IP packet of `len` bytes whose headers are in `buffer`, as a frame.
    #[inline(never)]
    pub(super) fn frame(&mut self, time: Nanos, buffer: u32, len: u32, way: Direction) -> Packet {
        let mut whole = std::mem::take(self.whole_mut(buffer));
        whole.clear();
        whole.extend_from_slice(self.buffers[buffer as usize].headers());
        if self.payload {
            whole.resize(len as usize, 0);
        }
        self.whole[buffer as usize] = whole;
        self.packet(time, buffer, len, way)
    }

    /// The IP packet of `len` bytes in [`whole`](Self::whole), as the clouds are to see it.
    pub(super) fn packet(&mut self, time: Nanos, buffer: u32, len: u32, way: Direction) -> Packet {
        if !self.ethernet {
            return Packet::new(time, buffer, len, Framing::RawIp);
        }
        self.whole[buffer as usize].splice(..0, ethernet_header(way));
        Packet::new(time, buffer, len + ethernet::HEADER_LEN as u32, Framing::Ethernet)
    }

    /// What is stored of `packet` from its IP header on, and its IP length.
    #[inline]
    pub(super) fn ip(&self, packet: &Packet) -> (&[u8], u32) {
        let Some(whole) = self.whole.get(packet.buffer as usize) else {
            return (self.buffers[packet.buffer as usize].headers(), packet.len);
        };
        let start = if self.ethernet { ethernet::HEADER_LEN } else { 0 };
        (&whole[start..], packet.len - start as u32)
    }

    /// Once true it stays so, since buffers are never given back.
    #[inline]
    pub(super) fn is_overfull(&self) -> bool {
        self.buffers.len() > self.max_buffers
    }

    /// The buffer that the next [`keep`](Self::keep) takes.
    #[inline]
    pub(super) fn spare(&mut self) -> &mut HeaderBuffer {
        if self.free.is_empty() {
            self.free.push(self.buffers.len() as u32);
            self.buffers.push(HeaderBuffer { flow: 0, leg: 0, stored: 0, bytes: [0; MAX_HEADER] });
        }
        &mut self.buffers[self.free[self.free.len() - 1] as usize]
    }

    #[inline]
    pub(super) fn keep(&mut self) -> u32 {
        let buffer = self.free.pop().expect("a spare buffer was filled");
        self.in_flight[self.buffers[buffer as usize].flow as usize] += 1;
        buffer
    }

    pub(super) fn whole_mut(&mut self, buffer: u32) -> &mut Vec<u8> {
        self.whole.resize_with(self.buffers.len(), Vec::new);
        &mut self.whole[buffer as usize]
    }

    #[inline]
    pub(super) fn release(&mut self, buffer: u32) {
        self.in_flight[self.buffers[buffer as usize].flow as usize] -= 1;
        self.free.push(buffer);
    }
}

impl Driver for HeaderPool {
    #[inline]
    fn head(&mut self, packet: &Packet) -> &mut [u8] {
        if let Some(whole) = self.whole.get_mut(packet.buffer as usize) {
            return whole;
        }
        let buffer = &mut self.buffers[packet.buffer as usize];
        &mut buffer.bytes[..buffer.stored.into()]
    }

    fn duplicate(&mut self, packet: &Packet) -> Option<u32> {
        if self.is_overfull() {
            return None;
        }
        *self.spare() = self.buffers[packet.buffer as usize].clone();
        let copy = self.keep();
        if let Some(whole) = self.whole.get(packet.buffer as usize).cloned() {
            *self.whole_mut(copy) = whole;
        }
        Some(copy)
    }

    fn discard(&mut self, packet: &Packet, _link: Option<LinkId>, _cause: DropCause) {
        let flow = self.buffers[packet.buffer as usize].flow;
        self.release(packet.buffer);
        if self.in_flight[flow as usize] == 0 {
            self.emptied.push(flow);
        }
    }

    /// The simulated hosts take no notice of ICMP.
    fn reply(&mut self, _reply: IcmpReply, _bytes: &[u8]) {}

    #[inline]
    fn dequeued(&mut self, link: LinkId, waits: &[Nanos]) {
        if let Some(sampler) = self.samplers.get_mut(link.index()) {
            waits.iter().for_each(|&waited| sampler.waited(waited, 1));
        }
    }
}
