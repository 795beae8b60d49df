//! The packets that a recording looks at: all of them at first, then ever fewer, so that its cost and memory
//! hardly grow with the rate.

use std::net::IpAddr;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{FrameView, Framing, LinkId, Rng, Seed, protocol};

/// The gap between picks doubles this often, by when no rate fills the room.
const DOUBLINGS: usize = 24;

/// The packets between two addresses and ports, one way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct FlowKey {
    /// The IP protocol.
    pub protocol: u8,
    /// The source and the destination.
    pub addresses: [IpAddr; 2],
    /// Theirs, for TCP and UDP, but not in a later fragment.
    pub ports: Option<[u16; 2]>,
}

impl FlowKey {
    /// `None` for what is not IP.
    pub(crate) fn of(bytes: &[u8], len: u32, framing: Framing) -> Option<Self> {
        let frame = FrameView::new(bytes, len, framing);
        let address = |field: &[u8]| match <[u8; 4]>::try_from(field) {
            Ok(ipv4) => Some(IpAddr::from(ipv4)),
            Err(_) => <[u8; 16]>::try_from(field).ok().map(IpAddr::from),
        };
        let (source, destination) = frame.addresses()?;
        let header = frame.transport_of(protocol::TCP).or(frame.transport_of(protocol::UDP));
        let ports = header.and_then(|at| bytes.get(at..)?.first_chunk());
        Some(Self {
            protocol: frame.protocol()?,
            addresses: [address(source)?, address(destination)?],
            ports: ports.map(|&[a, b, c, d]| [[a, b], [c, d]].map(u16::from_be_bytes)),
        })
    }
}

/// What one direction picked during one sample. Each pick has a weight: the packets that it stands for.
#[derive(Debug)]
pub struct Picks {
    pub(crate) waits: Picker<(LinkId, Nanos)>,
    pub(crate) sent: Picker<(Option<FlowKey>, u32)>,
}

impl Default for Picks {
    /// Picks nothing.
    fn default() -> Self {
        Self { waits: Picker::off(), sent: Picker::off() }
    }
}

impl Picks {
    /// Takes each of the first `exact` packets of a sample. It never allocates afterwards.
    pub fn new(exact: usize) -> Self {
        Self {
            waits: Picker::new(exact, (LinkId::default(), Nanos::NEVER)),
            sent: Picker::new(exact, (None, u32::MAX)),
        }
    }

    /// Starts a new sample.
    pub fn clear(&mut self) {
        self.waits.clear();
        self.sent.clear();
    }

    /// How long packets waited in the queues of links, and their weights.
    pub fn waits(&self) -> impl Iterator<Item = (LinkId, Nanos, u64)> {
        self.waits.picked.iter().map(|&((link, waited), weight)| (link, waited, weight.into()))
    }

    /// The flows of the packets that were sent, and the bytes that each stands for.
    pub fn sent(&self) -> impl Iterator<Item = (Option<FlowKey>, u64)> {
        let bytes = |len: u32, weight: u32| u64::from(len) * u64::from(weight);
        self.sent.picked.iter().map(move |&((flow, len), weight)| (flow, bytes(len, weight)))
    }

    /// Whether every packet was picked.
    pub fn is_exact(&self) -> bool {
        self.waits.picked.len() < self.waits.exact && self.sent.picked.len() < self.sent.exact
    }

    /// For [`Driver::dequeued`](npemu_dataplane::Driver::dequeued).
    #[inline(always)]
    pub(crate) fn dequeued(&mut self, link: LinkId, waits: &[Nanos]) {
        self.waits.offer(waits.len(), move |at| (link, waits[at]));
    }
}

#[derive(Debug)]
pub(crate) struct Picker<T> {
    /// The packets to pass over before the next pick.
    skip: usize,
    /// The weight of that pick.
    gap: u32,
    exact: usize,
    picked: Vec<(T, u32)>,
    /// Even gaps would pick the same flow each time from flows that take turns.
    rng: Rng,
}

impl<T: Copy> Picker<T> {
    fn off() -> Self {
        Self { skip: usize::MAX, gap: 0, exact: 0, picked: Vec::new(), rng: Seed(0).rng() }
    }

    fn new(exact: usize, filler: T) -> Self {
        let mut picker = Self { exact: exact.max(8), ..Self::off() };
        // Writing to the pages here keeps their faults off the engine.
        picker.picked = vec![(filler, 1); picker.exact + DOUBLINGS * picker.picks_per_doubling()];
        picker.clear();
        picker
    }

    fn picks_per_doubling(&self) -> usize {
        self.exact / 8
    }

    fn clear(&mut self) {
        self.picked.clear();
        self.draw_gap();
    }

    /// Shows it `count` packets. `describe` is asked about those that it picks, by their place.
    #[inline(always)]
    pub(crate) fn offer(&mut self, count: usize, describe: impl FnMut(usize) -> T) {
        match self.skip.checked_sub(count) {
            Some(left) => self.skip = left,
            None => self.pick(count, describe),
        }
    }

    #[cold]
    #[inline(never)]
    fn pick(&mut self, count: usize, mut describe: impl FnMut(usize) -> T) {
        let mut at = 0;
        while self.skip < count - at {
            at += self.skip;
            self.picked.push((describe(at), self.gap));
            at += 1;
            self.draw_gap();
        }
        self.skip -= count - at;
    }

    fn draw_gap(&mut self) {
        if self.picked.len() == self.picked.capacity() {
            self.skip = usize::MAX;
            return;
        }
        self.gap = match self.picked.len().checked_sub(self.exact) {
            None => 1,
            Some(more) => {
                let mean = 2u64 << (more / self.picks_per_doubling()).min(DOUBLINGS);
                1 + self.rng.below(2 * mean - 1) as u32
            }
        };
        self.skip = self.gap as usize - 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers packets numbered from 0, in bursts of many sizes.
    fn picked(packets: usize) -> Picker<usize> {
        let (mut picker, mut offered) = (Picker::new(2000, 0), 0);
        for burst in (1..=256).cycle() {
            let count = burst.min(packets - offered);
            picker.offer(count, |at| offered + at);
            offered += count;
            if offered == packets {
                break;
            }
        }
        picker
    }

    #[test]
    fn at_low_rates_every_packet_is_picked() {
        assert_eq!(picked(2000).picked, (0..2000).map(|number| (number, 1)).collect::<Vec<_>>());
    }

    #[test]
    fn at_high_rates_few_are_and_their_weights_stand_for_the_rest() {
        let picker = picked(3_000_000);
        assert!(picker.picked.len() < 5500 && picker.picked.capacity() == 8000);
        let mut weights = 0;
        for &(number, weight) in &picker.picked {
            weights += weight as usize;
            assert_eq!(number + 1, weights);
        }
        assert!(weights > 2_970_000);
        // Four flows that take turns.
        for flow in 0..4 {
            let own = picker.picked.iter().filter(|(number, _)| number % 4 == flow);
            let share = own.map(|(_, weight)| f64::from(*weight)).sum::<f64>() / weights as f64;
            assert!((share - 0.25).abs() < 0.05, "flow {flow} has {share}");
        }
    }

    #[test]
    fn a_sample_that_is_never_collected_does_not_grow() {
        let mut picker = Picker::new(8, 0);
        (0..1000).for_each(|_| picker.offer(1 << 30, |at| at));
        assert_eq!((picker.picked.len(), picker.picked.capacity()), (32, 32));
    }
}
