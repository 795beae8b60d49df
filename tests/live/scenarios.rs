//! `npemu live`, run as an ordinary user even when the tests run as root.

use std::fs;

use npemu_lab::Record;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::home::Home;
use crate::rig::wait_for;

const CLOUDS: &str = r#"
duration = "4s"
own_hooks = true

[[cloud]]
name = "core"
rate = "8mbit"
delay = "2ms"
queue = "1000p"

[[cloud]]
name = "edge"
delay = "1ms"
"#;

fn write(home: &Home, flows: &str) {
    fs::write(home.path().join("test.toml"), format!("{CLOUDS}{flows}")).unwrap();
}

fn record(home: &Home, flags: &str) -> Record {
    serde_json::from_str(&home.output(&format!("npemu live test.toml --json {flags}"))).unwrap()
}

/// What the figures of a flow that finished come to over its life.
fn bytes(record: &Record, group: usize, flow: usize) -> [f64; 2] {
    let flow = &record.summary.groups[group].flows[flow];
    [flow.throughput_bits_per_second, flow.goodput_bits_per_second]
        .map(|rate| (rate.unwrap_or(0.0) * flow.fct_seconds.expect("it finished") / 8.0).round())
}

fn keys(value: &Value, prefix: &str) -> Vec<String> {
    match value {
        Value::Object(map) => {
            map.iter().flat_map(|(key, it)| keys(it, &format!("{prefix}.{key}"))).collect()
        }
        Value::Array(items) => items.iter().flat_map(|item| keys(item, prefix)).collect(),
        _ => vec![prefix.to_owned()],
    }
}

#[test]
fn own_flows_and_cross_traffic_send_the_packets_that_sim_sends() {
    let Some(home) = Home::new(&[]) else { return };
    write(
        &home,
        r#"
        [[flow]]
        protocol = "xcp"
        count = 2
        size = "50kB"
        rtt = ["10ms", "30ms"]
        params = { min_rto = "10s", initial_rto = "10s" }

        [[flow]]
        protocol = "sack"
        direction = "b-to-a"
        clouds = ["edge"]
        load = "400kbit"
        size = "5kB"
        stop = "1s"
        params = { min_rto = "10s", initial_rto = "10s" }

        [[flow]]
        protocol = "constant"
        params = { rate = "800kbit" }
        stop = "995ms"
        "#,
    );
    let [simulated, live] =
        ["sim", "live"].map(|how| home.output(&format!("npemu {how} test.toml --json")));
    let [wanted, mut found] =
        [&simulated, &live].map(|text| keys(&serde_json::from_str(text).unwrap(), ""));
    assert_eq!(found.extract_if(.., |key| key.starts_with(".fidelity")).count(), 2);
    assert_eq!(found, wanted);

    let [simulated, live] =
        [simulated, live].map(|text| serde_json::from_str::<Record>(&text).unwrap());
    let counts = |record: &Record| {
        let links = record.summary.links.iter().map(|link| (link.packets, link.drops));
        let groups = record.summary.groups.iter().map(|group| (group.started, group.completed));
        links.chain(groups).collect::<Vec<_>>()
    };
    assert_eq!(counts(&live), counts(&simulated));
    assert_eq!(bytes(&live, 0, 1)[1], 50_000.0);
    assert!(live.summary.groups[1].completed > 3);
}

