//! `npemu sim` and `npemu reproduce`.

mod configuration;

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

const SHORT: &str = "$NPEMU sim --rate 2mbit --flows 2 --duration 3s";

/// Runs a shell script in `folder`.
fn shell(folder: &TempDir, script: &str) -> Output {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).current_dir(folder).env("HOME", folder.path());
    command.env("NPEMU", env!("CARGO_BIN_EXE_npemu")).output().unwrap()
}

fn succeed(folder: &TempDir, script: &str) -> String {
    let output = shell(folder, script);
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn has(folder: &TempDir, tool: &str) -> bool {
    shell(folder, &format!("command -v {tool}")).status.success()
        || crate::skip(&format!("{tool} is not installed"))
}

#[test]
fn the_flag_form_gives_its_figures_as_json_and_as_a_file_that_does_the_same() {
    let folder = TempDir::new().unwrap();
    let flags =
        "--protocol xcp --rate 4mbit --rtt 40ms --flows 3 --queue 20p --duration 6s --warmup 3s";
    let printed = succeed(&folder, &format!("$NPEMU sim {flags} --json"));
    let record: Value = serde_json::from_str(&printed).unwrap();
    let figure = |key: &str| record[key].as_f64().unwrap();
    assert!(
        figure("utilisation") > 0.9 && figure("jain") > 0.95 && figure("loss") == 0.0,
        "{record}"
    );
    assert!(figure("mean_queue_packets") < figure("peak_queue_packets"));
    let from_file = format!("$NPEMU sim {flags} --print > own.toml; $NPEMU sim own.toml --json");
    assert_eq!(succeed(&folder, &from_file), printed);
}

#[test]
fn the_same_seed_gives_the_same_bytes_in_every_file() {
    let folder = TempDir::new().unwrap();
    let files = |seed: u32| {
        let outputs = "--series s.csv --report r.html --capture c.pcapng --csv t.csv";
        let table =
            succeed(&folder, &format!("{SHORT} --protocol bmcc --loss 1% --seed {seed} {outputs}"));
        let read = |name| fs::read(folder.path().join(name)).unwrap();
        [table.into_bytes(), read("s.csv"), read("r.html"), read("c.pcapng"), read("t.csv")]
    };
    let (first, again, other) = (files(7), files(7), files(8));
    assert!(first == again && first.iter().zip(&other).all(|(one, other)| one != other));
    let text = |at: usize| String::from_utf8_lossy(&first[at]);
    assert!(text(1).starts_with("time,wan.rate,") && text(1).contains(",long.1.estimate,"));
    assert!(
        ["Rate of each flow", "Window", "Queue", "Load factor"]
            .iter()
            .all(|plot| text(2).contains(plot))
    );
}

#[test]
fn tshark_finds_in_a_capture_what_the_link_counted() {
    let folder = TempDir::new().unwrap();
    if !has(&folder, "tshark") {
        return;
    }
    let printed = succeed(&folder, &format!("{SHORT} --set size=100kB --json --capture c.pcapng"));
    let link = &serde_json::from_str::<Value>(&printed).unwrap()["links"][0];
    let lengths =
        succeed(&folder, "tshark -r c.pcapng -Y 'tcp.dstport == 5001' -T fields -e frame.len");
    let bytes: f64 = lengths.lines().map(|len| len.parse::<f64>().unwrap()).sum();
    assert_eq!(bytes, (link["throughput_bits_per_second"].as_f64().unwrap() * 3.0 / 8.0).round());
    assert!(bytes > 200_000.0);
}

#[test]
fn a_sweep_sharded_under_gnu_parallel_merges_to_the_unsharded_one() {
    let folder = TempDir::new().unwrap();
    if !has(&folder, "parallel") {
        return;
    }
    let axes = "--sweep protocol=sack,bmcc --sweep loss=0%,1% --sweep seed=1..2";
    succeed(&folder, &format!("{SHORT} {axes} --print > sweep.toml"));
    succeed(
        &folder,
        "parallel $NPEMU sim sweep.toml -j 1 --shard {}/3 --json ::: 3 1 2 > parts.jsonl",
    );
    for output in ["", "--json", "--csv -", "--report -"] {
        let merged =
            succeed(&folder, &format!("$NPEMU sim sweep.toml {output} --merge parts.jsonl"));
        assert_eq!(
            merged,
            succeed(&folder, &format!("$NPEMU sim sweep.toml {output}")),
            "{output}"
        );
    }
}

#[test]
fn a_sweep_resumes_where_it_stopped() {
    let folder = TempDir::new().unwrap();
    let sweep = format!("{SHORT} --sweep rtt=10ms,20ms,30ms");
    succeed(&folder, &format!("{sweep} --shard 1/2 --resume runs.jsonl"));
    let resumed = shell(&folder, &format!("{sweep} --resume runs.jsonl"));
    assert!(String::from_utf8_lossy(&resumed.stderr).contains("resuming: 2 of 3 runs are done"));
    assert_eq!(String::from_utf8_lossy(&resumed.stdout), succeed(&folder, &sweep));
    assert_eq!(succeed(&folder, "wc -l < runs.jsonl").trim(), "3");
}

#[test]
fn a_refused_or_failed_run_names_the_cause_and_leaves_no_file() {
    let folder = TempDir::new().unwrap();
    succeed(&folder, &format!("{SHORT} --print > own.toml"));
    for (arguments, status, cause) in [
        ("sim --rate 10mbps --csv out", 2, "10mbps"),
        ("sim missing.toml", 2, "missing.toml"),
        ("sim own.toml --report own.toml", 2, "own.toml"),
        ("sim own.toml --resume own.toml", 2, "not the result of a run"),
        ("sim own.toml --sweep seed=1..2 --series out", 2, "for a single run"),
        ("sim own.toml --json --csv -", 2, "standard output"),
        ("sim own.toml --capture out --cloud core", 2, "use one of wan"),
        ("sim own.toml --shard 0/4", 2, "I from 1 to N"),
        (
            "sim --rate 1gbit --queue unlimited --set memory=2MB --capture out",
            1,
            "memory limit of 2MB",
        ),
        ("reproduce bmcc-capasity", 2, "`bmcc-capacity`"),
    ] {
        let output = shell(&folder, &format!("$NPEMU {arguments}"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && message.contains(cause),
            "{arguments}: {message}"
        );
    }
    assert_eq!(succeed(&folder, "ls -A; head -n 1 own.toml"), "own.toml\nversion = 1\n");
}

#[test]
fn runs_from_before_a_correction_are_announced_and_kept() {
    let folder = TempDir::new().unwrap();
    succeed(&folder, concat!("cp '", env!("CARGO_MANIFEST_DIR"), "'/lab/tests/released/* ."));
    let merged =
        succeed(&folder, "$NPEMU sim sweep.toml --merge sweep.jsonl 2>&1 >out; cmp out sweep.txt");
    assert!(merged.contains("warning: these results are of revision 1"), "{merged}");
    let resume = "cp sweep.jsonl both; $NPEMU sim sweep.toml --resume both 2>&1 >out";
    let resumed =
        succeed(&folder, &format!("{resume}; head -n 2 both | cmp - sweep.jsonl; wc -l < both"));
    assert!(
        resumed.contains("2 runs in both are of another revision") && resumed.ends_with("\n4\n"),
        "{resumed}"
    );
}

#[test]
fn a_huge_sweep_says_that_it_is_being_checked() {
    // The second run is refused, which shows that the note comes first.
    let sweep = "$NPEMU sim --duration 1ms --sweep seed=1..5000 --sweep rate=1mbit,fast";
    let output = shell(&TempDir::new().unwrap(), sweep);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(message.lines().next().unwrap().contains("checking 10000 runs"), "{message}");
    assert_eq!(output.status.code(), Some(2));
}

#[test]
fn reproduce_fails_once_an_edit_makes_a_claim_differ() {
    let folder = TempDir::new().unwrap();
    let short =
        "$NPEMU sim whole.toml --duration 60s --warmup 40s --rate 4mbit --set start=0s --print";
    let starved = "--set params.max_window=2";
    succeed(
        &folder,
        &format!(
            "$NPEMU reproduce --print bmcc-converge > whole.toml; {short} {starved} > slow.toml"
        ),
    );
    let output = shell(&folder, "$NPEMU reproduce slow.toml -o out");
    let table = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.code() == Some(1) && table.contains("DIFFERS"), "{table}");
    assert_eq!(
        succeed(&folder, "LC_ALL=C ls out | xargs"),
        "index.html results.md slow-1.svg slow-2.svg slow.csv\n"
    );

    let own = "--set 'check=[{value=utilisation,above=0.8}]'";
    let verdict =
        succeed(&folder, &format!("{short} {own} > own.toml; $NPEMU reproduce own.toml --json"));
    assert_eq!(serde_json::from_str::<Value>(&verdict).unwrap()["holds"], true);
}

#[test]
fn the_example_hook_keeps_a_simulated_queue_short_without_loss() {
    let Some(program) = crate::support::example("own_hook") else { return };
    let run = |hook: &str| -> Value {
        let flags = "--protocol cubic --set params.ecn=true --duration 3s --json";
        let script = format!("'{}' sim {flags} {hook}", program.display());
        succeed(&TempDir::new().unwrap(), &script).parse().unwrap()
    };
    let [plain, stepped] = ["", "--feedback step"].map(run);
    let queue = |record: &Value| record["mean_queue_packets"].as_f64().unwrap();
    assert!(plain["loss"] != 0.0 && stepped["loss"] == 0.0, "{plain}\n{stepped}");
    assert!(queue(&stepped) < queue(&plain) / 2.0, "{plain}\n{stepped}");
}

#[test]
fn labels_and_titles_stay_text_in_every_output() {
    let folder = TempDir::new().unwrap();
    let scenario = r#"
        title = "<b>bold</b>\u0001"
        duration = "100ms"
        cloud = [{ rate = "1mbit", delay = "5ms" }]
        flow = [{ protocol = "sack" }]
        sweep = [{ name = "case", labels = ["=1+1", "a\nb\u001B[2J"], rate = ["1mbit", "2mbit"] }]
        check = [{ claim = "<img src=x> *a_b* [c](d) < 1", value = "loss", at_most = 1 }]
        figure = [{ title = "x\u0007<y", x = "case", y = "loss", y_label = "\uFFFE" }]"#;
    fs::write(folder.path().join("odd.toml"), scenario).unwrap();
    let terminal = succeed(
        &folder,
        "$NPEMU sim odd.toml --report r.html; $NPEMU reproduce --list odd.toml
        $NPEMU reproduce odd.toml -o .",
    );
    let read = |name: &str| fs::read_to_string(folder.path().join(name)).unwrap();
    for (output, wanted) in [
        (terminal, "\na b\\u001B[2J "),
        (read("odd.csv"), "\n'=1+1,"),
        (read("odd-1.svg"), "x\\u0007&lt;y"),
        (read("r.html"), "<h1>&lt;b&gt;bold&lt;/b&gt;\\u0001</h1>"),
        (read("results.md"), r"| &lt;img src=x> \*a_b\* \[c\](d) < 1 |"),
    ] {
        assert!(output.contains(wanted), "{wanted} in {output}");
        assert!(!output.contains(['\u{1}', '\u{7}', '\u{1b}', '\u{fffe}']), "{output:?}");
    }
}

#[test]
fn the_example_scheme_fills_a_simulated_link_and_holds_its_queue_at_the_target() {
    let Some(program) = crate::support::example("own_scheme") else { return };
    // A packet takes 2 ms to send.
    for (target, packets) in [("10ms", 5.0..9.0), ("40ms", 20.0..24.0)] {
        let flags = "--protocol drain --rate 4mbit --duration 6s --warmup 3s --json";
        let script = format!("'{}' sim {flags} --set params.target={target}", program.display());
        let record: Value = succeed(&TempDir::new().unwrap(), &script).parse().unwrap();
        let figure = |name: &str| record[name].as_f64().unwrap();
        assert!(figure("utilisation") > 0.99 && figure("loss") == 0.0, "{record}");
        assert!(packets.contains(&figure("mean_queue_packets")), "{record}");
    }
}

#[test]
fn a_simulated_link_can_police_at_its_exit() {
    let flags = "--set rate.shaper=policer --set rate.at=exit --json";
    let record: Value =
        serde_json::from_str(&succeed(&TempDir::new().unwrap(), &format!("{SHORT} {flags}")))
            .unwrap();
    let figure = |key: &str| record[key].as_f64().unwrap();
    assert!(figure("loss") > 0.0 && figure("mean_queue_packets") == 0.0, "{record}");
    assert!((0.2..1.05).contains(&figure("utilisation")), "{record}");
}

#[test]
fn prague_shares_with_cubic_from_a_shorter_queue_and_falls_back_when_bleached() {
    let measures = |name: &str, flags: &str| {
        let file = format!("{}/examples/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        let script = format!("$NPEMU sim '{file}' --set core.rate=10mbit {flags} --json");
        let record: Value = succeed(&TempDir::new().unwrap(), &script).parse().unwrap();
        move |measure: &str| record["measures"][measure].as_f64().unwrap()
    };
    let shared = measures("prague-beside-cubic", "--duration 45s --warmup 10s");
    assert!((0.5..2.0).contains(&shared("ratio")), "{}", shared("ratio"));
    assert!(shared("l4s_rtt_ms") < 23.0 && shared("classic_rtt_ms") > 30.0);
    let bleached = measures("ecn-bleaching", "--duration 30s");
    assert!(bleached("drops_before") == 0.0 && bleached("drops_after") > 0.0);
    assert_eq!(bleached("fallen_back"), 1.0);
}

#[test]
fn a_protocol_that_only_linux_has_points_to_live() {
    let folder = TempDir::new().unwrap();
    let error = |name| {
        String::from_utf8(shell(&folder, &format!("$NPEMU sim --protocol {name}")).stderr).unwrap()
    };
    assert!(error("BBR").contains("`npemu live --protocol linux:bbr`"), "{}", error("BBR"));
    assert!(!error("cubik").contains("linux:") && error("cubik").contains("cubic"));
}

#[test]
fn sample_sets_the_step_of_the_series() {
    let series = format!(
        "{SHORT} --sample 500ms --series a.csv >/dev/null
        {SHORT} --set sample=500ms --series b.csv >/dev/null; cmp a.csv b.csv; cat a.csv"
    );
    assert!(succeed(&TempDir::new().unwrap(), &series).lines().count() <= 8);
}
