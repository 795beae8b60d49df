//! What the data plane needs from whoever runs it: the packets' bytes, and a place to report to.

use crate::packet::Packet;
use crate::stats::DropCause;
use crate::units::Nanos;
use crate::wire::Framing;

/// The number of one direction of a cloud within its [`Network`](crate::Network).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub(crate) u16);

impl LinkId {
    /// Links are numbered from 0 in the order in which they were added.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Where a packet that a hop made, such as an ICMP error, starts its way back.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct IcmpReply {
    /// When the hop made it.
    pub time: Nanos,
    /// What its first bytes are.
    pub framing: Framing,
    /// The step of the packet that it answers.
    pub(crate) step: u16,
}

impl IcmpReply {
    /// No reply is longer than this.
    pub const MAX_LEN: usize = 1280 + 255;
}

/// Owns the bytes of the packets in flight: a packet pool, a capture file's records, or a simulator's heap.
///
/// ```
/// use npemu_dataplane::settings::{Cloud, Conditions, Settings};
/// use npemu_dataplane::units::Nanos;
/// use npemu_dataplane::*;
///
/// #[derive(Default)]
/// struct OnHeap(HeapBuffers);
///
/// impl Driver for OnHeap {
///     fn head(&mut self, packet: &Packet) -> &mut [u8] {
///         self.0.bytes(packet)
///     }
///
///     fn duplicate(&mut self, packet: &Packet) -> Option<u32> {
///         Some(self.0.duplicate(packet))
///     }
///
///     fn discard(&mut self, packet: &Packet, _: Option<LinkId>, _: DropCause) {
///         self.0.release(packet);
///     }
///
///     fn reply(&mut self, _: IcmpReply, _: &[u8]) {}
/// }
///
/// let (mut driver, mut conditions) = (OnHeap::default(), Conditions::default());
/// conditions.delay = Nanos(500);
/// let settings = Settings::new(Seed(1), vec![Cloud::new("wan", conditions.into())]);
/// let mut pipeline = Pipeline::new(&settings, Direction::AToB, &mut driver)?;
/// let buffer = driver.0.create(&[0; 60], ());
/// pipeline.inject(Packet::new(Nanos::ZERO, buffer, 60, Framing::Ethernet), &mut driver);
/// pipeline.advance(pipeline.next_deadline(), &mut driver);
/// assert_eq!(pipeline.pop().map(|packet| packet.time), Some(Nanos(500)));
/// # Ok::<(), TooLarge>(())
/// ```
pub trait Driver {
    /// The stored bytes of `packet`, or at least the first 1536 of them.
    fn head(&mut self, packet: &Packet) -> &mut [u8];

    /// Runs `edit` on all stored bytes of `packet`.
    fn whole(&mut self, packet: &Packet, edit: &mut dyn FnMut(&mut [u8])) {
        edit(self.head(packet));
    }

    /// Copies the bytes of `packet` and returns the new buffer, if there is room.
    fn duplicate(&mut self, packet: &Packet) -> Option<u32>;

    /// Takes back the buffer of a packet that was dropped at `packet.time`, in `link` if it was in one.
    fn discard(&mut self, packet: &Packet, link: Option<LinkId>, cause: DropCause);

    /// Takes a frame that should travel in the opposite direction.
    fn reply(&mut self, reply: IcmpReply, bytes: &[u8]);

    /// Hears how long packets waited in the queue of a link that has a rate, as they leave it.
    #[inline(always)]
    fn dequeued(&mut self, _link: LinkId, _waits: &[Nanos]) {}
}
