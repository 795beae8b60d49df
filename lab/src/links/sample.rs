//! What one link did during one sample, and its columns in a time series.

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Drops, LinkCounters, LinkHistory, LinkState, Tally};

use super::waits::Waits;
use crate::series::Row;

/// A schedule that takes more steps than this is a timeline, which the plots show without marks.
pub(super) const MARKED_STEPS: u64 = 12;

/// The name of a link in results, formulas and time series.
pub fn link_name(cloud: &str, direction: Direction) -> String {
    match direction {
        Direction::AToB => cloud.to_owned(),
        back => format!("{cloud}.{}", back.name()),
    }
}

/// Turns the totals of one link into samples.
#[derive(Clone, Debug, Default)]
pub struct LinkSampler {
    counters: LinkCounters,
    history: LinkHistory,
    waits: Waits,
}

impl LinkSampler {
    /// Counts so many packets that waited this long in the queue.
    #[inline]
    pub fn waited(&mut self, time: Nanos, packets: u64) {
        self.waits.add(time, packets);
    }

    /// What the link has done since the last call.
    pub fn take(&mut self, state: &LinkState, history: LinkHistory) -> LinkSample {
        let (now, then) = (&state.counters, std::mem::replace(&mut self.counters, state.counters));
        let before = std::mem::replace(&mut self.history, history);
        LinkSample {
            served: now.served.since(then.served),
            forwarded_bytes: now.forwarded.since(then.forwarded).bytes,
            offered_bytes: now.offered.since(then.offered).bytes,
            capacity_bits: match history.unknown != before.unknown {
                true => f64::NAN,
                false => history.capacity_bits - before.capacity_bits,
            },
            queueing: (now.queueing.total - then.queueing.total) as f64 / 1e9,
            delayed: now.delayed() - then.delayed(),
            delay: (now.delay.total - then.delay.total) as f64 / 1e9,
            waits: std::mem::take(&mut self.waits),
            steps: Steps {
                count: history.steps - before.steps,
                known: Vec::from_iter(
                    (history.steps > before.steps)
                        .then_some((history.last_step, history.went_down)),
                ),
            },
            backlog: state.backlog.packets,
            dropped: now.dropped,
            marked: now.marked,
            gauges: Vec::new(),
        }
    }
}

/// Sums over a stretch of time, and the state at its end.
#[derive(Clone, Debug)]
pub struct LinkSample {
    served: Tally,
    offered_bytes: u64,
    forwarded_bytes: u64,
    /// NaN if for some of the time it had no rate, or none that is known.
    capacity_bits: f64,
    /// In seconds over all packets served, as `delay` is over those `delayed`.
    queueing: f64,
    delayed: u64,
    delay: f64,
    waits: Waits,
    steps: Steps,
    backlog: u64,
    dropped: Drops,
    marked: u64,
    gauges: Vec<(&'static str, &'static str, f64)>,
}

/// What the plots need to know of a link beside its columns.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outline {
    pub(super) bytes: u64,
    pub(super) forwarded_bytes: u64,
    pub(super) capacity_bits: f64,
    pub(super) dropped: Drops,
    /// After the warm-up.
    pub(super) waits: Waits,
    pub(super) steps: Steps,
    /// The source and name of each.
    pub(super) gauges: Vec<(&'static str, &'static str)>,
}

/// The steps that a schedule took.
#[derive(Clone, Debug, Default)]
pub(super) struct Steps {
    pub(super) count: u64,
    /// While they are few, the last of each sample: when it was, and whether the link went down or came back.
    pub(super) known: Vec<(Nanos, Option<bool>)>,
}

impl Steps {
    fn add(&mut self, more: &Self) {
        self.count = self.count.saturating_add(more.count);
        self.known.extend(&more.known);
        if self.count > MARKED_STEPS {
            self.known.clear();
        }
    }
}

impl LinkSample {
    /// Notes a gauge of a hook or a queue discipline.
    pub fn add_gauge(&mut self, source: &'static str, name: &'static str, value: f64) {
        self.gauges.push((source, name, value));
    }

    /// Makes one sample of this and the one that follows it.
    pub fn absorb(&mut self, next: Self) {
        self.served += next.served;
        self.offered_bytes += next.offered_bytes;
        self.forwarded_bytes += next.forwarded_bytes;
        self.capacity_bits += next.capacity_bits;
        self.queueing += next.queueing;
        self.delayed += next.delayed;
        self.delay += next.delay;
        self.waits.merge(&next.waits);
        self.steps.add(&next.steps);
        (self.backlog, self.dropped, self.marked) = (next.backlog, next.dropped, next.marked);
        self.gauges = next.gauges;
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let gauge = size_of::<(&str, &str, f64)>();
        size_of::<Self>() + self.waits.heap_bytes() + self.gauges.capacity() * gauge
    }

    /// Writes the columns that come first. `peak` is the most packets that it queued, if that is known.
    pub fn write_counts(&self, row: &mut Row<'_>, link: &str, peak: Option<u64>) {
        row.rate(format_args!("{link}.rate"), 8.0 * self.served.bytes as f64);
        row.rate(format_args!("{link}.offered"), 8.0 * self.offered_bytes as f64);
        row.number(format_args!("{link}.queue"), self.backlog as f64);
        peak.inspect(|peak| row.number(format_args!("{link}.peak"), *peak as f64));
        row.number(format_args!("{link}.dropped"), self.dropped.total() as f64);
        for (source, name, value) in &self.gauges {
            row.number(format_args!("{link}.{source}.{name}"), *value);
        }
    }

    /// Writes the other columns. A sample `in_warmup` does not count towards the percentiles of the whole run.
    pub fn write_details(&self, row: &mut Row<'_>, link: &str, in_warmup: bool) {
        let mean = |total: f64, packets: u64| (1e9 * total / packets as f64).round() / 1e9;
        row.rate(format_args!("{link}.capacity"), self.capacity_bits);
        row.rate(format_args!("{link}.forwarded"), 8.0 * self.forwarded_bytes as f64);
        row.number(format_args!("{link}.queueing"), mean(self.queueing, self.served.packets));
        for (name, share) in [("median", 0.5), ("p99", 0.99), ("worst", 1.0)] {
            row.number(format_args!("{link}.queueing_{name}"), self.waits.quantile(share));
        }
        row.number(format_args!("{link}.delay"), mean(self.delay, self.delayed));
        row.count(format_args!("{link}.marked"), self.marked);
        for (cause, count) in self.dropped.iter() {
            row.count(format_args!("{link}.dropped.{}", cause.name()), count);
        }

        let outline = row.outline(link);
        outline.bytes += self.served.bytes;
        outline.forwarded_bytes += self.forwarded_bytes;
        outline.capacity_bits += self.capacity_bits;
        outline.dropped = self.dropped;
        if !in_warmup {
            outline.waits.merge(&self.waits);
        }
        outline.steps.add(&self.steps);
        for &(source, name, _) in &self.gauges {
            if !outline.gauges.contains(&(source, name)) {
                outline.gauges.push((source, name));
            }
        }
    }
}
