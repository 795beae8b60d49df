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

    /// Moves on to the conditions that its schedule has for `now`, and notes the step.
    pub(super) fn take_step(&mut self, now: Nanos) {
        let (has_skipped, was_down) = (self.next_step < now, self.has(Stages::DOWN));
        self.follow_schedule(now);
        let schedule = self.settings.schedule.as_ref().zip(self.started);
        if has_skipped {
            self.history.steps = self.history.steps.saturating_add(u32::MAX.into());
        } else if !schedule.is_some_and(|(it, started)| it.is_within_ramp(now - started)) {
            let went_down = Some(self.has(Stages::DOWN)).filter(|is_down| *is_down != was_down);
            let history = &mut self.history;
            (history.steps, history.last_step, history.went_down) =
                (history.steps.saturating_add(1), now, went_down);
        }
    }

    /// Whether catching up now could change what it does later, by keeping it from skipping a silence.
    pub(crate) fn is_dormant(&self) -> bool {
        !self.hooks.is_empty() && self.alarm() == Nanos::NEVER
    }

    /// Its history up to `now`, with the conditions in force since it was last noted.
    pub(crate) fn history(&self, now: Nanos) -> LinkHistory {
        let mut history = self.history;
        let (from, known) = (history.until, now.min(self.next_step));
        let span = known - from;
        history.until = now.max(from);
        history.unknown += now - known.max(from);
        if !self.has(Stages::RATE) {
            history.unknown += span;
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
