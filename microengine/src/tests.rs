use std::num::NonZeroU32;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use npemu_dataplane::settings::*;
use npemu_dataplane::units::{BitRate, ByteSize, Nanos, Probability};
use npemu_dataplane::{Aqm, Direction, DropCause, Offline, Params, Planner, Schemes, Seed};
use npemu_nic_io::memory::{Generator, Sink, inlet, outlet};
use npemu_nic_io::{FrameHandle, FramePool, Lane, NextArrival, PortError, Receiver, Transmitter};

use crate::waker::Waker;
use crate::worker::{Request, Rings, Worker};
use crate::*;

fn udp() -> Vec<u8> {
    let mut frame = Vec::new();
    let builder =
        etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
    builder.udp(5000, 5001).write(&mut frame, &[0; 18]).unwrap();
    frame
}

fn settings(edit: impl FnOnce(&mut Conditions)) -> Settings {
    let mut conditions = Conditions::default();
    edit(&mut conditions);
    Settings::new(Seed(1), vec![Cloud::new("wan", conditions.into())])
}

fn quiet_lane() -> Lane {
    Lane::new(Generator::new(&[]).limited(0), Sink::new(), FramePool::new(16).unwrap())
}

fn sleeping() -> EngineOptions {
    EngineOptions { idle: Idle::Sleep, ..EngineOptions::default() }
}

fn run_out(mut engines: Engines) -> Snapshot {
    for _ in 0..60_000 {
        if engines.is_spent() {
            let snapshot = engines.abandon().unwrap();
            engines.finish().unwrap();
            return snapshot;
        }
        sleep(Duration::from_millis(1));
    }
    panic!("the engines never ran out of work");
}

#[test]
fn no_frame_leaves_early_or_out_of_order_while_the_delay_changes() {
    let source = Generator::new(&udp()).paced(50_000).limited(5000).editing(|bytes, stamp| {
        bytes[42..50].copy_from_slice(&stamp.index.to_be_bytes());
        bytes[50..58].copy_from_slice(&stamp.now.to_be_bytes());
    });
    let (sink, sent) = outlet();
    let lanes = [Lane::new(source, sink, FramePool::new(8192).unwrap()), quiet_lane()];
    let delayed = |millis| settings(|now| now.delay = Nanos::from_millis(millis));
    let mut engines = Engines::start(lanes, &delayed(20), &sleeping()).unwrap();
    for change in 0..50 {
        engines.apply(&delayed(5 + change % 4 * 5)).unwrap();
        sleep(Duration::from_millis(1));
    }
    let snapshot = run_out(engines);
    let sent: Vec<_> = sent.try_iter().collect();
    assert_eq!((sent.len(), snapshot.lanes[0].counters.lateness.count()), (5000, 5000));
    for (index, frame) in sent.iter().enumerate() {
        let word = |at: usize| u64::from_be_bytes(frame.bytes[at..at + 8].try_into().unwrap());
        assert_eq!(word(42), index as u64);
        assert!(frame.at >= word(50) + 5_000_000);
    }
    assert_eq!(snapshot.lanes[0].pool_free, 8192);
}

