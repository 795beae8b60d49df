//! Settings of the stages that lose, damage, move and delay packets.

use std::num::NonZeroU32;
use std::sync::Arc;

use crate::units::{Nanos, Probability};

/// Which packets a stage acts on. Packets count from 1, among those that reach the stage.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Trigger {
    /// Each at random.
    Chance {
        /// The share of packets in the long run, whatever the correlation.
        probability: Probability,
        /// How often a packet repeats the outcome of the one before in place of drawing.
        correlation: Probability,
    },
    /// Packets N, 2N, and so on.
    Every(NonZeroU32),
    /// The packets with these numbers, in rising order.
    List(Arc<[u64]>),
}

impl Trigger {
    /// Each packet on its own, with this probability.
    pub fn chance(probability: Probability) -> Self {
        Self::Chance { probability, correlation: Probability::ZERO }
    }

    /// Each packet on its own, with probability 1/`n`.
    pub fn one_in(n: NonZeroU32) -> Self {
        Self::chance(Probability::new(1.0 / f64::from(n.get())).unwrap_or_default())
    }
}

/// Loss that the user asked for.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Loss {
    /// Which packets.
    pub model: LossModel,
    /// Lose them before the queue, so that they use no capacity.
    pub at_ingress: bool,
    /// Mark ECN-capable packets in place of losing them.
    pub ecn: bool,
}

impl From<LossModel> for Loss {
    fn from(model: LossModel) -> Self {
        Self { model, at_ingress: false, ecn: false }
    }
}

impl From<Trigger> for Loss {
    fn from(start: Trigger) -> Self {
        LossModel::Events { start, burst: NonZeroU32::MIN }.into()
    }
}

/// How lost packets are chosen.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum LossModel {
    /// Events that each take some packets in a row. No random event starts within another.
    Events {
        /// The first packet of each event.
        start: Trigger,
        /// The packets that an event takes.
        burst: NonZeroU32,
    },
    /// Two states, starting in the good one. A packet's loss follows the state before it moves.
    GilbertElliott {
        /// From good to bad.
        to_bad: Probability,
        /// From bad to good.
        to_good: Probability,
        /// Loss while bad.
        loss_bad: Probability,
        /// Loss while good.
        loss_good: Probability,
    },
    /// netem's four states, starting in 1. A packet is lost if it moves to 3 or 4, and 4 returns to 1.
    FourState {
        /// From good reception to a burst of loss.
        p13: Probability,
        /// From a burst back to good reception.
        p31: Probability,
        /// From loss to reception within a burst.
        p32: Probability,
        /// From reception to loss within a burst.
        p23: Probability,
        /// From good reception to an isolated loss.
        p14: Probability,
    },
}

/// Flipped bits.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Corrupt {
    /// Which bits.
    pub errors: BitErrors,
    /// Flip only TCP and UDP payload and mend the checksum, so that the damage reaches the application.
    pub repair_checksum: bool,
}

impl From<BitErrors> for Corrupt {
    fn from(errors: BitErrors) -> Self {
        Self { errors, repair_checksum: false }
    }
}

/// How flipped bits are chosen.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum BitErrors {
    /// One bit in each of these packets.
    PerPacket(Trigger),
    /// Each bit on its own.
    PerBit(Probability),
}

/// Packets moved out of their order.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reorder {
    /// Which packets.
    pub trigger: Trigger,
    /// Where they go.
    pub displacement: Displacement,
}

impl Reorder {
    /// How long a packet waits to be overtaken, unless set.
    pub const DEFAULT_MAX_HOLD: Nanos = Nanos::from_millis(50);
}

impl From<Trigger> for Reorder {
    /// Swaps each chosen packet with the next.
    fn from(trigger: Trigger) -> Self {
        let (packets, max_hold) = (NonZeroU32::MIN, Self::DEFAULT_MAX_HOLD);
        Self { trigger, displacement: Displacement::Distance { packets, max_hold } }
    }
}

/// Where a reordered packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Displacement {
    /// It waits to be overtaken. While `packets` (at most 64) are waiting, no other is picked.
    Distance {
        /// It leaves straight after this many have passed it.
        packets: NonZeroU32,
        /// It goes on after this long if too few come.
        max_hold: Nanos,
    },
    /// It is delayed this much more.
    Late(Nanos),
    /// It skips the delay, as in netem.
    Early {
        /// After each such packet, and at the start, `gap - 1` are not considered.
        gap: NonZeroU32,
    },
}

/// Variation of the delay.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Jitter {
    /// The shape.
    pub distribution: Distribution,
    /// Half the width of a uniform distribution, the factor of a table, else the standard deviation.
    pub spread: Nanos,
    /// Hold a packet back until the one before it has left. This raises the mean unless draws are correlated.
    pub keep_order: bool,
    /// How draws depend on each other. The distribution stays the same.
    pub correlation: Option<Correlation>,
}

impl Jitter {
    /// Independent draws, with order kept.
    pub fn new(distribution: Distribution, spread: Nanos) -> Self {
        Self { distribution, spread, keep_order: true, correlation: None }
    }
}

/// The shape of jitter. All but a table have mean zero.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Distribution {
    /// Uniform.
    Uniform,
    /// Normal.
    Normal,
    /// The whole delay is log-normal, so it is never negative. It needs a delay above zero.
    LogNormal,
    /// Exponential.
    Exponential,
    /// Pareto with shape 3.
    Pareto,
    /// One part normal to three parts Pareto by quantile, as in netem but not clipped.
    ParetoNormal,
    /// Equally likely multiples of the spread, in rising order.
    Table(Arc<[f64]>),
}

/// How one delay draw depends on those before it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Correlation {
    /// The correlation of neighbouring packets' normal scores.
    Packets(Probability),
    /// The delay glides between independent draws that lie this far apart.
    Time(Nanos),
}

/// Delivery in bursts, as on a shared medium. The first slot opens one spacing after the first packet is due.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Slot {
    /// The time from one slot to the next.
    pub spacing: SlotSpacing,
    /// A slot closes once it has sent this many packets.
    pub packets: Option<NonZeroU32>,
    /// A slot closes once it has sent this many bytes or more.
    pub bytes: Option<NonZeroU32>,
}

impl Slot {
    /// How far ahead full slots may reach before packets are dropped: 100 ms, and at least ten slots.
    pub fn longest_wait(&self) -> Nanos {
        let (SlotSpacing::Between(_, spacing) | SlotSpacing::Drawn { mean: spacing, .. }) =
            self.spacing;
        Nanos::from_millis(100).max(spacing * 10)
    }
}

impl From<SlotSpacing> for Slot {
    fn from(spacing: SlotSpacing) -> Self {
        Self { spacing, packets: None, bytes: None }
    }
}

/// The time between slots.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum SlotSpacing {
    /// Uniform from the first time to the second.
    Between(Nanos, Nanos),
    /// Drawn as a delay with jitter is.
    Drawn {
        /// The shape.
        distribution: Distribution,
        /// The mean.
        mean: Nanos,
        /// As [`Jitter::spread`].
        spread: Nanos,
    },
}
