//! After `kill -9`, the next run puts back the settings that were left changed.

use std::fs;

use rustix::process::Signal;

use super::{on_both_back_ends, settings};
use crate::rig::{Place, Process, Rig};

fn kill(emulator: Process) {
    emulator.signal(Signal::KILL);
    emulator.wait();
}

#[test]
fn a_killed_run_can_be_started_again_at_once_and_the_next_puts_its_settings_back() {
    on_both_back_ends(|scene| {
        for _ in 0..2 {
            kill(scene.run(""));
            let left = settings(&scene.rig, "porta");
            assert!(left.contains("promiscuity 0\n") && !left.contains("\nxdp"), "{left}");
            assert!(left.contains("generic-receive-offload: off"), "{left}");
        }
        let emulator = scene.run("");
        scene.assert_forwards();
        let ended = emulator.stop();
        assert!(ended.stderr.contains("put back at exit: rx-gro was on"), "{ended:?}");
        assert_eq!(scene.audit(&ended).a_to_b.sent.packets, 10);
    });
}

#[test]
fn a_link_and_a_peer_that_a_killed_run_changed_are_put_back_by_another_back_end() {
    let Some(rig) = Rig::up(&["ethtool"]) else { return };
    rig.sh(Place::Mid, "ip link set porta down; ethtool -K porta gro on");
    let before = settings(&rig, "porta");
    kill(rig.emulator("porta portb --xdp-mode generic --idle sleep --pool 8MB"));
    assert!(settings(&rig, "porta").contains("tx-udp-segmentation: off"));
    rig.sh(Place::Mid, "$NPEMU run packet:porta packet:portb --duration 0s --pool 8MB");
    assert_eq!(settings(&rig, "porta"), before);
}

#[test]
fn a_new_interface_inherits_nothing_from_a_killed_run_on_its_namesake() {
    let Some(rig) = Rig::up(&["ethtool"]) else { return };
    let make = "ip link add again index 77 type veth peer name other";
    let ports = "packet:again packet:portb --idle sleep --pool 8MB";
    rig.sh(Place::Mid, &format!("{make}; ethtool -K again gro on"));
    kill(rig.emulator(ports));
    rig.sh(Place::Mid, &format!("ip link del again; {make}; ip link set again up"));
    let before = settings(&rig, "again");
    rig.emulator(ports).stop();
    assert_eq!(settings(&rig, "again"), before);
}

#[test]
fn the_settings_of_a_run_that_lives_are_left_to_it() {
    let Some(rig) = Rig::up(&["ethtool"]) else { return };
    let ports = "packet:porta tap:tap$$ --idle sleep --pool 8MB";
    rig.sh(Place::Mid, "ethtool -K porta gro on");
    let before = settings(&rig, "porta");
    let first = rig.emulator(ports);
    let during = settings(&rig, "porta");
    rig.emulator(ports).stop();
    assert_eq!(settings(&rig, "porta"), during);
    // One that starts before the first is quite dead still cleans up after it.
    let last = rig.emulator(ports);
    kill(first);
    last.stop();
    assert_eq!(settings(&rig, "porta"), before);
}

#[test]
fn settings_are_put_back_after_a_kill_without_root_and_with_a_read_only_run_directory() {
    let Some(rig) = Rig::up(&["ethtool", "unshare"]) else { return };
    let script = r#"mount -t tmpfs -o ro none /run
        ip link add one type veth peer name two; ethtool -K one gro on
        state() { ip link show one | sed "s,qdisc [a-z]*,,"; ethtool -k one | grep receive-offload; }
        run="$NPEMU run packet:one tap:three --idle sleep --pool 8MB --control socket"
        before=$(state)
        $run 2> notes & until grep -q ^ready notes; do kill -0 $!; sleep 0.05; done
        kill -9 $!; wait $! || true
        test "$(state)" != "$before"
        $run --duration 0s
        test "$(state)" = "$before""#;
    fs::write(rig.path("script"), script).unwrap();
    rig.sh(Place::Mid, "unshare --map-root-user --net --mount sh -ex script");
}
