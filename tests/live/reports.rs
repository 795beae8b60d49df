//! A report of each kind, opened in headless Chromium in a namespace that has no way out.

use std::fs;

use serde_json::{Value, json};

use crate::rig::{Place, Rig};

const CHROMIUM: &str = "chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --user-data-dir=browser \
    --enable-logging=stderr --window-size=1420,900 --dump-dom";
const CLOUDS: &str = "--pool 32MB --idle sleep --rate 2mbit --delay 5ms --report r.html";
/// Pings that queue behind each other.
const PINGS: &str = "ping -q -c 40 -l 20 -i 0.02 -s 1000";

/// What `reports.js` saw of `r.html`, which had no fault and wrote nothing to the console.
fn open(rig: &Rig) -> Value {
    let page = fs::read_to_string(rig.path("r.html")).unwrap();
    assert!(!page.replace("http://www.w3.org/2000/svg", "").contains("://www"));
    let script = include_str!("reports.js");
    fs::write(rig.path("seen.html"), format!("{page}<script>{script}</script>")).unwrap();
    // The rig's commands run as root, for whom Chromium starts only without its sandbox.
    let log = rig
        .sh(Place::Mid, &format!("{CHROMIUM} --no-sandbox file://$PWD/seen.html 2>&1 >/dev/null"));
    let console: Vec<_> = log.lines().filter(|line| line.contains(":CONSOLE")).collect();
    let [only] = console[..] else { panic!("the console has {console:#?}") };
    let json = only.split_once("seen ").and_then(|(_, rest)| rest.rsplit_once(" seen\""));
    let seen: Value = serde_json::from_str(json.expect(only).0).unwrap();
    assert_eq!(seen["fetched"], json!([]));
    for (name, plot) in seen["plots"].as_object().unwrap() {
        assert_eq!(plot["faults"], json!([]), "{name}");
        assert!(plot["hover"].as_array().unwrap().len() > 1, "{name} shows no value: {plot}");
    }
    seen
}

#[track_caller]
fn has(seen: &Value, plots: &[&str], texts: &[&str]) {
    for plot in plots {
        let all: Vec<_> = seen["plots"].as_object().unwrap().keys().collect();
        assert!(all.contains(&&format!("{plot}.svg")), "no {plot} in {all:?}");
    }
    for text in texts.iter().chain(&["To run it again", "seed", env!("CARGO_PKG_VERSION")]) {
        assert!(seen["text"].as_str().unwrap().contains(text), "no {text} in {}", seen["text"]);
    }
}

/// What every run of the engines shows, if `flow` queued in it.
#[track_caller]
fn is_of_engines(seen: &Value, flow: &str) {
    let plots =
        ["wan-throughput", "wan-queueing", "queueing-distribution", "delay", "flows", "lateness"];
    has(seen, &plots, &["fidelity ", flow]);
    let plots = &seen["plots"];
    assert_eq!(plots["wan-throughput.svg"]["axes"][1], "rate (Mbit/s)");
    assert_eq!(
        plots["wan-throughput.svg"]["legend"].as_array().unwrap()[..2],
        ["capacity", "throughput"]
    );
    assert_eq!(plots["wan-queueing.svg"]["axes"][1], "queueing delay (ms)");
    assert!(plots["wan-throughput.svg"]["hover"][1] == "capacity: 2 Mbit/s", "{plots}");
}

fn rig() -> Option<Rig> {
    Rig::up(&["chromium", "ping", "iperf3"])
}

#[test]
fn the_report_of_run_marks_a_change_and_shows_drops_and_gauges() {
    let Some(rig) = rig() else { return };
    let emulator = rig.emulator(&format!("porta portb {CLOUDS} --feedback rcp --plots figures"));
    rig.sh(Place::A, &format!("{PINGS} 10.77.0.2"));
    rig.sh(Place::Mid, "$NPEMU ctl set a_to_b.loss.every=2");
    rig.sh(Place::A, &format!("{PINGS} -W 1 10.77.0.2"));
    emulator.stop();
    let seen = open(&rig);
    is_of_engines(&seen, "icmp 10.77.0.1 > 10.77.0.2");
    has(&seen, &["drops", "rcp-fair_rate_bits_per_second"], &["npemu run --seed "]);
    let drops = &seen["plots"]["drops.svg"];
    assert_eq!(
        (&drops["legend"], &drops["changes"]),
        (&json!(["wan: loss", "(1) wan.a_to_b.loss.every=2"]), &json!(1))
    );
    assert_eq!(
        rig.path("figures").read_dir().unwrap().count(),
        seen["plots"].as_object().unwrap().len()
    );
}

