//! The clock that all engines of a run share.

use std::time::{Instant, SystemTime};

use npemu_dataplane::units::Nanos;

/// Nanoseconds since the run began.
///
/// This is the kernel's monotonic clock, read once or twice a burst. A raw cycle counter would be quicker,
/// but an error of 10 ppm in its calibration lets a packet leave 1 µs early after 100 ms.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Instant,
    unix_start: Nanos,
}

impl Clock {
    pub(crate) fn start() -> Self {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { start: Instant::now(), unix_start: Nanos(unix.as_nanos() as u64) }
    }

    /// The time now.
    #[inline]
    pub fn now(&self) -> Nanos {
        Nanos(self.start.elapsed().as_nanos() as u64)
    }

    /// `time` on this clock, counted from 1970 instead.
    pub fn to_unix(&self, time: Nanos) -> Nanos {
        self.unix_start + time
    }
}
