//! Conditions that follow a timeline.

use super::{Conditions, LossModel, Shaper, Trigger};
use crate::units::{Nanos, Probability};

/// New conditions at a set time.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Step {
    /// When they are in force, counted from the cloud's first packet in either direction.
    pub at: Nanos,
    /// Over this long before `at`, delay, jitter, rate and random loss move to them in a straight line.
    pub ramp: Nanos,
    /// The conditions, whole.
    pub conditions: Conditions,
}

impl Step {
    /// A sudden change.
    pub fn new(at: Nanos, conditions: Conditions) -> Self {
        Self { at, ramp: Nanos::ZERO, conditions }
    }
}

/// Steps in order of time. Before the first, also in each repeat, the link's own conditions hold.
#[derive(Debug, PartialEq)]
pub struct Schedule {
    steps: Box<[Step]>,
    period: Option<Nanos>,
}

impl Schedule {
    /// A ramp moves in steps of this length.
    pub(crate) const RAMP_TICK: Nanos = Nanos::from_millis(1);

    /// `None` if the times fall, a ramp starts before the step ahead of it, or `period` is zero or before the last step.
    pub fn new(steps: Vec<Step>, period: Option<Nanos>) -> Option<Self> {
        let mut last = Nanos::ZERO;
        for step in &steps {
            (last + step.ramp <= step.at).then_some(())?;
            last = step.at;
        }
        let fits = period.is_none_or(|period| period > Nanos::ZERO && period >= last);
        fits.then(|| Self { steps: steps.into(), period })
    }

    /// The steps.
    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The time after which it starts again.
    pub fn period(&self) -> Option<Nanos> {
        self.period
    }

    /// How far into its round it is after `elapsed`, and how many steps lie behind.
    fn place(&self, elapsed: Nanos) -> (Nanos, usize) {
        let time = self.period.map_or(elapsed, |period| Nanos(elapsed.0 % period.0));
        (time, self.steps.partition_point(|step| step.at <= time))
    }

    pub(crate) fn is_within_ramp(&self, elapsed: Nanos) -> bool {
        let (time, done) = self.place(elapsed);
        self.steps.get(done).is_some_and(|next| time > next.at - next.ramp)
    }

    /// The conditions after `elapsed`, and how long they last.
    pub(crate) fn at(&self, first: &Conditions, elapsed: Nanos) -> (Conditions, Nanos) {
        let (time, done) = self.place(elapsed);
        let mut conditions =
            self.steps[..done].last().map_or(first, |step| &step.conditions).clone();
        let Some(next) = self.steps.get(done) else {
            return (conditions, self.period.map_or(Nanos::NEVER, |period| period - time));
        };
        let start = next.at - next.ramp;
        if time < start {
            return (conditions, start - time);
        }
        let tick = Self::RAMP_TICK * ((time - start).0 / Self::RAMP_TICK.0);
        blend(&mut conditions, &next.conditions, tick, next.ramp);
        (conditions, next.at.min(start + tick + Self::RAMP_TICK) - time)
    }
}

/// Moves `from` towards `to` by the share `done` of `whole`.
fn blend(from: &mut Conditions, to: &Conditions, done: Nanos, whole: Nanos) {
    let mix = |from: &mut u64, to: u64| {
        let moved =
            (u128::from(from.abs_diff(to)) * u128::from(done.0) / u128::from(whole.0)) as u64;
        *from = if to > *from { *from + moved } else { *from - moved };
    };
    mix(&mut from.delay.0, to.delay.0);

    if from.jitter.is_none() {
        from.jitter =
            to.jitter.clone().map(|jitter| super::Jitter { spread: Nanos::ZERO, ..jitter });
    }
    if let Some(jitter) = &mut from.jitter {
        mix(&mut jitter.spread.0, to.jitter.as_ref().map_or(0, |jitter| jitter.spread.0));
    }

    if let (Some(from), Some(to)) = (&mut from.rate, &to.rate)
        && let Shaper::LeakyBucket(rate)
        | Shaper::TokenBucket { rate, .. }
        | Shaper::Policer { rate, .. } = &mut from.shaper
    {
        mix(&mut rate.0, to.shaper.mean_rate().0);
    }

    let mut target = to.loss.clone();
    let end =
        target.as_mut().map_or(Some(Probability::ZERO), |loss| chance(&mut loss.model).copied());
    if let (None, Some(mut loss)) = (&from.loss, target)
        && let Some(probability) = chance(&mut loss.model)
    {
        *probability = Probability::ZERO;
        from.loss = Some(loss);
    }
    if let (Some(now), Some(end)) =
        (from.loss.as_mut().and_then(|loss| chance(&mut loss.model)), end)
    {
        let moved = (end.fraction() - now.fraction()) * done.0 as f64 / whole.0 as f64;
        *now = Probability::new(now.fraction() + moved).unwrap_or(end);
    }
}

fn chance(model: &mut LossModel) -> Option<&mut Probability> {
    match model {
        LossModel::Events { start: Trigger::Chance { probability, .. }, .. } => Some(probability),
        _ => None,
    }
}
