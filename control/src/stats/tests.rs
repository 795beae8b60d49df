use npemu_microengine::Histogram;
use npemu_nic_io::PortAudit;

use super::*;

const MICRO: Nanos = Nanos::from_micros(1);
const MILLI: Nanos = Nanos::from_millis(1);

/// Ten seconds in which so many packets left so late, and whatever else `change` says.
fn run(sent: &[(u64, Nanos)], change: impl FnOnce(&mut LaneSnapshot)) -> Stats {
    let mut snapshot = Snapshot::default();
    snapshot.cores = vec![None];
    let lane = &mut snapshot.lanes[0];
    lane.time = Nanos::from_secs(10);
    for late in sent.iter().flat_map(|&(count, late)| (0..count).map(move |_| late)) {
        lane.counters.received.add(100);
        lane.counters.transmitted.add(100);
        lane.counters.lateness.record(late);
    }
    change(lane);
    Stats::new(&snapshot, ["a", "b"])
}

#[track_caller]
fn assert_verdict(stats: &Stats, grade: Grade, words: &[&str]) {
    let line = stats.fidelity.to_string();
    assert_eq!(stats.fidelity.grade, grade, "{line}");
    assert!(words.iter().all(|word| line.contains(word)) && !line.contains('\n'), "{line}");
}

#[test]
fn loss_that_was_asked_for_and_a_shutdown_leave_the_verdict_good() {
    let stats = run(&[(1000, MICRO)], |lane| {
        lane.counters.received.packets += 507;
        lane.counters.dropped[DropCause::Loss] = 500;
        lane.counters.dropped[DropCause::Shutdown] = 7;
    });
    assert_verdict(&stats, Grade::Good, &["1us"]);
    assert_eq!((stats.a_to_b.dropped.total(), stats.a_to_b.lost.total()), (500, 7));
    assert!(stats.a_to_b.adds_up());
}

#[test]
fn a_hiccup_is_fair_and_an_overload_is_bad() {
    assert_verdict(
        &run(&[(9900, MICRO), (100, MILLI * 8)], |_| {}),
        Grade::Fair,
        &["100 of 10000", "8ms"],
    );
    assert_verdict(
        &run(&[(9, MICRO), (1, MILLI * 8)], |_| {}),
        Grade::Fair,
        &["1 of 10 packets left more than 1ms late"],
    );
    assert_verdict(
        &run(&[(9000, MICRO), (1000, MILLI * 8)], |_| {}),
        Grade::Bad,
        &["10% of packets"],
    );
    assert_verdict(&run(&[(1000, MICRO * 300)], |_| {}), Grade::Bad, &["100%", "100us"]);
    assert_verdict(&run(&[(9999, MICRO), (1, MILLI * 900)], |_| {}), Grade::Bad, &["900ms"]);
}

#[test]
fn only_a_busy_engine_asks_for_less_traffic() {
    let (late, punctual) = ([(1000, MILLI * 8)], [(1000, MICRO)]);
    for (sent, ring_full, pool_full) in [(late, 0, 0), (punctual, 50, 0), (late, 0, 50)] {
        for (seconds, advice) in [(1, "load was only 10%"), (9, "send less")] {
            let stats = run(&sent, |lane| {
                (lane.rx.ring_full, lane.rx.pool_overruns) = (ring_full, pool_full);
                lane.counters.busy = Nanos::from_secs(seconds);
            });
            assert_verdict(&stats, Grade::Bad, &[advice]);
            assert_eq!(stats.fidelity.reason.contains("send less"), seconds == 9);
        }
    }
}

#[test]
fn unasked_loss_is_graded_by_its_share_and_names_its_remedy() {
    let sent = [(10_000, MICRO)];
    assert_verdict(
        &run(&sent, |lane| lane.rx.ring_full = 1),
        Grade::Fair,
        &["1 of 10001", "ring_full"],
    );
    assert_verdict(&run(&sent, |lane| lane.rx.pool_overruns = 50), Grade::Bad, &["--pool"]);
    let too_big = run(&sent, |lane| lane.tx.too_big = 50);
    assert_verdict(&too_big, Grade::Bad, &["MTU"]);
    assert!(too_big.a_to_b.adds_up() && too_big.a_to_b.sent.packets == 9950);
}

#[test]
fn stalls_count_even_though_no_packet_left_late() {
    let stalled = |count, time| {
        run(&[(1000, MICRO)], |lane| (0..count).for_each(|_| lane.counters.stalls.record(time)))
    };
    assert_verdict(&stalled(3, MILLI * 5), Grade::Fair, &["3 stalls", "5ms"]);
    assert_verdict(&stalled(500, MILLI * 5), Grade::Bad, &["500 stalls"]);
    assert_verdict(&stalled(1, MILLI * 1000), Grade::Bad, &["1s"]);
}

#[test]
fn the_lateness_of_an_interval_leaves_out_what_came_before() {
    let mut histogram = Histogram::default();
    [10, 10, 1_000_000].map(Nanos).into_iter().for_each(|time| histogram.record(time));
    let before = Lateness::from(&histogram);
    [5, 20, 20, 1_000_001].map(Nanos).into_iter().for_each(|time| histogram.record(time));
    let added = Lateness::from(&histogram).since(&before);
    assert_eq!(added.histogram, [(Nanos(5), 1), (Nanos(20), 2), (Nanos(1_000_001), 1)]);
    assert_eq!((added.median, added.total), (Nanos(20), Nanos(1_000_046)));
}