#[test]
fn the_kernels_tcp_delivers_its_size_and_reports_its_losses() {
    let Some(home) = Home::new(&[]) else { return };
    write(
        &home,
        r#"
        [[flow]]
        name = "big"
        protocol = "linux:cubic"
        count = 2
        size = "200kB"
        rtt = ["10ms", "60ms"]
        packet_size = 1200

        [[flow]]
        protocol = "linux:reno"
        direction = "b-to-a"
        clouds = ["edge"]
        load = "800kbit"
        size = "5kB"
        stop = "1s"

        [[flow]]
        protocol = "linux:reno"
        clouds = ["edge"]
        rtt = "200ms"
        stop = "100ms"
        "#,
    );
    let flags =
        "--set 'core.a_to_b.loss.packets=[30, 60, 90]' --series series.csv --report report.html";
    let record = record(&home, flags);
    let [big, arrivals, stopped] = &record.summary.groups[..] else { panic!("three groups") };
    for flow in 0..2 {
        let [whole, payload] = bytes(&record, 0, flow);
        // 52 bytes of headers on each 1148 of payload, and a few packets more.
        assert!(
            payload == 200_000.0 && (209_000.0..230_000.0).contains(&whole),
            "{whole} {payload}"
        );
    }
    assert_eq!((&*big.protocol, record.summary.links[0].drops), ("linux:cubic", 3));
    assert!(big.flows.iter().map(|flow| flow.retransmits).sum::<u64>() >= 3);
    assert!(arrivals.started > 5 && arrivals.completed == arrivals.started, "{arrivals:?}");
    assert_eq!(stopped.completed, 1);

    let series = fs::read_to_string(home.path().join("series.csv")).unwrap();
    let column = |name| {
        let at = series.lines().next().unwrap().split(',').position(|it| it == name).unwrap();
        series.lines().filter_map(move |row| row.split(',').nth(at)?.parse::<f64>().ok())
    };
    assert!(column("big.1.rtt").count() > 0 && column("big.1.rtt").all(|rtt| rtt >= 0.06));
    assert_eq!(column("big.1.window").next(), Some(10.0));
    let report = fs::read_to_string(home.path().join("report.html")).unwrap();
    assert!(["Run live by", "fidelity", "Lateness"].iter().all(|text| report.contains(text)));
}

#[test]
fn each_program_is_a_flow_with_hosts_of_its_own() {
    let Some(home) = Home::new(&["ping", "iperf3"]) else { return };
    write(
        &home,
        r#"
        [[flow]]
        name = "ping"
        command = "ping -c 3 -i 0.2 -s 472 $NPEMU_PEER > $NPEMU_FLOW"
        rtt = "50ms"

        [[flow]]
        server = "iperf3 -s -1"
        command = "iperf3 -c $NPEMU_PEER -R -n 128K"
        direction = "b-to-a"
        count = 2

        [[flow]]
        command = "ping -i 0.2 $NPEMU_PEER"
        stop = "2s"
        "#,
    );
    let record = record(&home, "");
    assert_eq!((bytes(&record, 0, 0)[0], record.summary.groups[0].flows[0].acks), (1500.0, 3));
    assert_eq!(record.summary.groups[0].flows[0].goodput_bits_per_second, None);
    let said = fs::read_to_string(home.path().join("ping.0")).unwrap();
    let least = said.rsplit(" = ").next().unwrap().split('/').next().unwrap();
    assert!(least.parse::<f64>().unwrap() >= 50.0, "{said}");
    assert!((0..2).all(|flow| bytes(&record, 1, flow)[0] > 131_072.0));
    assert_eq!(record.summary.groups[2].completed, 1);
    assert!(!record.fidelity.unwrap().reason.contains("failed"));
    assert_eq!(home.processes(), 0);
}

#[test]
fn a_flow_that_cannot_run_is_refused_and_one_that_fails_spoils_the_verdict() {
    let Some(home) = Home::new(&[]) else { return };
    for (flow, status, expected) in [
        ("protocol = 'linux:nonesuch'", 2, "modprobe tcp_nonesuch"),
        ("command = 'nonesuch --help'", 2, "needs the program nonesuch"),
        ("command = 'true; nonesuch'", 1, "could not run"),
        ("command = 'true'\nserver = 'false'", 1, "failed at once"),
        ("command = 'true'\ncount = 65", 2, "at most 64"),
        ("protocol = 'sack'\npacket_size = 9001", 2, "at most 9000"),
        ("command = 'false'", 0, "fidelity bad: the command of flow0.0 failed"),
        ("command = 'true'", 0, "fidelity bad: flow0.0 sent nothing"),
    ] {
        write(&home, &format!("[[flow]]\n{flow}"));
        let (found, _, stderr) = home.run("npemu live test.toml --json --duration 1500ms");
        assert!(found == Some(status) && stderr.contains(expected), "{flow}: {found:?} {stderr}");
    }
}

