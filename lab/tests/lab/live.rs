//! The engine of live runs, on a test bed in virtual time.

use std::collections::VecDeque;
use std::io;

use npemu_dataplane::Schemes;
use npemu_dataplane::units::Nanos;
use npemu_lab::live::{Fidelity, FlowStatus, Happening, RealFlow, Sent, Testbed, What};
use npemu_lab::{Plan, Record, Scenario, Series};

use crate::{ONE_FLOW, assert_near, simulate, try_plan};

/// A machine that takes no time, but for waking `late`.
#[derive(Default)]
struct Ideal {
    now: Nanos,
    late: Nanos,
    packets: VecDeque<(Happening, Vec<u8>)>,
}

impl Ideal {
    fn carry(&mut self, sent: Sent, what: What, packet: &[u8]) -> io::Result<()> {
        assert!(sent.due <= self.now, "a packet left early");
        self.packets
            .push_back((Happening { flow: sent.flow, time: self.now, what }, packet.into()));
        Ok(())
    }
}

impl Testbed for Ideal {
    fn begin(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn now(&self) -> Nanos {
        self.now
    }

    fn wait(&mut self, until: Nanos) -> io::Result<()> {
        if self.packets.is_empty() && until > self.now {
            self.now = until + self.late;
        }
        Ok(())
    }

    fn transmit(&mut self, sent: Sent, packet: &[u8]) -> io::Result<()> {
        self.carry(sent, What::Entered(sent.direction), packet)
    }

    fn deliver(&mut self, sent: Sent, packet: &[u8]) -> io::Result<()> {
        self.carry(sent, What::Delivered(sent.direction), packet)
    }

    fn receive(&mut self, packet: &mut Vec<u8>) -> io::Result<Option<Happening>> {
        Ok(self.packets.pop_front().map(|(happening, bytes)| {
            *packet = bytes;
            happening
        }))
    }

    fn start(&mut self, _: u32, _: RealFlow) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn stop(&mut self, _: u32) {}

    fn status(&mut self, _: u32) -> Option<FlowStatus> {
        None
    }

    fn finish(&mut self) -> Fidelity {
        Fidelity::new("good", String::new())
    }
}

fn live_plan(text: &str, assignments: &[&str]) -> npemu_lab::Result<Plan> {
    let mut scenario = Scenario::parse("test.toml".as_ref(), text)?;
    assignments.iter().try_for_each(|assignment| scenario.set(assignment))?;
    scenario.make_live();
    Plan::new(scenario, &Schemes::default())
}

fn run(text: &str, assignments: &[&str], late: Nanos) -> (Record, Series) {
    let mut bed = Ideal { late, ..Ideal::default() };
    live_plan(text, assignments).unwrap().run_live(0, true, &mut bed, &mut ()).unwrap()
}

/// The times are odd, so that no two things happen at once, which the engines may order differently.
const EVERYTHING: &str = r#"
duration = "3.0001s"
warmup = "1.0001s"
own_hooks = true

[[cloud]]
name = "first"
rate = "3.1mbit"
delay = "3.003ms"
queue = "20p"
duplicate = "1%"
schedule = [{ at = "2.0003s", rate = "2.3mbit" }]

[[cloud]]
name = "second"
rate = "4.3mbit"
delay = "2.017ms"
loss = "0.5%"

[[flow]]
name = "long"
protocol = "sack"
count = 2
rtt = ["20.011ms", "47.003ms"]
start = ["1.3ms", "100.7ms"]
stop = ["2.5001s", "9s"]
ack_delay = "10.1ms"

[[flow]]
name = "back"
protocol = "sack"
direction = "b-to-a"
clouds = ["second"]
load = "20%"
size = { mean = "8kB", shape = 2 }
rtt = "15.013ms"

[[flow]]
name = "noise"
protocol = "poisson"
params = { rate = "500kbit" }
clouds = ["first"]
start = "7.7ms"
"#;

#[test]
fn a_machine_that_takes_no_time_gives_the_simulated_result() {
    for change in
        ["long.protocol=sack", "long.protocol=xcp", "long.protocol=piqi-rcp", "ethernet=true"]
    {
        let simulated = simulate(EVERYTHING, &[change]);
        let (live, _) = run(EVERYTHING, &[change], Nanos::ZERO);
        assert!(simulated.summary.groups[1].completed > 10);
        assert_eq!(live.summary, simulated.summary, "{change}");
        assert!(
            live.key != simulated.key && live.fidelity.is_some() && simulated.fidelity.is_none()
        );
    }
}

#[test]
fn lateness_costs_a_link_no_rate_and_shows_in_the_series() {
    let (record, series) = run(ONE_FLOW, &["params.max_window=60"], Nanos::from_millis(3));
    assert_near(record.summary.utilisation, 1.0, 0.001);
    let worst = series.numbers("late").unwrap().into_iter().fold(0.0, f64::max);
    assert_near(worst, 0.003, 1e-9);
}

#[test]
fn real_flows_need_a_live_run_and_keys_that_they_can_follow() {
    let program = ONE_FLOW.replace("protocol = \"sack\"", "command = \"true\"");
    let linux = ONE_FLOW.replace("sack", "linux:cubic");
    for text in [&program, &linux] {
        assert!(try_plan(text, &[]).unwrap_err().to_string().contains("`npemu live`"));
        assert!(live_plan(text, &[]).unwrap().simulate(0, &mut ()).is_err());
    }
    for (text, assignment, expected) in [
        (&program, "size=1MB", "has no `size`"),
        (&program, "protocol=sack", "has no `protocol`"),
        (&program, "packet_size=1000", "1280"),
        (&linux, "ack_delay=40ms", "has no `ack_delay`"),
        (&linux, "params.beta=0.5", "`beta`"),
        (&linux, "protocol=linux:", "like linux:cubic"),
        (&linux, "server=true", "has no `protocol`"),
    ] {
        let error = live_plan(text, &[assignment]).unwrap_err().to_string();
        assert!(error.contains(expected), "{assignment}: {error}");
    }
}

#[test]
fn the_packet_rate_counts_a_shared_link_once_and_at_its_fastest() {
    let rate = |text: &str| live_plan(text, &[]).unwrap().layout(0).unwrap().packet_rate;
    let second = "[[flow]]\nprotocol = \"linux:bbr\"\ncount = 9\npacket_size = 500\n";
    let noise = "[[flow]]\nprotocol = \"constant\"\ncount = 3\nparams = { rate = \"80kbit\" }\n";
    assert_eq!(rate(ONE_FLOW), 2000.0);
    assert_eq!(rate(&format!("{ONE_FLOW}{second}{noise}")), 4030.0);
    assert_eq!(
        rate(&ONE_FLOW.replace("queue", "schedule = [{ at = \"1s\", rate = \"16mbit\" }]\nqueue")),
        4000.0
    );
    assert_eq!(
        rate(&ONE_FLOW.replace("rate = \"8mbit\"", "").replace("queue = \"100p\"", "")),
        f64::INFINITY
    );
}
