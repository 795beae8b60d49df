//! The samples of a run in bounded memory. When they outgrow it, neighbours are merged.

use std::ops::Range;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Reading};
use npemu_lab::Series;
use npemu_lab::report::{LinkSample, LinkSampler, Row, link_name};
use npemu_microengine::{FlowKey, Picks};

use super::flows::{self, Flows, ranked};

const MAX_SAMPLES: usize = 20_000;
const MAX_BYTES: usize = 32 << 20;
const MAX_CHANGES: usize = 1000;
/// The flows that get a column.
const NAMED_FLOWS: usize = 7;

/// One direction now.
pub(crate) struct Lane<'a> {
    pub(crate) direction: Direction,
    pub(crate) now: Nanos,
    pub(crate) reading: &'a Reading,
    /// Since the last sample.
    pub(crate) picks: &'a Picks,
    /// Since the start.
    pub(crate) sent_bytes: u64,
    /// A replay has none.
    pub(crate) faults: Option<Faults>,
}

/// What the emulator itself did wrong.
#[derive(Clone, Copy)]
pub(crate) struct Faults {
    /// The worst since the last sample, as is `stall`.
    pub(crate) late: Nanos,
    pub(crate) stall: Nanos,
    /// Packets lost unasked since the start.
    pub(crate) lost: u64,
}

struct LaneSample {
    direction: Direction,
    /// The directions are read one after the other, so each has its own.
    time: Range<Nanos>,
    links: Vec<LinkSample>,
    flows: Flows,
    faults: Option<Faults>,
}

impl LaneSample {
    fn absorb(&mut self, next: Self) {
        self.time.end = next.time.end;
        let mut links = next.links.into_iter();
        self.links.iter_mut().zip(links.by_ref()).for_each(|(own, next)| own.absorb(next));
        self.links.extend(links);
        self.flows.absorb(next.flows);
        self.faults = self.faults.zip(next.faults).map(|(own, next)| Faults {
            late: own.late.max(next.late),
            stall: own.stall.max(next.stall),
            lost: next.lost,
        });
    }

    fn write(&self, row: &mut Row<'_>, clouds: &[String], flows: &[NamedFlow]) {
        let direction = self.direction.name();
        row.cover(self.time.clone());
        for (cloud, sample) in clouds.iter().zip(&self.links) {
            // Or a cloud called `wan.b_to_a` would share its columns with `wan`.
            let link = match cloud.contains('.') {
                true => format!("{cloud}.{direction}"),
                false => link_name(cloud, self.direction),
            };
            sample.write_counts(row, &link, None);
            sample.write_details(row, &link, false);
        }
        row.rate(format_args!("{direction}.sent"), 8.0 * self.flows.bytes as f64);
        if let Some(Faults { late, stall, lost }) = self.faults {
            row.number(format_args!("{direction}.late"), late.as_secs_f64());
            row.number(format_args!("{direction}.stall"), stall.as_secs_f64());
            row.count(format_args!("{direction}.lost"), lost);
        }
        let mut others = self.flows.bytes;
        for flow in flows.iter().filter(|flow| flow.direction == self.direction) {
            let bytes = self.flows.bytes_of(&flow.key);
            others -= bytes.unwrap_or(0);
            row.rate(format_args!("{}", flow.name), bytes.map_or(f64::NAN, |it| 8.0 * it as f64));
        }
        row.rate(format_args!("{direction}.other_flows"), 8.0 * others as f64);
    }
}

struct Sample(Vec<LaneSample>);

impl Sample {
    fn time(&self) -> &Range<Nanos> {
        &self.0[0].time
    }

    fn absorb(&mut self, next: Self) {
        self.0.iter_mut().zip(next.0).for_each(|(own, next)| own.absorb(next));
    }

    fn bytes(&self) -> usize {
        let of_lane = |lane: &LaneSample| {
            let links: usize = lane.links.iter().map(LinkSample::bytes).sum();
            size_of::<LaneSample>() + links + size_of_val(&lane.flows.largest[..])
        };
        self.0.iter().map(of_lane).sum()
    }
}

/// What a direction had counted at the last sample.
#[derive(Default)]
struct Before {
    time: Nanos,
    sent_bytes: u64,
    links: Vec<LinkSampler>,
}

/// One of the largest flows of a run.
pub(super) struct NamedFlow {
    key: FlowKey,
    pub(super) direction: Direction,
    /// Also that of its column.
    pub(super) name: String,
    pub(super) bytes: u64,
}

pub(crate) struct Recording {
    /// The step that was asked for.
    pub(super) sample: Nanos,
    /// What merging has made of it.
    pub(super) width: Nanos,
    samples: Vec<Sample>,
    bytes: usize,
    before: [Before; 2],
    clouds: Vec<String>,
    changes: Vec<(Nanos, String)>,
    pub(super) changes_left_out: usize,
    /// Whether every packet was looked at, and every flow kept.
    pub(super) is_exact: bool,
}

impl Recording {
    pub(super) fn new(sample: Nanos) -> Self {
        Self {
            sample,
            width: sample,
            samples: Vec::new(),
            bytes: 0,
            before: Default::default(),
            clouds: Vec::new(),
            changes: Vec::new(),
            changes_left_out: 0,
            is_exact: true,
        }
    }

    /// The step of its samples by now.
    pub(crate) fn width(&self) -> Nanos {
        self.width
    }

    pub(super) fn longest(&self) -> Nanos {
        self.samples.iter().map(|it| it.time().end - it.time().start).max().unwrap_or_default()
    }

