//! What goes wrong around a run. Traffic resumes or the run ends with a clear message, the counters agree with
//! the hosts' own, and the interfaces are left as they were found.

mod exhaustion;
mod killed;
mod ports;
mod privileges;
mod signals;
mod terminal;

use std::cell::Cell;
use std::net::UdpSocket;

use npemu_control::Client;
use npemu_control::stats::Stats;

use crate::rig::{Ended, Place, Process, Rig, wait_for};

/// Hosts that send nothing but what the test does, so that counts are exact.
struct Scene {
    rig: Rig,
    backend: &'static str,
    sender: UdpSocket,
    _receiver: UdpSocket,
    offered: Cell<u64>,
    arrived_before: u64,
    settings: String,
}

fn on_both_back_ends(test: impl Fn(&Scene)) {
    for backend in ["xdp", "packet"] {
        let Some(rig) = Rig::up(&["ethtool"]) else { return };
        rig.silence_hosts();
        rig.sh(Place::Mid, "ethtool -K porta gro on");
        let [sender, _receiver] = [Place::A, Place::B]
            .map(|place| rig.inside(place, || UdpSocket::bind("0.0.0.0:9").unwrap()));
        let (arrived_before, settings) =
            (rig.arrived(), settings(&rig, "porta") + &settings(&rig, "portb"));
        let scene = Scene {
            rig,
            backend,
            sender,
            _receiver,
            offered: Cell::new(0),
            arrived_before,
            settings,
        };
        println!("on {backend}");
        test(&scene);
    }
}

/// A port's flags, promiscuity, XDP program, offloads and other names, and its peer's offloads and other names.
fn settings(rig: &Rig, port: &str) -> String {
    let script = format!(
        "cat /sys/class/net/{port}/flags; ip -d link show {port} | grep -oE 'promiscuity [0-9]+|xdp|altname'; ethtool -k {port}"
    );
    rig.sh(Place::Mid, &script)
        + &rig.sh(
            if port == "porta" { Place::A } else { Place::B },
            "ethtool -k eth0; ip link show eth0 | grep -c altname || true",
        )
}

impl Scene {
    fn pin_neighbour(&self) {
        self.rig.sh(Place::A, "ip neigh replace 10.77.0.2 lladdr 02:00:00:00:00:02 dev eth0");
    }

    fn arguments(&self, flags: &str) -> String {
        format!("{0}:porta {0}:portb --control socket --json --idle sleep {flags}", self.backend)
    }

    fn run(&self, flags: &str) -> Process {
        self.rig.emulator(&self.arguments(&format!("--pool 64MB {flags}")))
    }

    fn client(&self) -> Client {
        Client::connect(Some(&self.rig.path("socket"))).unwrap()
    }

    fn blast(&self, packets: u64) {
        (0..packets).for_each(|_| _ = self.sender.send_to(&[0; 100], "10.77.0.2:9").unwrap());
        self.offered.set(self.offered.get() + packets);
    }

    /// Sends a few packets, and returns once the emulator has counted all that were sent.
    fn send(&self, packets: u64) {
        self.blast(packets);
        let mut client = self.client();
        wait_for("the emulator to see the packets", || {
            let way = client.stats().unwrap().a_to_b;
            way.received.packets + way.missed.total() >= self.offered.get()
        });
    }

    fn arrived(&self) -> u64 {
        self.rig.arrived() - self.arrived_before
    }

    /// Checks that ten more packets get through.
    fn assert_forwards(&self) {
        let mut client = self.client();
        wait_for("the clouds to empty", || client.stats().unwrap().a_to_b.in_flight == 0);
        let before = client.stats().unwrap().a_to_b.sent.packets;
        self.send(10);
        wait_for("traffic to resume", || {
            client.stats().unwrap().a_to_b.sent.packets == before + 10
        });
    }

    /// Checks the last statistics against the hosts' counts, and that the settings are back.
    fn audit(&self, ended: &Ended) -> Stats {
        let stats = last_stats(ended);
        let way = &stats.a_to_b;
        let counted = (way.received.packets + way.missed.total(), way.sent.packets);
        assert_eq!(counted, (self.offered.get(), self.arrived()), "{stats}");
        assert_eq!(settings(&self.rig, "porta") + &settings(&self.rig, "portb"), self.settings);
        stats
    }
}

fn last_stats(ended: &Ended) -> Stats {
    let stats: Stats = serde_json::from_str(&ended.stdout).expect(&ended.stderr);
    assert!(
        stats.a_to_b.adds_up() && stats.b_to_a.adds_up() && stats.a_to_b.in_flight == 0,
        "{stats}"
    );
    stats
}
