//! `npemu sim` with the clouds of `run`: `-c`, `--netem`, `--profile`, `--delay` and `--jitter`.

use std::fs;

use npemu_config::Profile;
use serde_json::Value;
use tempfile::TempDir;

use super::{shell, succeed};

const CONFIGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs");
const BRIEF: &str = "--duration 4s --warmup 2s";
/// A sender that overloads any link here, whatever happens to its packets.
const FLOOD: &str = "--protocol constant --set params.rate=5mbit";

/// The record of each run, and the warnings.
fn runs(folder: &TempDir, flags: &str) -> (Vec<Value>, String) {
    let output = shell(folder, &format!("$NPEMU sim {flags} --json"));
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{flags}: {warnings}");
    let records = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    (records.map(Result::unwrap).collect(), warnings)
}

fn run(folder: &TempDir, flags: &str) -> Value {
    runs(folder, flags).0.remove(0)
}

fn flow(record: &Value, key: &str) -> f64 {
    record["groups"][0]["flows"][0][key].as_f64().unwrap()
}

fn used_links(record: &Value) -> Vec<&str> {
    let links = record["links"].as_array().unwrap().iter();
    links.filter(|link| link["packets"] != 0).map(|link| link["name"].as_str().unwrap()).collect()
}

fn assert_refused(folder: &TempDir, flags: &str, words: &[&str]) {
    let output = shell(folder, &format!("$NPEMU sim {flags}"));
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(2), "{flags}: {said}");
    assert!(words.iter().all(|word| said.contains(word)), "{flags}: {said}");
}

#[test]
fn the_rate_and_the_rtt_are_those_that_the_flags_of_run_give() {
    let folder = TempDir::new().unwrap();
    // Of each 1014-byte frame, 1000 bytes reach the host.
    for (flags, rtt, rate) in [
        ("--netem 'delay 7ms rate 2mbit'", 0.014, 2e6 / 1.014),
        ("--delay 30ms --rate 2mbit", 0.06, 2e6 / 1.014),
        ("--delay 30ms --rate 2mbit --rtt 100ms", 0.1, 2e6 / 1.014),
        ("--delay 5ms --rate 2mbit --set rate.counts=ip", 0.01, 2e6),
        ("--delay 5ms --rate 2mbit --set rate.counts=wire", 0.01, 2e6 / 1.038),
        ("--profile webpagetest-cable", 0.028, 1e6 / 1.014),
        ("--profile webpagetest-dsl --set direction=b-to-a", 0.05, 1.5e6 / 1.014),
        ("--rate 3mbit --profile webpagetest-cable", 0.028, 3e6 / 1.014),
        ("--delay 5ms --set a_to_b.rate=1mbit --set rate=3mbit", 0.01, 1e6 / 1.014),
    ] {
        let record = run(&folder, &format!("{flags} {FLOOD} --duration 11s --warmup 1s"));
        let throughput = flow(&record, "throughput_bits_per_second");
        assert!((throughput / rate - 1.0).abs() < 0.002, "{flags}: {throughput}");
        assert_eq!(flow(&record, "rtt_seconds"), rtt, "{flags}");
        assert_eq!(record["loss"].as_f64().map(|loss| loss > 0.3), Some(true), "{flags}");
    }
    // The round trip that a sender measures, with a window too small for a queue.
    let flags = "--netem 'delay 7ms rate 1gbit' --set params.max_window=1 --duration 1s";
    let series = succeed(&folder, &format!("$NPEMU sim {flags} --series -"));
    let mut rows = series.lines().map(|row| row.split(','));
    let column = rows.next().unwrap().position(|name| name == "long.0.rtt").unwrap();
    let rtt: f64 = rows.next_back().unwrap().nth(column).unwrap().parse().unwrap();
    assert!((0.014..0.0141).contains(&rtt), "{rtt}");
}