#[test]
fn too_much_for_the_machine_is_warned_of_and_judged_bad() {
    let Some(home) = Home::new(&[]) else { return };
    write(&home, "[[flow]]\nprotocol = 'constant'\nparams = { rate = '500gbit' }");
    let (status, stdout, stderr) = home.run("npemu live test.toml --json --duration 300ms");
    assert!(status == Some(0) && stderr.contains("too large for this machine"), "{stderr}");
    let fidelity = serde_json::from_str::<Record>(&stdout).unwrap().fidelity.unwrap();
    assert!(fidelity.grade == "bad" && fidelity.reason.contains("at the hosts"), "{fidelity:?}");
    assert!(fidelity.reason.contains("lower the rates"), "{fidelity:?}");
}

#[test]
fn a_sweep_resumes_and_takes_no_simulated_run_for_a_live_one() {
    let Some(home) = Home::new(&[]) else { return };
    let flags = "--duration 200ms --rate 1mbit --resume runs.jsonl --csv - --sweep protocol=sack";
    home.output(&format!("npemu sim {flags},xcp"));
    assert!(!home.run(&format!("npemu live {flags},xcp")).2.contains("resuming"));
    let (_, csv, stderr) = home.run(&format!("npemu live {flags},xcp,linux:reno"));
    assert!(stderr.contains("resuming: 2 of 3"), "{stderr}");
    assert!(
        csv.lines().count() == 4 && csv.lines().next().unwrap().ends_with(",fidelity"),
        "{csv}"
    );
    assert!(home.run(&format!("npemu live {flags} --jobs 2")).2.contains("one at a time"));
}

#[test]
fn nothing_is_left_after_a_signal() {
    let Some(home) = Home::new(&[]) else { return };
    let flows = "[[flow]]\nprotocol = 'linux:reno'\n[[flow]]\ncommand = 'sleep 99 & touch started; sleep 99'\n\
                 [[flow]]\ncommand = 'touch late'\nstart = '50s'";
    write(&home, flows);
    for signal in [Signal::INT, Signal::KILL] {
        let mut npemu = home.start("exec npemu live test.toml --duration 99s --report report.html");
        kill_process(Pid::from_child(&npemu), signal).unwrap();
        assert!(!npemu.wait().unwrap().success());
        wait_for("the programs to end", || home.processes() == 0);
        assert_eq!(home.output("ls -A"), "npemu\nstarted\ntest.toml\n");
    }
}

#[test]
fn the_example_scenarios_are_valid() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios");
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|it| it == "toml")).collect();
    assert!(paths.len() >= 2);
    for path in paths {
        let mut scenario = npemu_lab::Scenario::read(&path).unwrap();
        scenario.make_live();
        let plan = npemu_lab::Plan::new(scenario, &Default::default()).unwrap();
        assert_eq!(plan.warnings(), [""; 0], "{}", path.display());
    }
}

#[test]
fn a_run_that_spins_never_sleeps_and_a_bad_verdict_can_be_its_status() {
    let Some(home) = Home::new(&[]) else { return };
    // A program that sends nothing makes the verdict bad. Its shell is a child of npemu.
    let count = "$(sed -n 's/^voluntary_ctxt_switches://p' /proc/$PPID/status)";
    let command = format!("before={count}; sleep 1; echo $(({count} - before)) > sleeps");
    write(&home, &format!("[[flow]]\ncommand = \"{command}\""));
    let sleeps = |idle: &str| -> u64 {
        let script = format!("npemu live test.toml --idle {idle} --fail-on bad");
        let (status, stdout, stderr) = home.run(&script);
        assert!(status == Some(3) && stderr.contains("fidelity bad"), "{stdout}{stderr}");
        fs::read_to_string(home.path().join("sleeps")).unwrap().trim().parse().unwrap()
    };
    assert!(sleeps("sleep") > 5 * (1 + sleeps("spin")));
}
