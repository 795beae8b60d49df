//! When each host next wants to be polled.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use npemu_dataplane::units::Nanos;

/// Added to a flow's number for the timer of its receiver.
pub(super) const RECEIVER: u32 = 1 << 31;

/// A deadline that moves later keeps its old entry, since polling early does no harm.
#[derive(Default)]
pub(super) struct Timers {
    /// The time above the flow's number, so that one comparison orders them.
    heap: BinaryHeap<Reverse<u128>>,
}

/// The entries that one flow relies on.
#[derive(Clone, Copy)]
pub(super) struct Armed {
    first: Nanos,
    /// A later entry, often the timeout behind a pacing deadline. Knowing of it saves adding it again.
    backstop: Nanos,
}

impl Armed {
    pub(super) const IDLE: Self = Self { first: Nanos::NEVER, backstop: Nanos::ZERO };

    /// Whether an entry for `now` is the one awaited, and not left over.
    #[inline]
    pub(super) fn rings(&mut self, now: Nanos) -> bool {
        let due = self.first <= now;
        if due {
            self.first = if self.backstop > now { self.backstop } else { Nanos::NEVER };
        }
        due
    }
}

impl Timers {
    #[inline]
    pub(super) fn next(&self) -> Nanos {
        self.heap.peek().map_or(Nanos::NEVER, |Reverse(key)| Nanos((key >> 64) as u64))
    }

    #[inline]
    pub(super) fn arm(&mut self, flow: u32, armed: &mut Armed, deadline: Nanos) {
        if deadline < armed.first {
            if armed.first != Nanos::NEVER {
                armed.backstop = armed.backstop.max(armed.first);
            }
            armed.first = deadline;
            self.heap.push(Reverse(u128::from(deadline.0) << 64 | u128::from(flow)));
        }
    }

    /// A flow with an entry at `now` or before.
    #[inline]
    pub(super) fn pop(&mut self, now: Nanos) -> Option<u32> {
        if self.next() > now {
            return None;
        }
        self.heap.pop().map(|Reverse(key)| key as u32)
    }
}
