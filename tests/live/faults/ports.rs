//! Ports that flap, vanish, come late, run dry or have many queues.

use std::net::UdpSocket;

use npemu_control::stats::Grade;

use super::{last_stats, on_both_back_ends, settings};
use crate::rig::{Place, Rig, wait_for};

#[test]
fn traffic_resumes_after_a_link_flaps_and_what_was_lost_is_counted() {
    on_both_back_ends(|scene| {
        let emulator = scene.run("");
        scene.assert_forwards();
        for (place, link) in [(Place::Mid, "portb"), (Place::B, "eth0")] {
            scene.rig.sh(place, &format!("ip link set {link} down"));
            scene.send(20);
            scene.rig.sh(place, &format!("ip link set {link} up"));
            let before = scene.arrived();
            wait_for("the link to come back", || {
                scene.send(1);
                scene.arrived() > before
            });
        }
        scene.rig.sh(Place::Mid, "ip link set porta down; ip link set porta up");
        wait_for("the carrier", || {
            scene.rig.sh(Place::A, "ip link show eth0").contains("state UP")
        });
        scene.pin_neighbour();
        scene.assert_forwards();
        let stats = scene.audit(&emulator.stop());
        assert!(stats.a_to_b.lost.total() > 0 && stats.fidelity.grade == Grade::Bad, "{stats}");
    });
}

#[test]
fn a_vanished_interface_ends_the_run_with_its_name_and_the_other_is_put_back() {
    on_both_back_ends(|scene| {
        let before = settings(&scene.rig, "porta");
        let emulator = scene.run("--rate 0bit/s");
        scene.send(5);
        scene.rig.sh(Place::Mid, "ip link del portb");
        let ended = emulator.wait();
        assert!(
            ended.status.code() == Some(1) && ended.stderr.contains("portb has vanished"),
            "{ended:?}"
        );
        assert_eq!(last_stats(&ended).a_to_b.lost.total(), 5);
        assert_eq!(settings(&scene.rig, "porta"), before);
    });
}

#[test]
fn frames_on_a_queue_that_came_later_are_counted_as_unseen_and_warned_of() {
    let Some(rig) = Rig::up(&["ethtool"]) else { return };
    let peer = rig.namespace(Place::A);
    let queues = "numrxqueues 4 numtxqueues 4";
    rig.sh(Place::Mid, &format!(
        "ip link del porta; ip link add porta up {queues} type veth peer name eth0 {queues} netns {peer}; ethtool -L porta rx 1"
    ));
    rig.sh(
        Place::A,
        "ethtool -L eth0 tx 1; ip addr add 10.77.0.1/24 dev eth0; ip link set eth0 up",
    );
    rig.silence_hosts();
    let mut emulator = rig.emulator("xdp:porta xdp:portb --json --idle sleep --pool 8MB");
    rig.sh(Place::Mid, "ethtool -L porta rx 4");
    rig.sh(Place::A, "ethtool -L eth0 tx 4");
    let _receiver = rig.inside(Place::B, || UdpSocket::bind("0.0.0.0:9").unwrap());
    rig.inside(Place::A, || {
        (0..200).for_each(|_| {
            _ = UdpSocket::bind("0.0.0.0:0").unwrap().send_to(&[0; 9], "10.77.0.2:9").unwrap()
        })
    });
    emulator.wait_for_text("warning: frames from porta were missed (unseen");
    let stats = last_stats(&emulator.stop());
    assert_eq!(stats.a_to_b.received.packets + stats.a_to_b.missed.get("unseen"), 200, "{stats}");
    assert!(
        stats.fidelity.to_string().starts_with("fidelity bad: only 1 of the 4 receive queues"),
        "{stats}"
    );
}

#[test]
fn all_of_64_queues_are_read() {
    let Some(rig) = Rig::up(&["ethtool"]) else { return };
    let (peer, queues) = (rig.namespace(Place::A), "numrxqueues 64 numtxqueues 64 mtu 9000");
    rig.sh(Place::Mid, &format!(
        "ip link del porta; ip link add porta up {queues} type veth peer name eth0 {queues} netns {peer}; ip link set portb mtu 9000"
    ));
    rig.sh(Place::A, "ip addr add 10.77.0.1/24 dev eth0; ip link set eth0 up");
    rig.sh(Place::B, "ip link set eth0 mtu 9000");
    rig.silence_hosts();
    let emulator = rig.emulator("xdp:porta xdp:portb --json --idle sleep --pool 8MB");
    crate::guest::traffic::echo_flows_of_all_sizes(&rig, 9000);
    let ended = emulator.stop();
    assert!(
        ended.stderr.contains("64 queues") && last_stats(&ended).a_to_b.missed.total() == 0,
        "{ended:?}"
    );
}

#[test]
fn a_capture_played_into_a_live_port_ends_the_run_once_it_has_drained() {
    let Some(rig) = Rig::up(&["ping"]) else { return };
    rig.silence_hosts();
    let recorder = rig.emulator("packet:porta pcap:in.pcap --idle sleep --pool 8MB");
    rig.sh(Place::A, "ping -c 5 -i 0.01 -W 0.1 10.77.0.2 || true");
    recorder.stop();
    for port in ["xdp:portb", "packet:portb"] {
        let before = rig.arrived();
        let ended = rig
            .spawn(
                Place::Mid,
                &format!(
                    "$NPEMU run pcap:in.pcap {port} --delay 50ms --json --idle sleep --pool 8MB"
                ),
            )
            .wait();
        assert_eq!((last_stats(&ended).a_to_b.sent.packets, rig.arrived() - before), (5, 5));
    }
}

#[test]
fn a_port_that_appears_late_is_waited_for_and_one_that_does_not_gives_status_1() {
    let Some(rig) = Rig::up(&[]) else { return };
    let run = "$NPEMU run packet:porta packet:late --idle sleep --pool 8MB --wait-for-ports";
    let ended = rig.spawn(Place::Mid, &format!("{run} 100ms")).wait();
    assert!(
        ended.status.code() == Some(1) && ended.stderr.contains("no interface late"),
        "{ended:?}"
    );
    let mut emulator = rig.spawn(Place::Mid, &format!("{run} 60s"));
    emulator.wait_for_text("waiting for late");
    rig.sh(Place::Mid, "ip link add late type veth peer name other");
    emulator.wait_for_text("\nready");
    assert!(emulator.stop().stderr.contains("late has no carrier"));
}
