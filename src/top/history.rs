//! The last minute of a run, as differences between readings.

use std::collections::VecDeque;

use npemu_control::stats::{CloudStats, Stats, Times};
use npemu_dataplane::Direction;
use npemu_dataplane::units::{BitRate, Nanos};

pub(crate) const SPAN: Nanos = Nanos::from_secs(60);
/// For this long the table keeps a cloud's last times, so that they do not blink between pings.
const RECENT: Nanos = Nanos::from_secs(2);

/// One direction of the whole emulator or of a cloud, during one interval.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Activity {
    pub(crate) rate: BitRate,
    pub(crate) backlog: u64,
    /// In a cloud, the mean queueing and the mean delay, if any packet had them.
    times: [Option<Nanos>; 2],
}

/// One interval. Pairs are by direction.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    pub(crate) time: Nanos,
    /// The whole emulator, and then each cloud.
    activity: Vec<[Activity; 2]>,
    /// The 99th percentile, if any packet left.
    pub(crate) lateness: [Option<Nanos>; 2],
    pub(crate) loads: Vec<f64>,
}

impl Sample {
    /// Row 0 is the whole emulator. A cloud that was added later carried nothing.
    pub(crate) fn activity(&self, row: usize) -> [Activity; 2] {
        self.activity.get(row).copied().unwrap_or_default()
    }

    fn between(old: &Stats, new: &Stats) -> Self {
        let span = new.elapsed - old.elapsed;
        let mut whole = Direction::BOTH.map(|way| {
            let sent = new.traffic(way).sent.since(old.traffic(way).sent);
            Activity { rate: BitRate::of(sent.bytes, span), ..Activity::default() }
        });
        let mut activity = vec![[Activity::default(); 2]; 1 + new.clouds.len() / 2];
        for (at, cloud) in new.clouds.iter().enumerate() {
            let before = old.clouds.get(at).map(|cloud| cloud.forwarded).unwrap_or_default();
            let (rate, backlog) =
                (BitRate::of(cloud.forwarded.since(before).bytes, span), cloud.backlog.packets);
            let mean = |of: fn(&CloudStats) -> Option<Times>| {
                of(cloud)?.mean_since(old.clouds.get(at).and_then(of))
            };
            let times = [mean(|cloud| cloud.queueing), mean(|cloud| cloud.delay)];
            activity[1 + at / 2][cloud.direction.index()] = Activity { rate, backlog, times };
            whole[cloud.direction.index()].backlog += backlog;
        }
        activity[0] = whole;
        let lateness = Direction::BOTH.map(|way| {
            let lateness = new.traffic(way).lateness.since(&old.traffic(way).lateness);
            (lateness.count() > 0).then_some(lateness.p99)
        });
        let busy = new.engines.iter().zip(&old.engines).map(|(new, old)| new.busy - old.busy);
        let loads = busy.map(|busy| (busy.0 as f64 / span.0.max(1) as f64).min(1.0)).collect();
        Self { time: new.elapsed, activity, lateness, loads }
    }
}

pub(crate) struct History {
    pub(crate) stats: Stats,
    pub(crate) samples: VecDeque<Sample>,
}

impl History {
    pub(crate) fn new(stats: Stats) -> Self {
        Self { stats, samples: VecDeque::new() }
    }

    pub(crate) fn add(&mut self, stats: Stats) {
        self.samples.push_back(Sample::between(&self.stats, &stats));
        self.samples.retain(|sample| stats.elapsed - sample.time <= SPAN);
        self.stats = stats;
    }

    /// The mean queueing and delay of a link, each in the last recent interval that had any.
    pub(crate) fn times(&self, row: usize, way: Direction) -> [Option<Nanos>; 2] {
        [0, 1].map(|which| {
            let newest_first = self.samples.iter().rev();
            newest_first
                .take_while(|sample| self.stats.elapsed - sample.time <= RECENT)
                .find_map(|sample| sample.activity(row)[way.index()].times[which])
        })
    }

    pub(crate) fn clouds(&self) -> usize {
        self.stats.clouds.len() / 2
    }
}
