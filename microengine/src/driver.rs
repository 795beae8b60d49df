//! The data plane's view of a lane's pool.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Driver, DropCause, IcmpReply, LinkId, Packet};
use npemu_nic_io::{FrameHandle, FramePool};

use crate::fate::{Fate, Tap, TapId};
use crate::picks::Picks;
use crate::snapshot::LaneCounters;
use crate::waker::Waker;

/// A hop's reply on its way to the other direction. It is copied, because the lanes share no frames.
pub(crate) struct ReplyFrame {
    pub(crate) reply: IcmpReply,
    pub(crate) len: usize,
    pub(crate) bytes: [u8; IcmpReply::MAX_LEN],
}

pub(crate) struct LaneDriver {
    pub(crate) direction: Direction,
    pub(crate) frames: FramePool,
    pub(crate) counters: LaneCounters,
    pub(crate) picks: Picks,
    pub(crate) taps: Vec<(TapId, Box<dyn Tap>)>,
    /// Leads to the other direction, whose engine `waker` wakes.
    pub(crate) replies: Arc<ArrayQueue<ReplyFrame>>,
    pub(crate) waker: Arc<Waker>,
}

#[inline]
pub(crate) fn frame(packet: &Packet) -> FrameHandle {
    FrameHandle { handle: packet.buffer, len: packet.len }
}

impl LaneDriver {
    pub(crate) fn tell_taps(&mut self, fate: &Fate, frame: FrameHandle) {
        for (_, tap) in &mut self.taps {
            tap.settled(fate, frame, &self.frames);
        }
    }
}

impl Driver for LaneDriver {
    #[inline(always)]
    fn head(&mut self, packet: &Packet) -> &mut [u8] {
        self.frames.head(frame(packet))
    }

    fn whole(&mut self, packet: &Packet, edit: &mut dyn FnMut(&mut [u8])) {
        self.frames.with_whole(frame(packet), edit);
    }

    fn duplicate(&mut self, packet: &Packet) -> Option<u32> {
        self.frames.duplicate(frame(packet)).map(|copy| copy.handle)
    }

    fn discard(&mut self, packet: &Packet, link: Option<LinkId>, cause: DropCause) {
        self.counters.dropped[cause] += 1;
        self.tell_taps(&Fate::dropped(packet, self.direction, link, cause), frame(packet));
        self.frames.release(frame(packet));
    }

    fn reply(&mut self, reply: IcmpReply, bytes: &[u8]) {
        let mut copy = ReplyFrame { reply, len: bytes.len(), bytes: [0; IcmpReply::MAX_LEN] };
        copy.bytes[..bytes.len()].copy_from_slice(bytes);
        self.counters.reply_overruns += u64::from(self.replies.push(copy).is_err());
        self.waker.wake();
    }

    #[inline(always)]
    fn dequeued(&mut self, link: LinkId, waits: &[Nanos]) {
        self.picks.dequeued(link, waits);
    }
}