#[test]
fn a_burst_comes_out_as_its_packets_would_one_by_one() {
    let mut settings = settings(|now| {
        now.rate = Some(
            Shaper::TokenBucket { rate: BitRate::from_mbit(1), burst: ByteSize(1600), peak: None }
                .into(),
        );
        now.loss = Some(Trigger::Every(NonZeroU32::new(7).unwrap()).into());
        now.rewrite = Some([Rule::new(&[], &[Write::bytes(Layer::Udp, 12, &[7; 8], None)])].into());
    });
    settings.paths = vec![Path::new(Some("udp[8] < 200".parse().unwrap()), vec![0])];
    let numbered = |index: u8| [&udp()[..42], &[index], &udp()[43..]].concat();
    let mut one_by_one = Offline::new(&settings).unwrap();
    let ((feed, source), (sink, sent)) = (inlet(), outlet());
    for index in 0..=255 {
        one_by_one.push(Nanos::ZERO, Direction::AToB, &numbered(index));
        feed.send(numbered(index)).unwrap();
    }
    drop(feed);
    let lanes = [Lane::new(source, sink, FramePool::new(256).unwrap()), quiet_lane()];
    let lane = &run_out(Engines::start(lanes, &settings, &sleeping()).unwrap()).lanes[0];
    let expected = one_by_one.finish().into_iter().filter(|it| it.dropped.is_none());
    assert!(sent.try_iter().map(|frame| frame.bytes).eq(expected.map(|it| it.bytes)));
    assert_eq!(lane.clouds.links[0].counters, one_by_one.read(Direction::AToB).links[0].counters);
}

#[test]
fn an_exhausted_pool_is_counted_apart_from_loss_and_leaks_nothing() {
    let source = Generator::new(&udp()).paced(1_000_000_000).limited(1000);
    let lanes = [Lane::new(source, Sink::new(), FramePool::new(100).unwrap()), quiet_lane()];
    let settings = settings(|now| now.delay = Nanos::from_millis(200));
    let lane = &run_out(Engines::start(lanes, &settings, &sleeping()).unwrap()).lanes[0];
    assert!(lane.rx.pool_overruns > 0);
    assert_eq!(lane.counters.transmitted.packets + lane.rx.pool_overruns, 1000);
    assert_eq!((lane.counters.dropped.total(), lane.pool_free), (0, 100));
}

const NAP: Duration = Duration::from_secs(1);

/// Stalls for a [`NAP`] just after it has found nothing, and has one frame `after` that.
struct Dozing {
    after: Duration,
    calls: u32,
    due: NextArrival,
}

impl Receiver for Dozing {
    fn receive(
        &mut self,
        frames: &mut FramePool,
        out: &mut [FrameHandle],
        now: u64,
    ) -> Result<usize, PortError> {
        self.calls += 1;
        if self.calls == 2 {
            let began = Instant::now();
            sleep(NAP);
            // With no wait, the frame came during the nap.
            let waited =
                if self.after.is_zero() { self.after } else { began.elapsed() + self.after };
            self.due = NextArrival::At(now + waited.as_nanos() as u64);
        } else if self.calls > 2 && matches!(self.due, NextArrival::At(due) if now >= due) {
            (out[0], self.due) = (frames.create(&udp(), 0).unwrap(), NextArrival::Ended);
            return Ok(1);
        }
        Ok(0)
    }

    fn outlook(&self) -> NextArrival {
        self.due
    }
}

#[test]
fn a_stall_counts_if_a_frame_came_during_it_and_not_if_one_came_in_the_sleep_after() {
    for (after, counted) in [(Duration::ZERO, true), (Duration::from_millis(90), false)] {
        let source = Dozing { after, calls: 0, due: NextArrival::At(0) };
        let lanes = [Lane::new(source, Sink::new(), FramePool::new(16).unwrap()), quiet_lane()];
        let engines = Engines::start(lanes, &settings(|_| {}), &sleeping()).unwrap();
        let longest = Duration::from(run_out(engines).lanes[0].counters.stalls.longest());
        assert_eq!(longest >= NAP, counted, "{longest:?}");
    }
}

#[test]
fn what_a_stalled_link_holds_at_the_end_is_dropped_as_shutdown() {
    let lanes = [
        Lane::new(Generator::new(&udp()).limited(7), Sink::new(), FramePool::new(16).unwrap()),
        quiet_lane(),
    ];
    let settings = settings(|now| now.rate = Some(BitRate(0).into()));
    let lane = &run_out(Engines::start(lanes, &settings, &sleeping()).unwrap()).lanes[0];
    assert_eq!((lane.counters.dropped[DropCause::Shutdown], lane.pool_free), (7, 16));
}