#[test]
fn every_example_and_every_profile_runs_and_prints_a_scenario_that_does_the_same() {
    let folder = TempDir::new().unwrap();
    let files = fs::read_dir(CONFIGS).unwrap().map(|entry| entry.unwrap().path());
    let files = files.filter(|path| path.extension().is_some_and(|end| end == "toml"));
    let profiles = Profile::ALL.iter().map(|profile| format!("--profile {}", profile.name));
    for source in files.map(|path| format!("-c '{}'", path.display())).chain(profiles) {
        let flags = format!("{source} {BRIEF} --set params.max_window=20");
        succeed(&folder, &format!("$NPEMU sim {flags} --print > printed.toml"));
        let [mut given, mut printed] = [&flags, "printed.toml"].map(|flags| run(&folder, flags));
        assert!(flow(&given, "goodput_bits_per_second") > 0.0, "{source}");
        // It covers the names of files, which are printed in full.
        (given["key"], printed["key"]) = (Value::Null, Value::Null);
        assert_eq!(given, printed, "{source}");
    }
}

#[test]
fn seed_schedule_and_relative_files_hold_and_flags_and_sweeps_change_them() {
    let folder = TempDir::new().unwrap();
    fs::create_dir(folder.path().join("links")).unwrap();
    let file = |name: &str| folder.path().join("links").join(name);
    let text = "seed = 9\n[[cloud]]\nname = 'long'\ndelay = '5ms'\nrate.trace = 'up.trace'\n\
                schedule = [{ at = '2s', rate = '1mbit' }]\n";
    fs::write(file("a.toml"), text).unwrap();
    fs::write(file("up.trace"), "4\n").unwrap();
    let flags = format!("-c links/a.toml {FLOOD}");
    let capacity = |record: &Value| record["links"][0]["capacity_bits_per_second"].as_f64();
    let early = run(&folder, &format!("{flags} --duration 2s --warmup 1s"));
    assert_eq!((capacity(&early), &early["seed"]), (Some(3.008e6), &9.into()));
    let late = run(&folder, &format!("{flags} --duration 4s --warmup 3s --seed 3"));
    assert_eq!((capacity(&late), &late["seed"]), (Some(1e6), &3.into()));

    let changed = "--rate 2mbit --queue 7p --sweep delay=1ms,20ms --duration 2s --warmup 1s";
    let (swept, _) = runs(&folder, &format!("{flags} {changed}"));
    let figures = |it| (flow(it, "rtt_seconds"), capacity(it), it["peak_queue_packets"].as_u64());
    let expected = [0.002, 0.04].map(|rtt| (rtt, Some(2e6), Some(7)));
    assert_eq!(swept.iter().map(figures).collect::<Vec<_>>(), expected);
    assert_eq!(run(&folder, &format!("--netem 'delay 1ms rate 1mbit seed 5' {BRIEF}"))["seed"], 5);

    succeed(&folder, &format!("$NPEMU sim {flags} --print > own.toml"));
    for source in [&flags, "own.toml"] {
        for output in ["--csv", "--series", "--report", "--capture"] {
            assert_refused(&folder, &format!("{source} {output} links/up.trace"), &["same file"]);
        }
    }
    assert_refused(&folder, &format!("{flags} --csv links/a.toml"), &["same file"]);
    assert_refused(&folder, "own.toml --csv own.toml", &["same file"]);
    assert_eq!(fs::read_to_string(file("a.toml")).unwrap(), text);
    assert_eq!(fs::read_to_string(file("up.trace")).unwrap(), "4\n");
}

#[test]
fn flows_take_the_path_that_their_packets_match() {
    let folder = TempDir::new().unwrap();
    let cloud = |name| format!("[[cloud]]\nname = '{name}'\nrate = '1mbit'\ndelay = '5ms'\n");
    let write = |first: &str, second: &str| {
        let path = |filter, name| format!("[[path]]\nmatch = '{filter}'\nclouds = '{name}'\n");
        let text = [cloud("one"), cloud("two"), path(first, "one"), path(second, "two")].concat();
        fs::write(folder.path().join("paths.toml"), text).unwrap();
    };
    let flags = format!("-c paths.toml {BRIEF}");
    write("udp", "tcp port 5001");
    let (records, warnings) = runs(&folder, &flags);
    assert_eq!(used_links(&records[0]), ["two", "two.b_to_a"]);
    assert!(warnings.contains("the path for \"udp\"") && warnings.contains("'clouds=[one]'"));
    assert!(!warnings.contains("5001"), "{warnings}");
    assert_eq!(used_links(&run(&folder, &format!("{flags} {FLOOD}"))), ["one"]);

    write("host 192.0.2.1", "port 80");
    let fix = "--set 'clouds=[one]'";
    assert_refused(
        &folder,
        &flags,
        &["TCP from 10.1.0.1:49152 to 10.2.0.1:5001", "no [[path]]", fix],
    );
    assert_eq!(used_links(&run(&folder, &format!("{flags} {fix}"))), ["one", "one.b_to_a"]);
    for splits in ["dst port 5001", "greater 500", "tcp[tcpflags] & tcp-syn != 0", "host 10.1.0.1"]
    {
        write(splits, "ip");
        assert_refused(&folder, &flags, &["split between paths", fix]);
    }
}

