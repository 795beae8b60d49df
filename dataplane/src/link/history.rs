//! What a link could have sent, and when its schedule last moved it.

use super::{Link, Stages};
use crate::settings::Trace;
use crate::stats::LinkHistory;
use crate::units::Nanos;

impl Link {
    /// It did not exist before `now`.
    pub(crate) fn begin_history(&mut self, now: Nanos) {
        self.history.until = now;
    }

    /// Its history up to `now`, with the conditions in force since it was last noted.
    pub(crate) fn history(&self, now: Nanos) -> LinkHistory {
        let mut history = self.history;
        let (from, span) = (history.until, now - history.until);
        history.until = now.max(from);
        if !self.has(Stages::RATE) {
            history.unlimited += span;
        } else if !self.has(Stages::DOWN) {
            // A trace starts only with the first packet, and until then its mean stands in.
            history.capacity_bits += match self.started.and(self.shaper.chances(from, from + span))
            {
                Some(chances) => (8 * Trace::CHANCE) as f64 * chances as f64,
                None => self.state.capacity.0 as f64 * span.as_secs_f64(),
            };
        }
        history
    }
}
