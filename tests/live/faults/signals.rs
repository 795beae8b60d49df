//! A run that is suspended or told to end accounts for every packet.

use std::thread::sleep;
use std::time::Duration;

use npemu_control::stats::Grade;
use rustix::process::Signal;

use super::on_both_back_ends;

#[test]
fn sigterm_lets_the_packets_in_flight_arrive() {
    on_both_back_ends(|scene| {
        let emulator = scene.run("--delay 700ms --rate 10mbit");
        scene.send(100);
        assert_eq!(scene.audit(&emulator.stop()).a_to_b.sent.packets, 100);
    });
}

#[test]
fn a_second_of_sigstop_loses_nothing_and_gets_a_bad_verdict() {
    on_both_back_ends(|scene| {
        let emulator = scene.run("");
        scene.assert_forwards();
        emulator.signal(Signal::STOP);
        sleep(Duration::from_millis(500));
        scene.blast(100);
        sleep(Duration::from_millis(500));
        emulator.signal(Signal::CONT);
        scene.send(0);
        let stats = scene.audit(&emulator.stop());
        assert_eq!((stats.a_to_b.sent.packets, stats.fidelity.grade), (110, Grade::Bad), "{stats}");
        assert!(stats.fidelity.reason.contains("stall"), "{stats}");
    });
}

#[test]
fn what_waits_at_the_port_when_a_suspended_run_is_told_to_end_is_counted() {
    on_both_back_ends(|scene| {
        let emulator = scene.run("");
        emulator.signal(Signal::STOP);
        scene.blast(20_000);
        emulator.signal(Signal::TERM);
        emulator.signal(Signal::CONT);
        let missed = scene.audit(&emulator.wait()).a_to_b.missed;
        assert!(missed.get("ring_full") > 0 && missed.get("unseen") == 0, "{missed:?}");
    });
}