    pub(super) fn add_change(&mut self, time: Nanos, what: String) {
        match self.changes.len() < MAX_CHANGES {
            true => self.changes.push((time, what)),
            false => self.changes_left_out += 1,
        }
    }

    /// Adds a sample of the same directions as ever. `clouds` names every cloud that there has been.
    pub(crate) fn add(&mut self, clouds: &[String], lanes: &[Lane<'_>]) {
        self.clouds.extend_from_slice(&clouds[self.clouds.len()..]);
        let sample = Sample(lanes.iter().map(|lane| self.since_last(lane)).collect());
        self.push(sample);
        while self.samples.len() > MAX_SAMPLES || self.bytes > MAX_BYTES && self.samples.len() > 1 {
            (self.width, self.bytes) = (self.width + self.width, 0);
            std::mem::take(&mut self.samples).into_iter().for_each(|sample| self.push(sample));
        }
    }

    fn since_last(&mut self, lane: &Lane<'_>) -> LaneSample {
        let Lane { direction, now, reading, picks, sent_bytes, faults } = *lane;
        let before = &mut self.before[direction.index()];
        before.links.resize_with(reading.links.len(), LinkSampler::default);
        for (link, waited, packets) in picks.waits() {
            before.links[link.index()].waited(waited, packets);
        }
        let states = before.links.iter_mut().zip(&reading.links).zip(&reading.histories);
        let mut links: Vec<_> =
            states.map(|((link, state), history)| link.take(state, *history)).collect();
        for gauge in &reading.gauges {
            links[gauge.link.index()].add_gauge(gauge.source, gauge.name, gauge.value);
        }
        let flows =
            Flows::new(sent_bytes - std::mem::replace(&mut before.sent_bytes, sent_bytes), picks);
        self.is_exact &= picks.is_exact();
        let time = std::mem::replace(&mut before.time, now)..now;
        LaneSample { direction, time, links, flows, faults }
    }

    /// A sample joins the last if both fit in one. One that is too short to give a steady rate gets more room.
    fn push(&mut self, next: Sample) {
        let (Range { start, end }, half) = (next.time().clone(), Nanos(self.sample.0 / 2));
        match self.samples.last_mut() {
            Some(last)
                if end - last.time().start
                    <= self.width + half * (1 + u64::from(end - start < half)) =>
            {
                self.bytes -= last.bytes();
                last.absorb(next);
                self.bytes += last.bytes();
            }
            _ => {
                self.bytes += next.bytes();
                self.samples.push(next);
            }
        }
    }

    /// Its time series, and the flows that have a column in it.
    pub(super) fn finish(&mut self) -> (Series, Vec<NamedFlow>) {
        let lanes = || self.samples.iter().flat_map(|sample| &sample.0);
        self.is_exact &= !lanes().any(|lane| lane.flows.is_cut);
        let parts = lanes().flat_map(|lane| {
            lane.flows.largest.iter().map(|&(key, bytes)| ((lane.direction.index(), key), bytes))
        });
        let mut flows: Vec<NamedFlow> = Vec::new();
        for ((side, key), bytes) in ranked(parts).into_iter().take(NAMED_FLOWS) {
            let (direction, mut name) = (Direction::BOTH[side], flows::name(&key));
            if flows.iter().any(|other| other.name == name) {
                name += &format!(" {}", direction.name());
            }
            flows.push(NamedFlow { key, direction, name, bytes });
        }
        let mut series = Series::default();
        for sample in &self.samples {
            let row = &mut series.row(sample.time().clone());
            sample.0.iter().for_each(|lane| lane.write(row, &self.clouds, &flows));
        }
        self.changes.drain(..).for_each(|(time, what)| series.add_change(time, what));
        (series, flows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Records `samples` of 100 ms, with 1,000 bytes in each and one late packet in all.
    fn record(samples: u64, clouds: usize) -> Recording {
        let (step, picks, mut reading) =
            (Nanos::from_millis(100), Picks::default(), Reading::default());
        reading.links.resize(clouds, Default::default());
        reading.histories.resize(clouds, Default::default());
        let names: Vec<_> = (0..clouds).map(|number| format!("c{number}")).collect();
        let mut recording = Recording::new(step);
        for number in 1..=samples {
            let late = if number == 77 { Nanos::from_millis(5) } else { Nanos(1) };
            let faults = Some(Faults { late, stall: Nanos::ZERO, lost: 0 });
            let (direction, now, sent_bytes) = (Direction::AToB, step * number, 1000 * number);
            recording.add(
                &names,
                &[Lane { direction, now, reading: &reading, picks: &picks, sent_bytes, faults }],
            );
            assert!(recording.samples.len() <= MAX_SAMPLES && recording.bytes <= MAX_BYTES);
        }
        recording
    }

    #[test]
    fn a_run_of_a_day_is_merged_and_keeps_its_rates_and_its_worst_moment() {
        let mut recording = record(864_000, 0);
        assert_eq!(recording.width, Nanos::from_millis(6400));
        let series = recording.finish().0;
        let column = |name| series.numbers(name).unwrap();
        assert_eq!((column("time").len(), column("time")[13_499]), (13_500, 86_400.0));
        assert!(column("a_to_b.sent").iter().all(|rate| *rate == 80_000.0));
        assert_eq!(column("a_to_b.late")[..3], [1e-9, 0.005, 1e-9]);
    }

    #[test]
    fn many_clouds_are_merged_sooner() {
        let recording = record(400, 1000);
        assert!(recording.width > recording.sample);
        assert_eq!(recording.bytes, recording.samples.iter().map(Sample::bytes).sum::<usize>());
    }
}