#[test]
fn the_reports_of_shell_attach_and_proxy_show_their_flows() {
    let Some(rig) = rig() else { return };
    let client = "iperf3 --bytes 200K --cport 40000 --client";
    rig.sh(
        Place::A,
        &format!("$NPEMU shell {CLOUDS} --server 'iperf3 -s -1' -- {client} 10.77.0.2"),
    );
    is_of_engines(&open(&rig), "tcp 10.77.0.1:40000 > 10.77.0.2:5201");

    rig.sh(Place::A, &format!("$NPEMU attach lo {CLOUDS} -- {PINGS} ::1"));
    is_of_engines(&open(&rig), "icmp ::1 > ::1");

    let mut server = rig.spawn(Place::A, "iperf3 --server --one-off --forceflush");
    server.wait_for_text("listening");
    let client = "iperf3 --bytes 200K --client 127.0.0.1 --port 15201";
    rig.sh(Place::A, &format!("$NPEMU proxy 15201:127.0.0.1:5201 {CLOUDS} -- {client}"));
    is_of_engines(&open(&rig), "tcp 10.");
}

#[test]
fn the_reports_of_virtual_time_have_no_verdict() {
    let Some(rig) = rig() else { return };
    let flows = "--protocol bmcc --flows 12 --rate 5mbit --duration 5s";
    rig.sh(Place::Mid, &format!("$NPEMU sim {flows} --capture in.pcap --report r.html"));
    let seen = open(&rig);
    has(
        &seen,
        &["wan-throughput", "wan-queueing", "flows", "window", "load-factor"],
        &["Simulated by"],
    );
    assert!(seen["plots"]["lateness.svg"].is_null());

    let clouds = "--rate 4mbit --set queue.discipline=codel --set queue.ecn=true";
    rig.sh(Place::Mid, &format!("$NPEMU replay in.pcap -o out.pcap {clouds} --report r.html"));
    let seen = open(&rig);
    has(
        &seen,
        &["wan-throughput", "wan-queueing", "flows", "drops", "codel-count"],
        &["wan: marked"],
    );
    assert!(!seen["text"].as_str().unwrap().contains("fidelity"));

    let sweep = "--duration 2s --sweep protocol=sack,xcp --sweep rate=100kbit,1mbit,3mbit";
    rig.sh(Place::Mid, &format!("$NPEMU sim {sweep} --report r.html"));
    let plot = &open(&rig)["plots"]["utilisation.svg"];
    assert_eq!((&plot["legend"], &plot["hover"][0]), (&json!(["sack", "xcp"]), &json!("3mbit")));
}

#[test]
fn a_live_run_is_laid_over_its_simulation() {
    let Some(rig) = rig() else { return };
    let live = "$NPEMU live --protocol xcp --flows 2 --rate 2mbit --duration 2s --report r.html";
    rig.sh(Place::Mid, live);
    let seen = open(&rig);
    has(&seen, &["wan-throughput", "flows", "lateness"], &["fidelity ", "Run live by"]);
    assert_eq!(seen["plots"]["flows.svg"]["simulated"], 0);

    let tables = rig.sh(Place::Mid, &format!("{live} --with-sim"));
    assert!(tables.contains("\nlive ") && tables.contains("\nsimulated "), "{tables}");
    let seen = open(&rig);
    let flows = &seen["plots"]["flows.svg"];
    assert_eq!(flows["legend"], json!(["long.0", "long.1", "thin: live", "broad: simulated"]));
    assert!(flows["simulated"] == 2 && flows["hover"].to_string().contains("long.1, simulated: "));

    rig.sh(Place::Mid, &format!("{live} --with-sim --sweep rtt=20ms,60ms"));
    assert_eq!(open(&rig)["plots"]["utilisation.svg"]["simulated"], 1);

    for (flags, fix) in [("--protocol linux:cubic", "leave it out"), ("--json", "add --report")] {
        let ended = rig.spawn(Place::Mid, &format!("$NPEMU live --with-sim {flags}")).wait();
        assert!(ended.status.code() == Some(2) && ended.stderr.contains(fix), "{ended:?}");
    }
}
