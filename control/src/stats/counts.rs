//! Counts by name, so that a counter need be declared only where it belongs.

use std::collections::BTreeMap;

use npemu_dataplane::{DropCause, Drops};
use npemu_nic_io::{PortCounter, RxCounters, TxCounters};
use serde::{Deserialize, Deserializer, Serialize};

/// The causes of unasked loss that are not only a port's, or that the verdict treats apart.
pub(super) mod fault {
    pub(crate) const SHUTDOWN: &str = "shutdown";
    pub(crate) const POOL_FULL: &str = "pool_full";
    pub(crate) const RING_FULL: &str = "ring_full";
    pub(crate) const REPLY_OVERRUN: &str = "reply_overrun";
}

pub(super) fn port_counters() -> impl Iterator<Item = PortCounter> {
    RxCounters::default().iter().chain(TxCounters::default().iter()).map(|(counter, _)| counter)
}

/// What the user can do about one cause of unasked loss.
pub(super) fn remedy(cause: &str) -> Option<&'static str> {
    match cause {
        fault::REPLY_OVERRUN => Some("send fewer packets that expire at a hop"),
        _ => port_counters().find(|counter| counter.name == cause)?.remedy,
    }
}

/// Those of a port's counts that are of lost frames.
pub(super) fn losses(
    counts: impl Iterator<Item = (PortCounter, u64)>,
) -> impl Iterator<Item = (&'static str, u64)> {
    counts.filter_map(|(counter, count)| counter.remedy.map(|_| (counter.name, count)))
}

/// Packets by the name of a cause. Causes that have not happened are listed too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Causes(BTreeMap<String, u64>);

impl Causes {
    pub(super) fn asked_for(drops: &Drops) -> Self {
        let asked = drops.iter().filter(|(cause, _)| *cause != DropCause::Shutdown);
        asked.map(|(cause, count)| (cause.name(), count)).collect()
    }

    /// The packets of all causes.
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// The packets of one cause.
    pub fn get(&self, cause: &str) -> u64 {
        self.0.get(cause).copied().unwrap_or(0)
    }

    /// Each cause with its packets.
    pub fn iter(&self) -> impl Iterator<Item = (&str, u64)> {
        self.0.iter().map(|(cause, count)| (cause.as_str(), *count))
    }
}

impl<'a> FromIterator<(&'a str, u64)> for Causes {
    fn from_iter<I: IntoIterator<Item = (&'a str, u64)>>(counts: I) -> Self {
        let mut causes = BTreeMap::new();
        for (cause, count) in counts {
            *causes.entry(cause.to_owned()).or_default() += count;
        }
        Self(causes)
    }
}

/// Counters that have no Rust field. In JSON they stand beside those that have.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct Extra(pub(super) Causes);

impl Extra {
    /// Takes out a counter that has a field.
    pub(super) fn take(&mut self, name: &str) -> u64 {
        self.0.0.remove(name).unwrap_or(0)
    }
}

/// A later version may add fields that are not counts, which are passed over.
impl<'de> Deserialize<'de> for Extra {
    fn deserialize<D: Deserializer<'de>>(fields: D) -> Result<Self, D::Error> {
        let fields = BTreeMap::<String, serde_json::Value>::deserialize(fields)?;
        Ok(Self(
            fields.iter().filter_map(|(name, value)| Some((&**name, value.as_u64()?))).collect(),
        ))
    }
}
