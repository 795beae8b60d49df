//! Linux's own tools see clouds with `hop` as routers.

use crate::rig::{Place, Rig};

const TWO_HOPS: &str = r#"
version = 1

[[cloud]]
name = "near"
hop = { address = ["10.77.0.253", "fd77::fd"] }

[[cloud]]
name = "far"
hop = { address = ["10.77.0.254", "fd77::fe"], mtu = 1400 }
"#;

#[test]
fn traceroute_lists_the_clouds_from_either_side() {
    let Some(rig) = Rig::up(&["traceroute"]) else { return };
    std::fs::write(rig.path("hops.toml"), TWO_HOPS).unwrap();
    let emulator = rig.emulator("porta portb -c hops.toml");
    for (place, route) in [
        (Place::A, ["10.77.0.253", "10.77.0.254", "10.77.0.2"]),
        (Place::A, ["fd77::fd", "fd77::fe", "fd77::2"]),
        (Place::B, ["10.77.0.254", "10.77.0.253", "10.77.0.1"]),
        (Place::B, ["fd77::fe", "fd77::fd", "fd77::1"]),
    ] {
        let listing = rig.sh(place, &format!("traceroute -n -q 1 -N 1 -m 4 -w 10 {}", route[2]));
        let hops = listing.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1));
        assert!(hops.eq(route), "{listing}");
    }
    emulator.stop();
}

#[test]
fn tcp_discovers_the_path_mtu() {
    let Some(rig) = Rig::up(&["iperf3"]) else { return };
    std::fs::write(rig.path("hops.toml"), TWO_HOPS).unwrap();
    let emulator = rig.emulator("porta portb -c hops.toml");
    for host in ["10.77.0.2", "fd77::2"] {
        let report = rig.iperf(&format!("--client {host} --bytes 1M --window 64K"));
        assert!(report["end"]["sum_received"]["bytes"].as_u64().unwrap() > 1 << 19, "{report}");
        let route = rig.sh(Place::A, &format!("ip route get {host}"));
        assert!(route.contains("mtu 1400"), "{route}");
    }
    emulator.stop();
}
