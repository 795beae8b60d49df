//! What the emulator has done, as JSON and as tables. In JSON, times are nanoseconds and end in `_ns`.
//!
//! What an older instance does not report is read as zero.

mod alarms;
mod cloud;
mod counts;
mod fidelity;
mod lateness;
mod table;
#[cfg(test)]
mod tests;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, DropCause, LinkCounters, Tally};
use npemu_microengine::{LaneSnapshot, Snapshot};
use serde::{Deserialize, Serialize};

pub(crate) use alarms::Alarms;
pub use cloud::{CloudStats, GaugeValue, Times};
pub use counts::Causes;
use counts::{Extra, fault, losses};
pub use fidelity::{Fidelity, Grade};
pub use lateness::Lateness;
pub use table::CloudTable;

/// Totals since the start of a run. `Display` gives the tables for people.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// How long the engines have run.
    #[serde(rename = "elapsed_ns")]
    pub elapsed: Nanos,
    /// The packets from port A to port B.
    pub a_to_b: Traffic,
    /// The packets from port B to port A.
    pub b_to_a: Traffic,
    /// Each direction of each cloud that there has been.
    #[serde(default)]
    pub clouds: Vec<CloudStats>,
    /// Each microengine.
    #[serde(default)]
    pub engines: Vec<EngineStats>,
    /// Records that the log and the captures had no room for. The packets themselves went on.
    #[serde(default)]
    pub missed_records: MissedRecords,
    /// Whether the run kept to its settings.
    pub fidelity: Fidelity,
}

impl Stats {
    /// Reads `snapshot`, which was taken between ports of these names.
    pub fn new(snapshot: &Snapshot, ports: [&str; 2]) -> Self {
        let [a_to_b, b_to_a] =
            [0, 1].map(|at| Traffic::new(&snapshot.lanes[at], ports[at], ports[1 - at]));
        let [forth, back] = Direction::BOTH.map(|direction| {
            let reading = &snapshot.lanes[direction.index()].clouds;
            CloudStats::all(snapshot.cloud_names.iter().map(String::as_str), direction, reading)
        });
        let elapsed = snapshot.lanes[0].time.max(snapshot.lanes[1].time);
        let engine = |(number, &core): (usize, &Option<usize>)| {
            let lanes = snapshot.lanes.iter().skip(number).step_by(snapshot.cores.len());
            let busy = lanes.fold(Nanos::ZERO, |sum, lane| sum + lane.counters.busy);
            EngineStats { core, busy, load: share(busy.0, elapsed.0) }
        };
        let engines: Vec<_> = snapshot.cores.iter().enumerate().map(engine).collect();
        let load = engines.iter().map(|engine| engine.load).fold(0.0, f64::max);
        Self {
            elapsed,
            clouds: forth.into_iter().zip(back).flat_map(<[_; 2]>::from).collect(),
            engines,
            missed_records: MissedRecords::default(),
            fidelity: Fidelity::judge(
                [&a_to_b, &b_to_a],
                snapshot.lanes.each_ref().map(|lane| lane.audit.as_ref()),
                elapsed,
                load,
            ),
            a_to_b,
            b_to_a,
        }
    }

    /// The packets of one direction.
    pub fn traffic(&self, direction: Direction) -> &Traffic {
        [&self.a_to_b, &self.b_to_a][direction.index()]
    }
}

/// One direction, from port to port. In packets,
/// `received + duplicated + generated = sent + dropped + lost + in_flight`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    /// The port that receives.
    pub from: String,
    /// The port that sends.
    pub to: String,
    /// Taken from the port.
    pub received: Tally,
    /// Copies that the clouds made.
    pub duplicated: u64,
    /// Replies that hops made.
    pub generated: u64,
    /// Sent. The bytes include those of packets that the port took and then lost.
    pub sent: Tally,
    /// Dropped because the settings ask for it.
    pub dropped: Causes,
    /// Received and then lost by the emulator or the kernel.
    pub lost: Causes,
    /// Inside the clouds.
    pub in_flight: u64,
    /// Never received or made, through a fault of the emulator or the kernel.
    pub missed: Causes,
    /// How long after their time packets left.
    pub lateness: Lateness,
    /// Pauses of the engine, of over a millisecond, during which frames waited unseen at the port.
    pub stalls: Lateness,
    /// Frames of a `pcap:` source that were read from the file only after their time.
    pub read_late: u64,
    /// Offload frames that were cut into frames of wire size before they were received.
    pub segmented: u64,
    /// The packet pool's chunks for packets in flight.
    pub pool_chunks: u64,
    /// The chunks that are free now.
    pub pool_free: u64,
    #[serde(flatten)]
    extra: Extra,
}