#[test]
fn every_counter_is_in_the_json_the_metrics_and_the_manual() {
    let mut snapshot = Snapshot::default();
    snapshot.cloud_names.push("wan".into());
    snapshot.lanes.iter_mut().for_each(|lane| lane.clouds.links.push(Default::default()));
    let (stats, manual) =
        (Stats::new(&snapshot, ["a", "b"]), include_str!("../../../docs/control.md"));
    let (json, page) =
        (serde_json::to_string(&stats).unwrap(), crate::metrics::text::render(&stats));
    let ports = counts::port_counters().map(|counter| (counter.name, counter.help));
    let drops = DropCause::ALL.iter().map(|cause| (cause.name(), cause.help()));
    let events = LinkCounters::EVENTS.iter().map(|event| (event.name, event.help));
    for (name, help) in ports.chain(drops).chain(events) {
        let quoted = format!("\"{name}\"");
        assert!(json.contains(&quoted) && page.contains(&quoted), "{name}");
        let row = format!("| `{name}` | {help} |");
        assert!(manual.contains(&row), "docs/control.md lacks the row\n| {row}");
    }
}

#[test]
fn a_counter_without_a_field_is_shown_and_crosses_the_control_socket() {
    let stats = run(&[], |lane| (lane.rx.checksums_finished, lane.rx.segmented) = (7, 3));
    let mut json = serde_json::to_value(&stats).unwrap();
    assert_eq!(
        (&json["a_to_b"]["checksums_finished"], &json["a_to_b"]["segmented"]),
        (&7.into(), &3.into())
    );
    json["a_to_b"]["from_a_later_version"] = "no count".into();
    assert_eq!(serde_json::from_value::<Stats>(json).unwrap(), stats);
    let table = stats.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(table.contains("checksums_finished 7 0 segmented 3 0"), "{table}");
}

#[test]
fn what_an_older_instance_leaves_out_is_zero() {
    let json = r#"{"elapsed_ns": 5, "a_to_b": {"generated": 2, "lateness": {}}, "b_to_a": {},
        "clouds": [{"name": "wan", "direction": "b_to_a"}], "fidelity": {"grade": "bad", "reason": ""}}"#;
    let stats: Stats = serde_json::from_str(json).unwrap();
    assert_eq!(stats.a_to_b, Traffic { generated: 2, ..Traffic::default() });
    assert_eq!((stats.clouds[0].direction, stats.clouds[0].marked), (Direction::BToA, 0));
}

fn nic(change: impl FnOnce(&mut PortAudit)) -> Option<PortAudit> {
    let mut audit = PortAudit::default();
    audit.is_nic = true;
    change(&mut audit);
    Some(audit)
}

#[test]
fn what_the_interfaces_lost_is_named_and_spoils_the_verdict() {
    let sent = [(1000, MICRO)];
    assert_verdict(
        &run(&sent, |lane| lane.rx.unseen = 500),
        Grade::Bad,
        &["500 of 1500", "unseen", "--xdp-mode copy"],
    );
    assert_verdict(
        &run(&sent, |lane| lane.rx.nic_overruns = 1),
        Grade::Fair,
        &["nic_overrun", "ethtool -G"],
    );
    assert_verdict(
        &run(&sent, |lane| lane.rx.starved = 1),
        Grade::Fair,
        &["of a ran out of buffers"],
    );
    let unsent = run(&sent, |lane| lane.tx.unsent = 40);
    assert_verdict(&unsent, Grade::Bad, &["unsent"]);
    assert!(unsent.a_to_b.adds_up() && unsent.a_to_b.sent.packets == 960);
    let changed = nic(|audit| audit.fault = Some(("a was bridged".into(), "undo that".into())));
    assert_verdict(
        &run(&sent, |lane| lane.audit = changed),
        Grade::Bad,
        &["a was bridged; undo that"],
    );
}

#[test]
fn a_nic_that_received_nothing_or_cannot_be_checked_is_no_plain_good() {
    assert_verdict(
        &run(&[], |lane| lane.audit = nic(|_| {})),
        Grade::Fair,
        &["a received nothing", "cables"],
    );
    let veth = Some(PortAudit::default());
    assert_verdict(&run(&[], |lane| lane.audit = veth), Grade::Good, &["a received nothing"]);
    let blind = nic(|audit| audit.blind_spot = Some("a cannot count".into()));
    assert_verdict(
        &run(&[(9, MICRO)], |lane| lane.audit = blind),
        Grade::Good,
        &["late; a cannot count"],
    );
}

#[test]
fn each_alarm_is_raised_once() {
    let (mut alarms, mut snapshot) = (Alarms::default(), Snapshot::default());
    (snapshot.lanes[1].audit, snapshot.lanes[0].counters.unread) = (nic(|_| {}), 3);
    assert_eq!(alarms.fresh(&snapshot, ["a", "b"]), [""; 0]);
    (snapshot.lanes[0].tx.link_down, snapshot.lanes[1].time) = (5, Nanos::from_secs(10));
    let lines = alarms.fresh(&snapshot, ["a", "b"]);
    assert_eq!(lines[0], "frames for b were lost (link_down, 5 so far); check the ports' links");
    assert!(lines.len() == 2 && lines[1].starts_with("b has received nothing in 10s"), "{lines:?}");
    (snapshot.lanes[0].tx.link_down, snapshot.lanes[0].rx.starved) = (9, 1);
    let lines = alarms.fresh(&snapshot, ["a", "b"]);
    assert!(lines.len() == 1 && lines[0].contains("a ran out of buffers"), "{lines:?}");
}
