//! What one direction of a cloud has done.

use npemu_dataplane::units::{BitRate, Nanos};
use npemu_dataplane::{Direction, DropCause, LinkCounters, LinkState, Reading, Spans, Tally};
use serde::{Deserialize, Serialize};

use super::Causes;
use super::counts::Extra;

/// One direction of a cloud. [`CloudTable`](super::CloudTable) shows a list of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default = "CloudStats::idle")]
#[non_exhaustive]
pub struct CloudStats {
    /// The cloud.
    pub name: String,
    /// Which of its two links.
    pub direction: Direction,
    /// Entered the cloud.
    pub received: Tally,
    /// Got through, or has only its delay left to wait.
    pub forwarded: Tally,
    /// Dropped because the settings ask for it.
    pub dropped: Causes,
    /// Still inside when the run was cut short.
    pub abandoned: u64,
    /// Copies made.
    pub duplicated: u64,
    /// Picked for reordering.
    pub reordered: u64,
    /// Had bits flipped.
    pub corrupted: u64,
    /// Marked with Congestion Experienced.
    pub marked: u64,
    /// Changed by a rewrite rule.
    pub rewritten: u64,
    /// Drew a delay below zero, which became zero.
    pub clamped: u64,
    /// The rate now, or a trace's mean; zero if there is none.
    #[serde(rename = "rate_bits_per_second")]
    pub rate: BitRate,
    /// What the queue holds now.
    pub backlog: Tally,
    /// The most packets that the queue held.
    pub peak_backlog: u64,
    /// Time in the queue, once a packet has left it.
    pub queueing: Option<Times>,
    /// Delay and jitter as achieved, once a packet has been delayed.
    pub delay: Option<Times>,
    /// What the hooks and the queue discipline report.
    pub gauges: Vec<GaugeValue>,
    #[serde(flatten)]
    extra: Extra,
}

/// A summary of the times that some packets took.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Times {
    /// How many packets.
    pub packets: u64,
    /// Their mean.
    #[serde(rename = "mean_ns")]
    pub mean: Nanos,
    /// The longest.
    #[serde(rename = "worst_ns")]
    pub worst: Nanos,
    /// Their sum, which wraps. The mean is too coarse to tell what a few more packets took.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    total_ns: Option<u64>,
}

impl Times {
    /// The mean of the packets that came after `earlier` was read, if there were any.
    pub fn mean_since(self, earlier: Option<Self>) -> Option<Nanos> {
        // An older instance sends no sum.
        let total = |it: Self| it.total_ns.unwrap_or(it.mean.0.wrapping_mul(it.packets));
        let (packets, before) = earlier.map_or((0, 0), |it| (it.packets, total(it)));
        let added = (total(self).wrapping_sub(before) as i64).max(0) as u64;
        added.checked_div(self.packets.saturating_sub(packets)).map(Nanos)
    }
}

/// One value that a hook or a queue discipline reports.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GaugeValue {
    /// The scheme or discipline.
    pub source: String,
    /// What is measured.
    pub name: String,
    /// The value, which is finite.
    pub value: f64,
}

impl CloudStats {
    /// Every cloud of `reading`, whose links have these `names` in order.
    pub fn all<'a>(
        names: impl IntoIterator<Item = &'a str>,
        direction: Direction,
        reading: &Reading,
    ) -> Vec<Self> {
        let links = names.into_iter().zip(&reading.links);
        let mut clouds: Vec<_> =
            links.map(|(name, link)| Self::new(name, direction, link)).collect();
        // JSON has no way to write an infinity.
        for gauge in reading.gauges.iter().filter(|gauge| gauge.value.is_finite()) {
            if let Some(cloud) = clouds.get_mut(gauge.link.index()) {
                let (source, name) = (gauge.source.to_owned(), gauge.name.to_owned());
                cloud.gauges.push(GaugeValue { source, name, value: gauge.value });
            }
        }
        clouds
    }

    fn idle() -> Self {
        Self::new("", Direction::AToB, &LinkState::default())
    }

    fn new(name: &str, direction: Direction, link: &LinkState) -> Self {
        let counters = &link.counters;
        let events = LinkCounters::EVENTS.iter().map(|event| (event.name, (event.read)(counters)));
        let mut events = Extra(events.collect());
        let times = |packets, mean: Option<Nanos>, spans: Spans| {
            mean.map(|mean| Times {
                packets,
                mean,
                worst: spans.longest,
                total_ns: Some(spans.total as u64),
            })
        };
        Self {
            name: name.to_owned(),
            direction,
            received: counters.received,
            forwarded: counters.forwarded,
            dropped: Causes::asked_for(&counters.dropped),
            abandoned: counters.dropped[DropCause::Shutdown],
            duplicated: events.take("duplicated"),
            reordered: events.take("reordered"),
            corrupted: events.take("corrupted"),
            marked: events.take("marked"),
            rewritten: events.take("rewritten"),
            clamped: events.take("clamped"),
            rate: link.capacity,
            backlog: link.backlog,
            peak_backlog: counters.peak_backlog,
            queueing: times(counters.served.packets, counters.mean_queueing(), counters.queueing),
            delay: times(counters.delayed(), counters.mean_delay(), counters.delay),
            gauges: Vec::new(),
            extra: events,
        }
    }

    /// What else was done to packets besides dropping them, by name.
    pub(crate) fn events(&self) -> impl Iterator<Item = (&str, u64)> {
        let count = |name| self.field(name).unwrap_or_else(|| self.extra.0.get(name));
        LinkCounters::EVENTS.iter().map(move |event| (event.name, count(event.name)))
    }

    /// The events that have a field. A new one needs none.
    fn field(&self, event: &str) -> Option<u64> {
        Some(match event {
            "duplicated" => self.duplicated,
            "reordered" => self.reordered,
            "corrupted" => self.corrupted,
            "marked" => self.marked,
            "rewritten" => self.rewritten,
            "clamped" => self.clamped,
            _ => return None,
        })
    }
}