impl Traffic {
    fn new(lane: &LaneSnapshot, from: &str, to: &str) -> Self {
        let LaneSnapshot { counters, rx, tx, .. } = lane;
        let over_clouds = |count: fn(&LinkCounters) -> u64| {
            lane.clouds.links.iter().map(|link| count(&link.counters)).sum::<u64>()
        };
        let unsent = losses(tx.iter()).map(|(_, count)| count).sum();
        let unmade = [
            (fault::POOL_FULL, over_clouds(|link| link.duplicate_overruns)),
            (fault::REPLY_OVERRUN, counters.reply_overruns),
            (fault::SHUTDOWN, counters.unread),
        ];
        let events = rx.iter().chain(tx.iter()).filter(|(counter, _)| counter.remedy.is_none());
        let mut events = Extra(events.map(|(counter, count)| (counter.name, count)).collect());
        Self {
            from: from.to_owned(),
            to: to.to_owned(),
            received: counters.received,
            duplicated: over_clouds(|link| link.duplicated),
            generated: counters.generated,
            sent: counters.transmitted.since(Tally { packets: unsent, bytes: 0 }),
            dropped: Causes::asked_for(&counters.dropped),
            lost: losses(tx.iter())
                .chain([(fault::SHUTDOWN, counters.dropped[DropCause::Shutdown])])
                .collect(),
            in_flight: lane.clouds.in_flight,
            missed: losses(rx.iter()).chain(unmade).collect(),
            lateness: Lateness::from(&counters.lateness),
            stalls: Lateness::from(&counters.stalls),
            read_late: events.take("read_late"),
            segmented: events.take("segmented"),
            pool_chunks: lane.pool_chunks as u64,
            pool_free: lane.pool_free.min(lane.pool_chunks) as u64,
            extra: events,
        }
    }

    /// What the ports met that is no loss, by name: `segmented`, `read_late` and the others of the manual.
    pub fn events(&self) -> Causes {
        let fields = [("segmented", self.segmented), ("read_late", self.read_late)];
        fields.into_iter().chain(self.extra.0.iter()).collect()
    }

    /// What was `lost` and `missed`, by cause. Cutting a run short is the user's choice, and does not count.
    #[doc(hidden)]
    pub fn unasked_loss(&self) -> impl Iterator<Item = (&str, u64)> {
        self.lost.iter().chain(self.missed.iter()).filter(|(cause, _)| *cause != fault::SHUTDOWN)
    }

    /// Whether the port has shown no sign of a frame.
    fn is_silent(&self) -> bool {
        self.received.packets + self.missed.total() == 0
    }

    /// Whether every packet is accounted for.
    pub fn adds_up(&self) -> bool {
        self.received.packets + self.duplicated + self.generated
            == self.sent.packets + self.dropped.total() + self.lost.total() + self.in_flight
    }
}

/// One microengine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct EngineStats {
    /// Its core, if it is pinned.
    pub core: Option<usize>,
    /// Time spent on packets.
    #[serde(rename = "busy_ns")]
    pub busy: Nanos,
    /// That time as a fraction of the whole run.
    pub load: f64,
}

impl EngineStats {
    /// From this `load` on, the verdict blames the traffic for late packets.
    pub const HIGH_LOAD: f64 = 0.5;
}

/// Records that an engine passed over rather than wait for their reader.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MissedRecords {
    /// Lines that the packet log lacks.
    pub log: u64,
    /// Packets that all captures together lack.
    pub capture: u64,
}

/// `part` as a fraction of `whole`; zero of nothing.
fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}
