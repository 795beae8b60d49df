//! Outages that start now: `ctl set outage=5s`. They lie over the settings, which stay as they are.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use npemu_config::Outage;
use npemu_dataplane::Direction;
use npemu_dataplane::settings::{LinkSettings, Schedule, Settings};

/// When each link that is out comes back.
#[derive(Clone, Default)]
pub(crate) struct Outages {
    ends: HashMap<(String, usize), Instant>,
    /// Dropping it ends the thread that waits for the next end.
    alarm: Option<Sender<()>>,
}

impl Outages {
    /// Those still in force in `settings`, with `new` ones in place of any on the same links.
    pub(crate) fn and(&self, new: &[Outage], settings: &Settings) -> Self {
        let (now, mut ends) = (Instant::now(), self.ends.clone());
        let end = |it: &Outage| {
            ((it.cloud.clone(), it.direction.index()), now + Duration::from(it.length))
        };
        ends.extend(new.iter().map(end));
        ends.retain(|(name, _), end| {
            *end > now && settings.clouds.iter().any(|it| it.name == *name)
        });
        Self { ends, alarm: None }
    }

    /// `settings` with these links down. Their steps keep their times, so a schedule goes on.
    pub(crate) fn over<'s>(&self, settings: &'s Settings) -> Cow<'s, Settings> {
        let mut settings = Cow::Borrowed(settings);
        for (name, side) in self.ends.keys() {
            for cloud in settings.to_mut().clouds.iter_mut().filter(|cloud| cloud.name == *name) {
                let is_forward = *side == Direction::AToB.index();
                take_down(if is_forward { &mut cloud.a_to_b } else { &mut cloud.b_to_a });
            }
        }
        settings
    }

    /// Has `ring` called when the first of them ends, unless these are dropped before.
    pub(crate) fn set_alarm(
        &mut self,
        ring: impl FnOnce() + Send + 'static,
    ) -> std::io::Result<()> {
        let Some(end) = self.ends.values().min().copied() else { return Ok(()) };
        let (alarm, dropped) = mpsc::channel();
        self.alarm = Some(alarm);
        let wait = move || {
            let left = end.saturating_duration_since(Instant::now());
            if dropped.recv_timeout(left) == Err(RecvTimeoutError::Timeout) {
                ring();
            }
        };
        std::thread::Builder::new().name("outage".into()).spawn(wait).map(drop)
    }
}

fn take_down(link: &mut LinkSettings) {
    link.conditions.down = true;
    link.schedule = link.schedule.as_ref().and_then(|schedule| {
        let mut steps = schedule.steps().to_vec();
        steps.iter_mut().for_each(|step| step.conditions.down = true);
        Schedule::new(steps, schedule.period()).map(Arc::new)
    });
}
