//! Linux TCP with ECN backs off at a discipline's marks, and so loses nothing.

use serde_json::Value;

use crate::rig::{Place, Rig};

/// A sender sets CWR once it has cut its window; the empty cloud counts those segments. Packets that are not
/// ECN-capable, such as a retransmission on a loaded machine, go round the queue, which might rightly drop them.
const CONFIG: &str = r#"
version = 1

[[cloud]]
name = "wan"
rate = "20mbit"
delay = "5ms"
queue = { limit = "1000p", ecn = true, DISCIPLINE }

[[cloud]]
name = "backed-off"

[[path]]
match = "ip[1] & 3 != 0 and tcp[tcpflags] & tcp-cwr != 0"
clouds = ["backed-off", "wan"]

[[path]]
match = "ip[1] & 3 != 0 or src port 5201"
clouds = ["wan"]
"#;

fn cubic_backs_off_without_loss(discipline: &str) {
    let Some(rig) = Rig::up(&["iperf3"]) else { return };
    std::fs::write(rig.path("ecn.toml"), CONFIG.replace("DISCIPLINE", discipline)).unwrap();
    rig.sh(Place::A, "echo 1 > /proc/sys/net/ipv4/tcp_ecn");
    let emulator = rig.emulator("porta portb -c ecn.toml --json");
    rig.iperf("--client 10.77.0.2 --congestion cubic --bytes 8M");

    let stats: Value = serde_json::from_str(&emulator.stop().stdout).unwrap();
    let cloud = |name: &str| {
        let mut clouds = stats["clouds"].as_array().unwrap().iter();
        clouds.find(|cloud| cloud["name"] == name && cloud["direction"] == "a_to_b").unwrap()
    };
    assert!(cloud("wan")["marked"].as_u64().unwrap() > 0, "{stats}");
    assert!(cloud("backed-off")["received"]["packets"].as_u64().unwrap() > 0, "{stats}");
    assert_eq!(cloud("wan")["received"], cloud("wan")["forwarded"], "{stats}");
}

#[test]
fn cubic_backs_off_at_red_marks_without_loss() {
    cubic_backs_off_without_loss(r#"discipline = "red""#);
}

#[test]
fn cubic_backs_off_at_codel_marks_without_loss() {
    cubic_backs_off_without_loss(r#"discipline = "codel""#);
}
