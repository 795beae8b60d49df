use super::*;

fn drop_times(outcomes: &[Outcome]) -> Vec<u64> {
    outcomes
        .iter()
        .filter(|outcome| is_dropped(outcome))
        .map(|outcome| outcome.time.0 / MS.0)
        .collect()
}

/// The wait reaches 5 ms at 5 ms. Then 100, 100/√1, 100/√2, ... ms pass, each rounded up to a packet's turn.
const FIRST_EPISODE: [u64; 6] = [105, 205, 276, 334, 384, 429];

#[test]
fn drops_come_an_interval_over_the_root_of_their_count_apart() {
    let mut link = link("codel", "");
    burst(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, 446);
    assert_eq!(drop_times(&link.finish()), FIRST_EPISODE);
}

#[test]
fn marks_come_when_drops_would() {
    let mut link = link("codel", "ecn=true");
    burst(&mut link, &packet(Ecn::Ect0), Nanos::ZERO, 446);
    let outcomes = link.finish();
    let marked = outcomes.iter().filter(|outcome| is_marked(outcome));
    assert!(marked.map(|outcome| outcome.time.0 / MS.0 - 1).eq(FIRST_EPISODE));
    assert_eq!(drop_times(&outcomes), [0; 0]);
}

#[test]
fn a_second_episode_resumes_the_rate_unless_sixteen_intervals_have_passed() {
    // The first episode added 5 to the count: 100/√5 = 44.7 ms, then 100/√6 = 40.8 ms.
    for (start, wanted) in [(1000, &[1105, 1150, 1191][..]), (2000, &[2105, 2205])] {
        let mut link = link("codel", "");
        burst(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, 446);
        burst(&mut link, &packet(Ecn::NotEct), MS * start, 220);
        assert_eq!(drop_times(&link.finish())[6..], *wanted);
    }
}

#[test]
fn a_backlog_of_one_packet_is_never_too_long() {
    let mut link = link("codel", "target=100us");
    burst(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, 2);
    send(&mut link, &packet(Ecn::NotEct), MS / 2, MS, 500);
    assert_eq!(drop_times(&link.finish()), [0; 0]);
}

#[test]
fn the_ce_threshold_marks_every_packet_that_waited_longer() {
    let mut link = link("codel", "ce_threshold=2ms");
    burst(&mut link, &packet(Ecn::Ect1), Nanos::ZERO, 5);
    assert!(link.finish().iter().map(is_marked).eq([false, false, false, true, true]));
}

#[test]
fn fq_codel_sends_a_sparse_flow_next() {
    let mut link = link("fq-codel", "");
    burst(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, 50);
    link.push(Nanos::from_micros(10_500), AToB, &packet_of(2, 100, Ecn::NotEct));
    let sparse = link.finish().into_iter().find(|outcome| port(outcome) == 2).unwrap();
    assert_eq!(sparse.time, Nanos::from_micros(11_100));
}

#[test]
fn fq_codel_shares_bytes_and_not_packets() {
    let mut link = link("fq-codel", "quantum=1000");
    burst(&mut link, &packet_of(1, 1000, Ecn::NotEct), Nanos::ZERO, 4);
    burst(&mut link, &packet_of(2, 250, Ecn::NotEct), Nanos::ZERO, 12);
    let order: String = link.finish().iter().map(|outcome| port(outcome).to_string()).collect();
    assert_eq!(order, "1222212222122221");
}

#[test]
fn fq_codel_does_not_let_a_flow_that_keeps_emptying_starve_the_rest() {
    let mut link = link("fq-codel", "target=1s");
    burst(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, 100);
    send(&mut link, &packet_of(2, 1000, Ecn::NotEct), MS / 2, MS, 100);
    assert_near(share_of(&link.finish()[..100], |outcome| port(outcome) == 1), 0.5, 0.05);
}

#[test]
fn a_full_fq_codel_drops_the_front_half_of_its_longest_queue() {
    let mut link = Offline::new(&settings("fq-codel", "", 8, 10)).unwrap();
    burst(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, 9);
    burst(&mut link, &packet_of(2, 1000, Ecn::NotEct), Nanos::ZERO, 3);
    let outcomes = link.finish();
    let dropped = outcomes.iter().filter(|outcome| outcome.dropped == Some(DropCause::QueueFull));
    assert!(dropped.map(|outcome| outcome.number).eq(2..=5));
}

#[test]
fn fq_codel_spreads_flows_over_its_queues_as_chance_would() {
    for ends in [["10.0.0.1", "10.0.0.2:9"], ["[fd00::1]", "[fd00::2]:9"]] {
        let mut link = link("fq-codel", "");
        (0..1024).for_each(|port| {
            link.push(Nanos::ZERO, AToB, &udp(&format!("{}:{port}", ends[0]), ends[1], 9, 99))
        });
        // 1024 (1 - 1/e) = 647, with a standard deviation of 10.
        assert_near(gauge(&mut link, "new_flows"), 647.0, 0.06);
    }
}
