//! The processor, the disk or the pool runs out.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use npemu_control::stats::Grade;
use rustix::process::Signal;

use super::on_both_back_ends;
use crate::rig::Place;

#[test]
fn twice_the_traffic_that_it_can_carry_is_counted_and_gets_a_bad_verdict() {
    on_both_back_ends(|scene| {
        // So many clouds make the engine slower than the sender.
        let clouds = if cfg!(debug_assertions) { 100 } else { 1000 };
        let cloud = |number| format!("[[cloud]]\nname = \"c{number}\"\ndelay = \"1us\"\n");
        fs::write(scene.rig.path("slow.toml"), (0..clouds).map(cloud).collect::<String>()).unwrap();
        let emulator = scene.run("-c slow.toml");
        scene.send(200);
        let mut client = scene.client();
        let mut cost = Duration::from(client.stats().unwrap().engines[0].busy / 200);
        while client.stats().unwrap().a_to_b.missed.total() < scene.offered.get() / 20 {
            assert!(scene.offered.get() < 2_000_000, "the engine kept up");
            let began = Instant::now();
            for batch in 1..=20 {
                scene.blast(100);
                sleep((cost * 100 * batch / 2).saturating_sub(began.elapsed()));
            }
            // A stall may have inflated the estimate, so the rate rises until the engine falls behind.
            cost = cost * 3 / 4;
        }
        scene.send(0);
        scene.assert_forwards();
        let stats = scene.audit(&emulator.stop());
        assert_eq!(
            (stats.fidelity.grade, stats.a_to_b.dropped.total()),
            (Grade::Bad, 0),
            "{stats}"
        );
        assert!(stats.fidelity.reason.contains("send less"), "{stats}");
    });
}

#[test]
fn a_full_disk_ends_a_log_or_a_capture_and_not_the_traffic() {
    on_both_back_ends(|scene| {
        fs::create_dir(scene.rig.path("disk")).unwrap();
        // Each command has mounts of its own.
        let on_a_small_disk = |command: &str| {
            let script =
                format!("sh -ec 'mount -t tmpfs -o size=4k none disk; exec $NPEMU {command}'");
            scene.rig.spawn(Place::Mid, &script)
        };
        let mut emulator =
            on_a_small_disk(&format!("run {}", scene.arguments("--pool 64MB --log disk/log.csv")));
        emulator.wait_for_text("\nready");
        let mut capture = on_a_small_disk("ctl --control socket capture -o disk/seen.pcapng");
        capture.wait_for_text("capturing");
        scene.send(200);
        let capture = capture.wait();
        assert!(
            capture.status.code() == Some(1) && capture.stderr.contains("seen.pcapng"),
            "{capture:?}"
        );
        emulator.wait_for_text("the log has failed");
        scene.assert_forwards();
        emulator.signal(Signal::TERM);
        let ended = emulator.wait();
        let last = ended.stderr.lines().last().unwrap();
        assert!(
            ended.status.code() == Some(1) && last.contains("log.csv") && last.contains("space"),
            "{ended:?}"
        );
        let stats = scene.audit(&ended);
        assert!(stats.a_to_b.sent.packets == 210 && stats.missed_records.log >= 10, "{stats}");
    });
}

#[test]
fn an_exhausted_pool_is_warned_of_counted_and_recovered_from() {
    on_both_back_ends(|scene| {
        let mut emulator =
            scene.rig.emulator(&scene.arguments("--pool 1MB --rate 1bit/s --queue 100000p"));
        emulator.wait_for_text("overrun the packet pool");
        let mut client = scene.client();
        while client.stats().unwrap().a_to_b.missed.total() == 0 {
            scene.send(200);
        }
        scene.send(200);
        scene.rig.sh(Place::Mid, "$NPEMU ctl --control socket set rate=off");
        scene.assert_forwards();
        let stats = scene.audit(&emulator.stop());
        assert_eq!(stats.a_to_b.missed.total(), stats.a_to_b.missed.get("pool_full"), "{stats}");
        assert!(
            stats.fidelity.grade == Grade::Bad && stats.fidelity.reason.contains("--pool"),
            "{stats}"
        );
    });
}