#[test]
fn a_hops_reply_crosses_to_the_other_engine() {
    let ((feed, source), (sink, back)) = (inlet(), outlet());
    let mut expiring = udp();
    expiring[22] = 1;
    feed.send(expiring).unwrap();
    drop(feed);
    let lanes = [
        Lane::new(source, Sink::new(), FramePool::new(16).unwrap()),
        Lane::new(Generator::new(&[]).limited(0), sink, FramePool::new(16).unwrap()),
    ];
    let settings =
        settings(|now| now.hop.insert(Hop::default()).ipv4 = Some([10, 0, 0, 254].into()));
    let cores = EngineOptions::allowed_cores().into_iter().take(2).collect();
    let engines = Engines::start(lanes, &settings, &EngineOptions { cores, ..sleeping() }).unwrap();
    let reply = back.recv_timeout(Duration::from_secs(60)).unwrap().bytes;
    assert_eq!((&reply[26..30], reply[34]), (&[10, 0, 0, 254][..], 11));
    assert_eq!(run_out(engines).lanes[1].counters.generated, 1);
}

#[test]
fn an_allowance_counts_as_time_already_spent() {
    let rings = [0, 1].map(|_| Arc::new(Rings::new(Arc::new(Waker::new().unwrap()))));
    let (sink, sent) = outlet();
    let lane = Lane::new(Generator::new(&udp()).limited(1), sink, FramePool::new(16).unwrap());
    let mut worker = Worker::new(lane, Direction::AToB, Arc::clone(&rings[0]), &rings[1]);
    let [mut change, _] = Planner::default().plan(&settings(|now| now.delay = MAX_DELAY)).unwrap();
    worker.prepare(&mut change, None, Default::default());
    let (clock, mut now) = (Clock::start(), Nanos::ZERO);
    worker.turn(&clock, &mut now);
    // The frame was stamped when the port was last watched.
    let due = worker.watched + Nanos::from_millis(10);
    worker.allowance = MAX_DELAY - Nanos::from_millis(10);
    assert_eq!(worker.next_deadline(), due);
    while now < due {
        worker.turn(&clock, &mut now);
    }
    worker.turn(&clock, &mut now);
    assert!(sent.try_recv().expect("it is sent in the first turn after its time").at >= due.0);
}

#[test]
fn a_core_that_is_not_there_is_refused() {
    for cores in [vec![1023], vec![usize::MAX], vec![0, 0], vec![0, 1, 2]] {
        assert!(EngineOptions { cores, ..sleeping() }.check().unwrap_err().is_usage());
    }
}

/// Every stage, hook and discipline, with a schedule and a second path.
fn everything(aqm: Option<&str>, millis: u64) -> Settings {
    let often = || Trigger::chance(Probability::new(0.05).unwrap());
    let mut settings = settings(|now| {
        now.delay = Nanos::from_millis(millis);
        now.jitter.insert(Jitter::new(Distribution::Normal, Nanos::from_millis(1))).keep_order =
            false;
        now.rate = Some(BitRate::from_mbit(20 * millis).into());
        (now.loss, now.duplicate, now.reorder) =
            (Some(often().into()), Some(often()), Some(often().into()));
        now.corrupt =
            Some(BitErrors::PerPacket(Trigger::Every(NonZeroU32::new(7).unwrap())).into());
        now.slot = Some(SlotSpacing::Between(Nanos(100), Nanos(900)).into());
        now.hop.insert(Hop::default()).ipv4 = Some([10, 0, 0, 254].into());
        now.rewrite = Some(
            [Rule::new(&[], &[Write::live(Layer::Udp, 8, Quantity::Available, &[0xff; 4])])].into(),
        );
    });
    let link = &mut settings.clouds[0].a_to_b;
    let mut step = Step::new(Nanos::from_millis(5), link.conditions.clone());
    (step.ramp, step.conditions.delay) = (Nanos::from_millis(4), Nanos::ZERO);
    link.schedule = Schedule::new(vec![step], Some(Nanos::from_millis(8))).map(Arc::new);
    link.aqm = aqm.map(|name| Aqm::configure(name, Params::default()).unwrap());
    let schemes = Schemes::default();
    link.feedback =
        schemes.names().map(|name| schemes.configure(name, Params::default()).unwrap()).collect();
    settings.clouds.push(Cloud::new(&format!("next{millis}"), LinkSettings::default()));
    settings.paths = vec![Path::new(Some("udp port 5001".parse().unwrap()), vec![0, 1])];
    settings
}

