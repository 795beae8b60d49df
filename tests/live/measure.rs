//! `npemu measure`, against devices whose effect on each frame is known.

use serde_json::Value;

use crate::rig::{Place, Rig};

/// The command, from A to B.
fn measure(rig: &Rig, args: &str) -> String {
    let [a, b] = [Place::A, Place::B].map(|place| rig.namespace(place));
    format!("$NPEMU measure {a}/eth0 {b}/eth0 {args}")
}

fn json(rig: &Rig, args: &str) -> Value {
    rig.sh(Place::Mid, &measure(rig, &format!("--json {args}"))).parse().unwrap()
}

#[test]
fn it_counts_exactly_what_a_cloud_loses_copies_and_reorders() {
    let Some(rig) = Rig::up(&[]) else { return };
    let clouds = r#"
        version = 1
        [[cloud]]
        name = "wan"
        delay = "20ms"
        loss = { packets = [3, 17, 40] }
        duplicate = { packets = [100, 200] }
        reorder = { packets = [50], max_hold = "10s" }
        [[path]]
        match = "udp and port 5001"
        clouds = ["wan"]
    "#;
    std::fs::write(rig.path("c.toml"), clouds).unwrap();
    let emulator = rig.emulator("packet:porta packet:portb -c c.toml");
    let result =
        json(&rig, "--count 300 --size 64 --rate 2mbit --delay 20ms --wait 2s --plot p.svg");
    emulator.stop();
    let trial = &result["trials"][0];
    let counts = ["sent", "received", "lost", "duplicates", "reordered", "wrong_length"];
    assert_eq!(counts.map(|key| trial[key].as_u64().unwrap()), [300, 297, 3, 2, 1, 0]);
    let svg = std::fs::read_to_string(rig.path("p.svg")).unwrap();
    assert!(svg.contains("3 of 300 lost") && svg.contains("minus 20ms"), "{svg}");
}

#[test]
fn a_search_over_a_bridge_finds_no_loss() {
    let Some(rig) = Rig::up(&[]) else { return };
    let bridge = "ip link add joined up type bridge; ip link set porta master joined";
    rig.sh(Place::Mid, &format!("{bridge}; ip link set portb master joined"));
    // A new port forwards only once the kernel has seen its carrier.
    let probe = measure(&rig, "--count 1 --wait 100ms");
    rig.sh(Place::Mid, &format!("for try in $(seq 100); do {probe} && break; done"));
    let result = json(&rig, "--search --size 64,1518 --rate 1mbit --duration 200ms --plot p.svg");
    for found in [0, 1].map(|index| &result["throughput"][index]) {
        assert_ne!(found["limited_by"], "loss");
        // A trial during which the machine stalled is repeated, and the fastest counts.
        let trials = found["trials"].as_array().unwrap().iter();
        let fastest = trials.filter_map(|trial| trial["sent_bits_per_second"].as_u64()).max();
        assert_eq!(found["bits_per_second"].as_u64(), fastest);
    }
    assert!(std::fs::read_to_string(rig.path("p.svg")).unwrap().contains("frame size"));
}

#[test]
fn what_cannot_be_measured_is_named() {
    let Some(rig) = Rig::up(&[]) else { return };
    for (command, status, cause) in [
        (measure(&rig, "--count 5 --wait 10ms"), 1, "no frame sent on"),
        (measure(&rig, "--size 1519"), 2, "need an MTU of 1501"),
        (measure(&rig, "--rate 0bit"), 2, "above zero"),
        (measure(&rig, "--rate 100gbit --size 64"), 2, "shorter or slower"),
        (measure(&rig, "--plot p.png"), 2, "in .svg"),
        ("$NPEMU measure porta portc".into(), 2, "no interface portc"),
        ("$NPEMU measure porta nowhere/eth0".into(), 2, "no network namespace nowhere"),
        ("$NPEMU measure lo portb".into(), 2, "does not carry Ethernet"),
    ] {
        let ended = rig.spawn(Place::Mid, &command).wait();
        assert!(ended.status.code() == Some(status) && ended.stderr.contains(cause), "{ended:?}");
    }
}
