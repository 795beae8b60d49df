//! The two halves of a port, and the lane that joins one port's to the other's.
//!
//! Every `now` is in nanoseconds on the caller's clock, which must not run backwards.

use std::os::fd::BorrowedFd;

use crate::{FrameHandle, FramePool, PortError, PortInfo, RxCounters, TxCounters};

/// The most frames handed to the kernel at once. Sending costs far more than receiving, so after a stall a
/// longer burst would leave the receive ring to overflow.
pub(crate) const KERNEL_BURST: usize = 32;

/// The half of a port that frames come from.
pub trait Receiver: Send {
    /// Moves waiting frames to the start of `out` and counts them. Never blocks. It also refills the
    /// port's rings, and must be called often even when nothing is expected.
    ///
    /// `now` is the caller's latest reading of its clock, by which a timed source plays. To stamp the
    /// frames, read the clock again afterwards: an older reading would let them leave early.
    fn receive(
        &mut self,
        frames: &mut FramePool,
        out: &mut [FrameHandle],
        now: u64,
    ) -> Result<usize, PortError>;

    /// When the next frame will come.
    fn outlook(&self) -> NextArrival {
        NextArrival::Unknown
    }

    /// Descriptors that turn readable when a frame arrives. They never change, so a caller that
    /// sleeps can duplicate them once. A port with none and an unknown outlook must be polled.
    fn fds(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    /// Totals since the port was opened. May make a system call for each queue.
    fn counters(&mut self) -> RxCounters {
        RxCounters::default()
    }

    /// What the kernel has handed over, if the port is on an interface.
    fn handover(&mut self) -> Handover {
        Handover::default()
    }
}

/// When a [`Receiver`] expects its next frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextArrival {
    /// At any moment.
    Unknown,
    /// At this time, which may have passed.
    At(u64),
    /// Never: the source has ended.
    Ended,
}

/// The half of a port that frames go to.
pub trait Transmitter: Send {
    /// How many frames, of any size, `transmit` takes now. It also pushes on whatever is pending and
    /// returns sent frames to the pool, so call it for as long as [`Self::pending`] is not zero.
    fn room(&mut self, frames: &mut FramePool) -> Result<usize, PortError>;

    /// Sends `burst`, which must not be longer than the last `room`. Never blocks. It takes over
    /// every frame, even on error; those that cannot be sent are counted and released.
    fn transmit(
        &mut self,
        frames: &mut FramePool,
        burst: &[FrameHandle],
        now: u64,
    ) -> Result<(), PortError>;

    /// Buffers that were taken and are not yet sent and back in the pool.
    fn pending(&self) -> usize {
        0
    }

    /// Totals since the port was opened.
    fn counters(&self) -> TxCounters {
        TxCounters::default()
    }

    /// Whether it has lately been sending several packets as one frame, so that a short wait for more would pay.
    fn is_joining(&self) -> bool {
        false
    }

    /// What was handed to the kernel, if the port is on an interface.
    fn handover(&self) -> Handover {
        Handover::default()
    }

    /// Ends the output after the last frame; a recording is completed here.
    fn finish(&mut self) -> Result<(), PortError> {
        Ok(())
    }
}

/// The frames that have passed between the kernel and one half of a port, as the interface counts them: an offload
/// frame is one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Handover {
    /// All of them. On the way in this includes those that the socket dropped, on the way out not those that the
    /// kernel refused.
    pub frames: u64,
    /// Those of them that are still in the ring.
    pub waiting: u64,
}

impl Handover {
    /// Those that have left the ring.
    pub fn passed(self) -> u64 {
        self.frames.saturating_sub(self.waiting)
    }
}

/// Both halves of one open port.
pub(crate) struct Port {
    pub(crate) receiver: Box<dyn Receiver>,
    pub(crate) transmitter: Box<dyn Transmitter>,
    pub(crate) info: PortInfo,
}

/// One direction of traffic.
#[non_exhaustive]
pub struct Lane {
    /// Where frames come from.
    pub receiver: Box<dyn Receiver>,
    /// Where they go.
    pub transmitter: Box<dyn Transmitter>,
    /// Where they are kept in between.
    pub frames: FramePool,
    /// How many of the pool's chunks are there to stock the ports' rings.
    pub reserved: u32,
}

impl Lane {
    /// A lane of ports that have no rings.
    pub fn new(
        receiver: impl Receiver + 'static,
        transmitter: impl Transmitter + 'static,
        frames: FramePool,
    ) -> Self {
        Self {
            receiver: Box::new(receiver),
            transmitter: Box::new(transmitter),
            frames,
            reserved: 0,
        }
    }
}
