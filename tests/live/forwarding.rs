//! Ordinary traffic crosses both back ends, with veth's offloads at their defaults.

use crate::rig::{Place, Rig};

fn ping_and_tcp_cross(backend: &str) {
    let Some(rig) = Rig::up(&["ping", "iperf3"]) else { return };
    let emulator =
        rig.emulator(&format!("{backend}:porta {backend}:portb --delay 2ms --rate 100mbit"));
    for host in ["10.77.0.2", "fd77::2"] {
        // With a deadline, ping goes on until five answers are in, and fails if they never come.
        let pings = rig.sh(Place::A, &format!("ping -q -c 5 -i 0.02 -w 30 -s 1400 {host}"));
        assert!(!pings.contains("duplicates") && !pings.contains("corrupted"), "{pings}");
        let report = rig.iperf(&format!("--client {host} --bytes 4M --reverse"));
        assert!(report["end"]["sum_received"]["bytes"].as_u64().unwrap() >= 4 << 20, "{report}");
    }
    emulator.stop();
}

#[test]
fn ping_and_tcp_cross_af_xdp_over_ipv4_and_ipv6() {
    ping_and_tcp_cross("xdp");
}

#[test]
fn ping_and_tcp_cross_af_packet_over_ipv4_and_ipv6() {
    ping_and_tcp_cross("packet");
}

#[test]
fn a_missing_privilege_ends_with_status_one_or_warns_of_the_flags_that_it_voids() {
    let Some(rig) = Rig::up(&["setpriv"]) else { return };
    let run = |capabilities: &str, args: &str| {
        let only = format!("setpriv --bounding-set -all,+dac_override{capabilities}");
        rig.spawn(Place::Mid, &format!("{only} $NPEMU run {args} --duration 0s --pool 8MB")).wait()
    };
    for ports in ["porta portb", "xdp:porta xdp:portb", "tap:one tap:two"] {
        let ended = run("", ports);
        assert!(ended.status.code() == Some(1) && ended.stderr.contains("setcap"), "{ended:?}");
    }
    let ended = run(",+net_raw", "porta packet:portb --busy-poll");
    assert!(ended.status.success(), "{ended:?}");
    assert_eq!(ended.stderr.matches("--busy-poll has no effect on port").count(), 1, "{ended:?}");
}