#[test]
fn the_fast_path_allocates_and_frees_nothing_even_during_changes() {
    let rings = [0, 1].map(|_| Arc::new(Rings::new(Arc::new(Waker::new().unwrap()))));
    let source = Generator::new(&udp()).editing(|bytes, stamp| bytes[22] = stamp.index as u8);
    let lane = Lane::new(source, Sink::new(), FramePool::new(4096).unwrap());
    let mut worker = Worker::new(lane, Direction::AToB, Arc::clone(&rings[0]), &rings[1]);
    let (clock, mut now, mut planner) = (Clock::start(), Nanos::ZERO, Planner::default());
    let mut ask = |request, turns| {
        assert!(rings[0].requests.push(request).is_ok());
        let heap = allocation_counter::measure(|| {
            (0..turns).for_each(|_| _ = worker.turn(&clock, &mut now))
        });
        assert_eq!((heap.count_total, heap.count_current), (0, 0));
        rings[0].answers.pop().unwrap()
    };
    let read = |planner: &Planner| {
        let empty = LaneSnapshot { clouds: planner.reading(), ..LaneSnapshot::default() };
        Request::Read(Box::new(empty), Some(Box::new(crate::Picks::new(64))))
    };
    let [change, _] = planner.plan(&everything(None, 1)).unwrap();
    ask(Request::Apply(Box::new(change)), 1);
    ask(read(&planner), 1);
    for (round, aqm) in Aqm::names().map(Some).chain([None]).enumerate() {
        let [change, _] = planner.plan(&everything(aqm, 1 + round as u64)).unwrap();
        ask(Request::Apply(Box::new(change)), 30);
    }
    let Request::Read(lane, Some(picks)) = ask(read(&planner), 1) else { panic!("wrong answer") };
    assert!(picks.sent().count() > 0 && picks.waits().count() > 0);
    let wan = lane.clouds.links[0].counters;
    assert!(
        lane.counters.transmitted.packets > 0
            && wan.duplicated > 0
            && wan.dropped[DropCause::TtlExpired] > 0
    );
}

/// Takes eight frames and then neither sends them nor takes more, as a driver that hangs does.
#[derive(Default)]
struct Hung(usize);

impl Transmitter for Hung {
    fn room(&mut self, _: &mut FramePool) -> Result<usize, PortError> {
        Ok(8 - self.0)
    }

    fn transmit(
        &mut self,
        _: &mut FramePool,
        burst: &[FrameHandle],
        _: u64,
    ) -> Result<(), PortError> {
        self.0 += burst.len();
        Ok(())
    }

    fn pending(&self) -> usize {
        self.0
    }
}

#[test]
fn a_port_that_hangs_does_not_hold_up_the_end_and_its_frames_are_counted() {
    let lane = Lane::new(
        Generator::new(&udp()).limited(100),
        Hung::default(),
        FramePool::new(128).unwrap(),
    );
    let snapshot =
        run_out(Engines::start([lane, quiet_lane()], &settings(|_| {}), &sleeping()).unwrap());
    let lane = &snapshot.lanes[0];
    assert_eq!((lane.counters.transmitted.packets, lane.tx.unsent, lane.pool_free), (100, 92, 120));
}