#[test]
fn corruption_and_rewrite_rules_reach_the_payload_and_the_ethernet_header() {
    let folder = TempDir::new().unwrap();
    let flags = "--rate 2mbit --duration 10s --set params.max_window=5";
    let every_tenth = "--set corrupt.every=10 --set b_to_a.corrupt=off";
    let (records, warnings) = runs(&folder, &format!("--delay 5ms {flags} {every_tenth}"));
    let sent = records[0]["links"][0]["packets"].as_f64().unwrap();
    let share = flow(&records[0], "retransmits") / sent;
    assert!((0.09..0.12).contains(&share) && warnings.is_empty(), "{share} {warnings}");
    assert!(runs(&folder, &format!("{flags} {every_tenth}")).1.contains("ethernet=true"));

    let rule =
        "rewrite={when={field=eth.dst,equals=\"02:00:00:00:00:02\"},write={field=ip.ttl,value=9}}";
    let flags = format!("--delay 5ms {flags} --set '{rule}' --capture out.pcap");
    let (records, warnings) = runs(&folder, &flags);
    assert!(warnings.contains("rewrite rules") && flow(&records[0], "retransmits") == 0.0);
    // The first packet follows the file's header and its own, and a capture starts at the IP header.
    let first = &fs::read(folder.path().join("out.pcap")).unwrap()[24 + 16..];
    assert_eq!((first[0], first[8]), (0x45, 9));
}

#[test]
fn what_a_simulation_cannot_honour_is_refused_or_warned_of_with_its_fix() {
    let folder = TempDir::new().unwrap();
    succeed(&folder, "$NPEMU sim --print > own.toml; echo 'delay = \"1ms\"' > bare.toml");
    let (wan, paths) = (format!("'{CONFIGS}/wan.toml'"), format!("'{CONFIGS}/paths.toml'"));
    for (flags, words) in [
        ("--profile lte --rtt 40ms", &["40ms is less than the 50ms"][..]),
        ("--netem 'delay 20ms' --duration 100ms", &["nothing limits the rate", "--rate"]),
        ("--delay 20ms --loss 0% --duration 100ms", &["nothing limits the rate"]),
        ("--delay 20ms --set loss.packets=3 --duration 100ms", &["nothing limits the rate"]),
        ("--netem 'rate 1mbit'", &["round trip takes no time", "rtt"]),
        (&format!("-c {paths} --rate 1mbit"), &["several clouds", "home.rate"]),
        (&wan, &["no flow", "-c"]),
        ("-c own.toml", &["is a scenario", "npemu sim FILE"]),
        ("-c bare.toml", &["[[cloud]]"]),
        (&format!("own.toml -c {wan}"), &["cannot be used with"]),
    ] {
        assert_refused(&folder, flags, words);
    }
    for (flags, warning) in [
        ("--netem 'delay 20ms loss 2%'", "only loss limits the rate"),
        ("--profile webpagetest-dsl", "direction=b-to-a"),
        ("--delay 5ms --rate 1mbit --set pool=1GB", "`pool` has no effect"),
        ("own.toml --delay 5ms --rate 1mbit", "remove it from the file"),
        ("--rate 1mbit --sweep delay=1ms,2ms", "add --delay"),
        ("own.toml --delay 5ms --rate 1mbit --rtt 30ms", ""),
        ("--profile 3g --loss 1% --sweep profile=chrome-3g", "--sweep loss=VALUE"),
        ("--profile webpagetest-dsl --set direction=a-to-b", ""),
        ("--delay 5ms --rate 1mbit", ""),
    ] {
        let (_, said) = runs(&folder, &format!("{flags} {BRIEF}"));
        assert!(said.contains(warning) && said.is_empty() == warning.is_empty(), "{flags}: {said}");
    }
}
