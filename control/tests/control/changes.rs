//! Changes under traffic.

use npemu_control::ErrorKind;
use npemu_control::stats::Grade;
use serde_json::json;

use crate::bench::{Bench, FRAME_BYTES, frame};

#[test]
fn changes_of_delay_and_rate_lose_duplicate_and_reorder_nothing() {
    let bench = Bench::new(&["delay=5ms", "rate=50mbit", "queue=5000p"]);
    let mut client = bench.client();
    for change in 0..200 {
        (change * 10..change * 10 + 10).for_each(|number| bench.input.send(frame(number)).unwrap());
        let (delay, rate) =
            (format!("delay={}ms", change * 7 % 20), format!("rate={}mbit", 5 + change * 31 % 90));
        client.set(Some("wan"), &[delay, rate]).unwrap();
    }
    bench.expect(0..2000);
    assert_eq!(bench.until(|stats| stats.a_to_b.in_flight == 0).a_to_b.sent.packets, 2000);
}

#[test]
fn a_new_rate_keeps_the_queued_packets_and_lets_out_no_burst() {
    let bench = Bench::new(&["rate=8bit/s", "queue=100p"]);
    bench.send(0..50);
    let before = bench.until(|stats| stats.clouds[0].backlog.packets == 49).elapsed.0;
    bench.set(&["rate=8mbit"]).unwrap();
    // At 8 Mbit/s a byte takes a microsecond.
    for (ahead, sent) in (0..).zip(bench.expect(0..50)) {
        assert!(sent.at >= before + ahead * FRAME_BYTES as u64 * 1000, "packet {ahead} was early");
    }
}

#[test]
fn a_very_low_rate_does_not_block_the_next_change() {
    let bench = Bench::new(&["rate=1bit/s"]);
    bench.send(0..1);
    bench.set(&["rate=1gbit"]).unwrap();
    bench.expect([0]);
}

#[test]
fn loss_can_be_set_back_to_zero() {
    let bench = Bench::new(&["loss=100%"]);
    bench.send(0..100);
    bench.set(&["loss=0%"]).unwrap();
    bench.send(100..200);
    bench.expect(100..200);
}

#[test]
fn a_schedule_that_is_set_live_repeats_its_outage() {
    let bench = Bench::new(&["delay=0ms"]);
    bench.set(&["schedule=[{ at = \"10ms\", outage = \"10ms\" }]", "repeat=20ms"]).unwrap();
    let (mut outages, mut was_down, mut dropped) = (0, false, 0);
    for number in 0..10_000 {
        bench.send(number..number + 1);
        let before =
            std::mem::replace(&mut dropped, bench.until(|_| true).a_to_b.dropped.get("outage"));
        outages += u32::from(dropped > before && !was_down);
        was_down = dropped > before;
        if outages == 3 {
            return;
        }
    }
    panic!("only {outages} outages");
}

#[test]
fn one_bad_value_is_named_and_nothing_changes() {
    let bench = Bench::new(&["delay=1ms"]);
    let before = bench.client().show().unwrap();
    let error = bench.set(&["loss=100%", "rate=10mbps"]).unwrap_err();
    assert!(error.kind() == ErrorKind::Usage && error.to_string().contains("10mbps"), "{error}");
    assert_eq!(bench.client().show().unwrap(), before);
    bench.send(0..10);
    bench.expect(0..10);
}

#[test]
fn the_packets_of_a_removed_cloud_still_arrive() {
    let bench = Bench::new(&["rate=0bit/s", "queue=100p"]);
    bench.send(0..20);
    bench.client().remove("wan").unwrap();
    bench.expect(0..20);
    assert!(!bench.client().show().unwrap().contains("wan"));
}

#[test]
fn clouds_paths_rewrites_and_netem_arguments_change_live() {
    let bench = Bench::new(&["delay=0ms"]);
    bench.client().add("hole", &["netem=loss 100%"]).unwrap();
    bench.send(0..5);
    let paths = r#"path=[{ match = "udp", clouds = ["hole"] }, { clouds = ["wan"] }]"#;
    let rule = r#"wan.rewrite=[{ write = [{ layer = "eth", offset = 0, value = "c0ffee" }] }]"#;
    bench.set(&[paths, rule]).unwrap();
    bench.send(5..6);
    assert_eq!(bench.expect([5])[0].bytes[..3], [0xc0, 0xff, 0xee]);
    let stats = bench.client().stats().unwrap();
    assert_eq!((stats.clouds[2].name.as_str(), stats.clouds[2].dropped.get("loss")), ("hole", 5));
}

#[test]
fn a_change_that_outgrows_the_pool_is_refused_with_a_size_that_serves_it() {
    let bench = Bench::new(&["delay=1ms", "pool=8MB"]);
    assert_eq!(bench.set(&["delay=500us"]).unwrap().warnings, [""; 0]);
    assert!(bench.set(&["delay=10ms"]).unwrap().warnings[0].starts_with("small frames"));
    assert!(bench.set(&["pool=1GB"]).unwrap_err().to_string().contains("restart"));
    assert!(bench.set(&["pool=2MB"]).unwrap().warnings[0].contains("stays as it is"));
    let refusal = bench.set(&["b_to_a.delay=100ms"]).unwrap_err().to_string();
    assert!(!bench.client().show().unwrap().contains("100ms"));
    let pool = format!("pool={}", refusal.split("--pool ").nth(1).unwrap());
    Bench::new(&["delay=1ms", &pool]).set(&["b_to_a.delay=100ms"]).unwrap();
}

