//! PIE and DualPI2.

use super::*;

/// A gauge after each of the first updates, while a burst drains.
fn after_updates(name: &str, given: &str, wanted: &str, updates: u64) -> Vec<f64> {
    let mut link = link(name, given);
    burst(&mut link, &packet(Ecn::Ect0), Nanos::ZERO, 300);
    let read = |update| {
        link.advance(MS * 15 * update);
        gauge(&mut link, wanted)
    };
    (1..=updates).map(read).collect()
}

/// What becomes of traffic `gap` apart once `settled` packets have gone by.
fn steady(name: &str, given: &str, ecn: Ecn, gap_micros: u64, settled: u64) -> Vec<Outcome> {
    let mut link = link(name, given);
    send(&mut link, &packet(ecn), Nanos::ZERO, Nanos::from_micros(gap_micros), 2 * settled);
    link.finish().into_iter().filter(|outcome| outcome.number > settled).collect()
}

#[test]
fn pie_scales_each_step_by_the_probability_so_far() {
    // Update k sees 15k - 1 ms. The first step is (0.125 * -0.001 + 1.25 * 0.014) / 2048.
    let wanted = [
        8.48389e-6, 4.85229e-5, 2.23328e-4, 9.81140e-4, 1.79755e-3, 5.29755e-3, 9.03192e-3,
        0.0130007, 0.0298132, 0.0475632, 0.0662507, 0.0858757, 0.106438, 0.149438,
    ];
    for (found, wanted) in after_updates("pie", "", "probability", 14).into_iter().zip(wanted) {
        assert_near(found, wanted, 1e-5);
    }
    assert_near(after_updates("pie", "cap_step=true", "probability", 14)[13], 0.126438, 1e-5);
}

#[test]
fn an_idle_pie_forgets_two_percent_at_each_update() {
    // Without its other terms the probability only decays.
    let mut link = link("pie", "beta=0 alpha=1000 target=1us");
    burst(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, 100);
    let mut at = |time| {
        link.push(MS * time, AToB, &packet(Ecn::NotEct));
        gauge(&mut link, "probability")
    };
    // The other term is 1000 * -1 µs.
    let before = at(125);
    assert_near(at(140), (before - 0.001) * 0.98, 1e-9);
    assert_eq!(at(1_000_000_000), 0.0);
}

#[test]
fn pie_lets_a_burst_through_for_150_ms() {
    let mut link = link("pie", "alpha=1000");
    send(&mut link, &packet(Ecn::NotEct), Nanos::ZERO, MS / 4, 800);
    // Until the first update the delay is low, which keeps the allowance full.
    assert_eq!(
        link.finish().into_iter().find(is_dropped).map(|outcome| outcome.time),
        Some(MS * 150)
    );
}

#[test]
fn pie_holds_an_overload_at_its_target() {
    for given in ["", "derandomize=true"] {
        let outcomes = steady("pie", given, Ecn::NotEct, 900, 10_000);
        assert_near(mean_wait(&outcomes), 15.0, 0.1);
        assert_near(share_of(&outcomes, is_dropped), 0.1, 0.03);
    }
}

#[test]
fn pie_drops_ecn_capable_packets_above_its_limit() {
    let outcomes = steady("pie", "ecn=true", Ecn::Ect0, 600, 10_000);
    assert_eq!(share_of(&outcomes, is_marked), 0.0);
    assert_near(share_of(&outcomes, is_dropped), 0.4, 0.03);
}

#[test]
fn dualpi2_squares_one_base_probability_and_doubles_it() {
    // Update k sees 15k ms: p' grows by 0.15 (15k - 15) ms + 3 * 15 ms, to 0.045, 0.09225 and 0.14175.
    for (name, wanted) in [
        ("classic_probability", [0.002025, 0.00851006, 0.0200931]),
        ("coupled_probability", [0.09, 0.1845, 0.2835]),
    ] {
        let found = after_updates("dualpi2", "", name, 3);
        found.into_iter().zip(wanted).for_each(|(found, wanted)| assert_near(found, wanted, 1e-5));
    }
}

#[test]
fn dualpi2_marks_both_queues_at_the_coupled_rates() {
    // A standing Classic queue of 20 ms makes p' 0.2.
    let mut link = link("dualpi2", "alpha=0 beta=10");
    burst(&mut link, &packet(Ecn::Ect0), Nanos::ZERO, 20);
    let frames = [packet_of(1, 1000, Ecn::Ect0), packet_of(2, 1000, Ecn::Ect1)];
    (1..5000)
        .for_each(|at| link.push(MS * at - Nanos(1), AToB, &frames[usize::from(at % 10 == 7)]));
    let base = gauge(&mut link, "coupled_probability") / 2.0;
    let (classic, l4s): (Vec<_>, Vec<_>) = link.finish().into_iter().partition(|it| port(it) == 1);
    assert_near(base, 0.2, 0.11);
    assert_near(share_of(&classic, is_marked), (share_of(&l4s, is_marked) / 2.0).powi(2), 0.03);
    assert_near(share_of(&l4s, is_marked), 2.0 * base, 0.06);
    assert!(mean_wait(&l4s) < 0.1 && mean_wait(&classic) > 19.0);
}

#[test]
fn the_l4s_ramp_rises_from_800_to_1200_microseconds_and_spares_a_lone_packet() {
    let mut link = Offline::new(&settings("dualpi2", "", 80, 100)).unwrap();
    burst(&mut link, &packet(Ecn::Ect1), Nanos::ZERO, 15);
    // Packet 10 has waited 900 µs. The sum goes 0.25, 0.75, 1.5, and then gains 1 for each.
    let outcomes = link.finish();
    assert!(outcomes.iter().filter(|outcome| is_marked(outcome)).map(|it| it.number).eq(12..=14));
}

#[test]
fn classic_traffic_gets_a_sixteenth_of_a_contested_link() {
    let mut link = link("dualpi2", "alpha=0 beta=0");
    burst(&mut link, &packet_of(1, 1000, Ecn::NotEct), Nanos::ZERO, 400);
    burst(&mut link, &packet_of(2, 1000, Ecn::Ect1), Nanos::ZERO, 400);
    assert_eq!(share_of(&link.finish()[1..321], |outcome| port(outcome) == 1), 0.0625);
}

#[test]
fn dualpi2_holds_an_unresponsive_flood_in_either_queue_at_its_target() {
    for ecn in [Ecn::NotEct, Ecn::Ect0, Ecn::Ect1] {
        let outcomes = steady("dualpi2", "", ecn, 500, 10_000);
        assert_near(mean_wait(&outcomes), 15.0, 0.1);
        assert_near(share_of(&outcomes, is_dropped), 0.5, 0.02);
    }
}