#[test]
fn a_pool_that_was_too_small_already_allows_changes_that_need_no_more() {
    let bench = Bench::new(&["delay=10s", "pool=1MB"]);
    bench.set(&["loss=1%", "delay=9s"]).unwrap();
    assert!(bench.set(&["delay=11s"]).is_err());
}

#[test]
fn overruns_of_the_pool_are_reported_apart_from_drops_and_spoil_the_verdict() {
    let bench = Bench::new(&["rate=0bit/s", "queue=5000p", "pool=1MB"]);
    bench.send(0..2000);
    let stats = bench.client().stats().unwrap();
    assert_eq!((stats.a_to_b.dropped.total(), stats.fidelity.grade), (0, Grade::Bad));
    assert_eq!(stats.a_to_b.missed.get("pool_full") + stats.a_to_b.in_flight, 2000);
    assert!(stats.fidelity.reason.contains("--pool"), "{stats}");
}

#[test]
fn apply_keeps_the_seed_and_takes_files_only_from_the_request() {
    let bench = Bench::new(&["seed=77"]);
    let trace = bench.folder.path().join("link.down");
    std::fs::write(&trace, "1\n2\n").unwrap();
    let config = format!("[[cloud]]\nrate = {{ trace = {trace:?} }}");
    let mut raw = bench.raw();
    let apply = json!({"version": 1, "command": "apply", "config": config});
    let set = json!({"version": 1, "command": "set", "settings": [format!("rate.trace={}", trace.display())]});
    for mut request in [set, apply] {
        let refusal = raw.ask(request.to_string());
        assert!(
            refusal["error"]["message"].as_str().unwrap().contains("not supplied"),
            "{refusal}"
        );
        request["files"] = json!({trace.to_str().unwrap(): "1\r\n2\r\n"});
        assert_eq!(raw.ask(request.to_string())["ok"], true);
    }
    bench.set(&["delay=1ms"]).unwrap();
    let shown = bench.client().show().unwrap();
    assert!(shown.contains("seed = 77") && shown.contains("link.down"), "{shown}");
}

#[test]
fn settings_that_would_fill_the_memory_are_refused_and_the_run_goes_on() {
    let bench = Bench::new(&["delay=1ms"]);
    let before = bench.client().show().unwrap();
    let cloud = "rate = '5mbit'\nqueue = { discipline = 'fq-codel', flows = 60000 }";
    let toml: String =
        (0..2000).map(|number| format!("[[cloud]]\nname = 'c{number}'\n{cloud}\n")).collect();
    let reply =
        bench.raw().ask(json!({"version": 1, "command": "apply", "config": toml}).to_string());
    assert!(reply.to_string().contains("more than 1GB of memory"), "{reply}");
    assert_eq!(bench.client().show().unwrap(), before);
    bench.send(0..10);
    bench.expect(0..10);
}

#[test]
fn an_outage_starts_now_outlasts_other_changes_and_leaves_the_settings_alone() {
    let bench = Bench::new(&["schedule=[{at=1ns,delay=1us}]"]);
    let before = bench.client().show().unwrap();
    bench.set(&["b_to_a.outage=1h"]).unwrap();
    bench.send(0..3);
    bench.expect(0..3);
    bench.set(&["outage=1h"]).unwrap();
    assert_eq!(bench.client().show().unwrap(), before);
    bench.set(&["duplicate=0%"]).unwrap();
    bench.send(3..8);
    bench.until(|stats| stats.a_to_b.dropped.get("outage") == 5);
    bench.set(&["wan.outage=off"]).unwrap();
    bench.send(8..9);
    bench.expect([8]);
    assert!(bench.set(&["outage=5"]).unwrap_err().to_string().contains("no unit"));
}

#[test]
fn an_outage_ends_by_itself_and_no_sooner() {
    let bench = Bench::new(&["delay=0ms"]);
    let start = std::time::Instant::now();
    bench.client().set(Some("wan"), &["outage=80ms"]).unwrap();
    for number in 0.. {
        bench.send(number..number + 1);
        if bench.until(|stats| stats.a_to_b.in_flight == 0).a_to_b.sent.packets > 0 {
            break;
        }
        assert!(start.elapsed().as_secs() < 60, "it did not end");
    }
    assert!(start.elapsed().as_millis() >= 80);
}

#[test]
fn a_change_that_steps_overrule_or_that_bunches_packets_is_warned_of_each_time() {
    let bench = Bench::new(&["rate=10mbit", "b_to_a.schedule=[{at=0,delay=5ms}]"]);
    // The second leaves a key that is in force in no direction, which is a warning of its own.
    for (edit, count) in [("delay=1ms", 1), ("b_to_a.delay=2ms", 2)] {
        let warnings = bench.set(&[edit]).unwrap().warnings;
        assert_eq!(warnings.len(), count, "{warnings:?}");
        assert!(warnings[count - 1].contains("steps set delay"), "{warnings:?}");
    }
    assert_eq!(bench.set(&["loss=1%", "a_to_b.delay=100ms"]).unwrap().warnings, [""; 0]);
    assert!(bench.set(&["a_to_b.delay=1ms"]).unwrap().warnings[0].contains("rate.at=exit"));
}
