//! What `--series`, `--report` and `--plots` record, in virtual time. `tests/live/reports.rs` looks at the pages.

use std::collections::BTreeMap;

use etherparse::PacketBuilder;
use npemu_dataplane::Seed;

use crate::replay::{Folder, MS, Packet, pcap, train, udp, unpack_since};

type Columns = BTreeMap<String, Vec<f64>>;

/// An empty cell is NaN.
fn columns(csv: &[u8]) -> Columns {
    let mut rows = str::from_utf8(csv).unwrap().lines().map(|line| line.split(','));
    let names: Vec<_> = rows.next().unwrap().collect();
    let mut columns = Columns::new();
    for (name, cell) in rows.flat_map(|row| names.iter().zip(row)) {
        columns.entry(name.to_string()).or_default().push(cell.parse().unwrap_or(f64::NAN));
    }
    columns
}

fn series(folder: &Folder, flags: &str) -> Columns {
    folder.replay(&format!("--series s.csv {flags}"));
    columns(&folder.get("s.csv"))
}

/// What a column of rates comes to over the whole run.
fn bytes(series: &Columns, column: &str) -> f64 {
    let starts = [0.0].into_iter().chain(series["time"].iter().copied());
    let spans = series["time"].iter().zip(starts).map(|(end, start)| end - start);
    spans.zip(&series[column]).map(|(span, rate)| span * rate / 8.0).sum::<f64>().round()
}

fn from_port(port: u16) -> Vec<u8> {
    let (headers, mut frame) = (PacketBuilder::ethernet2([2; 6], [4; 6]), Vec::new());
    let (source, destination) = ([0xfd, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1], [0xff; 16]);
    headers.ipv6(source, destination, 9).tcp(port, 80, 0, 0).write(&mut frame, &[0; 51]).unwrap();
    frame
}

/// Bursts of up to 30 packets of 1000 bits, at random times.
fn bursts(count: usize) -> Vec<Packet> {
    let (mut rng, mut time, mut packets) = (Seed(7).rng(), 0, Vec::new());
    for _ in 0..count {
        packets.extend((0..=rng.below(30)).map(|_| (time, udp(0))));
        time += rng.below(35 * MS);
    }
    packets
}

#[test]
fn queueing_delay_and_throughput_are_those_of_a_queue_worked_out_by_hand() {
    let packets = bursts(120);
    let series = series(&Folder::with(&packets), "--rate 1mbit --queue 5000p --delay 7ms");
    let (mut free, mut waits) = (0, vec![Vec::new(); series["time"].len() + 1]);
    for (arrival, _) in &packets {
        let start = free.max(*arrival);
        waits[(start.saturating_sub(1) / (100 * MS)) as usize].push((start - arrival) as f64 / 1e9);
        free = start + MS;
    }
    assert!(series["time"].len() > 15);
    // The last sample has what is left of the run.
    for (row, waits) in waits[..series["time"].len() - 1].iter_mut().enumerate() {
        waits.sort_by(f64::total_cmp);
        let percentile = |share: f64| waits[(share * waits.len() as f64).ceil() as usize - 1];
        for (column, exact, tolerance) in [
            ("time", 0.1 * (row + 1) as f64, 1e-12),
            ("wan.capacity", 1e6, 0.0),
            ("wan.rate", 1e4 * waits.len() as f64, 0.0),
            ("wan.delay", 0.007, 0.0),
            ("wan.queueing", waits.iter().sum::<f64>() / waits.len() as f64, 1e-6),
            ("wan.queueing_median", percentile(0.5), 0.016),
            ("wan.queueing_p99", percentile(0.99), 0.016),
            ("wan.queueing_worst", percentile(1.0), 1e-12),
        ] {
            let found = series[column][row];
            assert!(
                (found - exact).abs() <= tolerance * exact,
                "{column} {row}: {found} for {exact}"
            );
        }
    }
    assert_eq!(bytes(&series, "a_to_b.sent"), 125.0 * packets.len() as f64);
}

#[test]
fn capacity_follows_a_schedule_an_outage_and_each_chance_of_a_trace() {
    let folder = Folder::with(&train(61, 10 * MS));
    let steps =
        r#"[{at="150ms",rate="3mbit"},{at="325ms",down=true},{at="450ms",down=false,rate="off"}]"#;
    let stepped =
        series(&folder, &format!("--rate 1mbit --set 'schedule={steps}' --report r.html"));
    assert_eq!(stepped["wan.capacity"][..4], [1e6, 2e6, 3e6, 0.75e6]);
    assert!(stepped["wan.capacity"][4].is_nan());
    assert_eq!(stepped["wan.dropped.outage"][..5], [0.0, 0.0, 0.0, 8.0, 12.0]);
    let report = String::from_utf8(folder.get("r.html")).unwrap();
    for (time, what) in [
        ("0.150 s", "a step of wan's schedule"),
        ("0.325 s", "an outage of wan begins"),
        ("0.450 s", "an outage of wan ends"),
    ] {
        assert!(report.contains(&format!("{time}</td><td class=\"name\">{what}")));
    }
    folder.replay(
        r#"--rate 1mbit --set 'schedule=[{at="450ms",ramp="300ms",rate="4mbit"}]' --report r.html"#,
    );
    assert_eq!(
        String::from_utf8(folder.get("r.html")).unwrap().matches("schedule</td>").count(),
        2
    );

    folder.put("trace", "10\n10\n100\n150\n250\n");
    let chances = series(&folder, "--set rate.trace=trace")["wan.capacity"].clone();
    let expected = [3.0, 1.0, 3.0, 2.0, 1.0].map(|chances| chances * 1504.0 * 8.0 * 10.0);
    assert_eq!(chances[..5], expected);
}

#[test]
fn the_largest_flows_have_names_and_the_rest_is_counted() {
    // Port 1 sends most, port 9 least.
    let ports = (1..=9u16).flat_map(|port| vec![port; 100 - 10 * usize::from(port)]);
    let mut packets: Vec<_> = ports.zip(0..).map(|(port, at)| (at * MS, from_port(port))).collect();
    packets.push((450 * MS, vec![2; 125]));
    let series = series(&Folder::with(&packets), "");
    for port in 1..=7 {
        let name = format!("tcp [fd00::1]:{port} > [ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff]:80");
        assert_eq!(bytes(&series, &name), 125.0 * f64::from(100 - 10 * port));
    }
    assert_eq!(bytes(&series, "a_to_b.other_flows"), 125.0 * 31.0);
}

#[test]
fn a_report_says_when_its_flows_are_estimates() {
    let said = |flows: u16| {
        let folder = Folder::with(&Vec::from_iter((0..flows).map(|port| (0, from_port(port)))));
        folder.replay("--delay 1ms --report r.html");
        String::from_utf8(folder.get("r.html")).unwrap().contains("are estimates")
    };
    assert_eq!([said(64), said(65)], [false, true]);
}

#[test]
fn recording_changes_no_packet_and_years_of_silence_cost_nothing() {
    let mut packets = bursts(60);
    let later = packets.iter().map(|(time, bytes)| (time + 900_000_000_000 * MS, bytes.clone()));
    packets.extend(later.collect::<Vec<_>>());
    let folder = Folder::with(&packets);
    let flags = "--seed 5 --rate 900kbit --delay 20ms --jitter 5ms --loss 2% --feedback rcp \
        --set queue.discipline=pie --set reorder=5% --log log.csv";
    let plain = (folder.replay(flags).0, folder.get("log.csv"));
    let recorded =
        (folder.replay(&format!("{flags} --series s.csv --sample 3ms")).0, folder.get("log.csv"));
    assert!(plain.0.len() > 1000 && plain == recorded);
    let series = columns(&folder.get("s.csv"));
    assert!(series["time"].len() < 1000 && series["time"].last() > Some(&9e8));
    assert!(series.contains_key("wan.rcp.fair_rate_bits_per_second"));
}

#[test]
fn recording_leaves_the_intervals_of_a_hook_where_they_were() {
    let folder = Folder::with(&[]);
    for protocol in ["xcp", "bmcc"] {
        folder.ends(
            0,
            &format!("$NPEMU sim --protocol {protocol} --duration 1s --capture once.pcap"),
        );
        let once = unpack_since(&folder.get("once.pcap"), 0);
        let again = once.iter().map(|(time, bytes)| (time + 300_007 * MS, bytes.clone()));
        folder.put("in.pcap", pcap(101, &[once.clone(), again.collect()].concat()));
        let flags = format!("--seed 1 --rate 100kbit --queue 9999p --feedback {protocol}");
        let (plain, recorded) =
            (folder.replay(&flags), folder.replay(&format!("{flags} --series s.csv")));
        assert!(plain.0.len() > 1000 && plain == recorded, "{protocol}");
    }
}

#[test]
fn a_silence_hides_no_burst_after_it_and_gets_no_made_up_capacity() {
    let late = train(40, MS).into_iter().map(|(time, bytes)| (time + 600_000 * MS, bytes));
    let folder = Folder::with(&[train(1, 0), late.collect()].concat());
    let flags =
        r#"--rate 9mbit --set repeat=7s --set 'schedule=[{at="1s",rate="2mbit"}]' --report r.html"#;
    let series = series(&folder, flags);
    let [.., silence, _] = series["wan.capacity"][..] else { panic!("{series:?}") };
    assert!(silence.is_nan());
    assert_eq!(series["a_to_b.sent"].last(), Some(&400_000.0));
    let report = String::from_utf8(folder.get("r.html")).unwrap();
    assert!(report.contains("the longest covers") && !report.contains("schedule</td>"));
}

#[test]
fn the_link_that_drops_gets_a_plot_however_little_it_carries() {
    let folder = Folder::with(&train(200, MS));
    let clouds = (0..7).map(|number| format!("{{name='c{number}'}},")).collect::<String>();
    folder.put(
        "c.toml",
        format!("cloud = [{clouds}{{name='c0.b_to_a',loss='50%'}},{{name='last',down=true}}]"),
    );
    let series = series(&folder, "-c c.toml --seed 1 --plots .");
    let plot = |name| String::from_utf8(folder.get(name)).unwrap();
    assert!(plot("drops.svg").contains("last: outage"));
    assert!(plot("c0-b_to_a-a_to_b-throughput.svg").contains("not dropped afterwards"));
    let passed = 125.0 * series["last.dropped"].last().unwrap();
    assert_eq!(bytes(&series, "c0.b_to_a.a_to_b.forwarded"), passed);
}

#[test]
fn a_small_sweep_is_compared_over_time_and_its_warnings_are_on_the_page() {
    let folder = Folder::with(&[]);
    let sim = "$NPEMU sim --profile 3g --duration 2s --sweep seed=1..2 --report r.html";
    let warning = folder.ends(0, &format!("{sim} --plots .")).1;
    let text = |name| String::from_utf8(folder.get(name)).unwrap();
    assert!(warning.contains("slower way") && text("r.html").contains("slower way"));
    assert!(
        ["capacity", "seed 1", "seed 2"].iter().all(|line| text("throughput.svg").contains(line))
    );
    let warning = folder.ends(0, &format!("{sim} --plots none --resume runs")).1;
    assert!(warning.contains("nothing to plot in none"), "{warning}");
}

#[test]
fn the_command_and_the_settings_in_a_report_each_repeat_the_run() {
    let folder = Folder::with(&train(200, MS));
    let first = folder.replay("--netem 'loss 30%' --report r.html").0;
    let report = String::from_utf8(folder.get("r.html")).unwrap().replace("&quot;", "\"");
    let blocks: Vec<_> =
        report.split("<pre>").map(|it| it.split("</pre>").next().unwrap()).collect();
    let [.., command, settings] = blocks[..] else { panic!("{report}") };
    let capture = folder.get("out.pcap");
    folder.ends(0, &format!("rm out.pcap; {}", command.strip_prefix("npemu ").unwrap()));
    assert_eq!(folder.get("out.pcap"), capture);
    folder.put("again.toml", settings);
    assert_eq!(folder.replay("-c again.toml").0, first);
    assert!(report.contains(&format!("by npemu {}.", env!("CARGO_PKG_VERSION"))));
}

#[test]
fn outputs_that_cannot_be_written_are_refused_before_the_run() {
    let folder = Folder::with(&train(3, MS));
    for (flags, message) in [
        ("--report in.pcap", "the same file as in.pcap"),
        ("--series out.pcap", "the same file as out.pcap"),
        ("--report x --series x", "the same file as x"),
        ("--report no/r.html", "its directory does not exist"),
        ("--plots in.pcap", "name another with --plots"),
        ("--series - --json", "standard output"),
        ("--sample 10ms", "--report"),
        ("--series x --sample 0s", "from 1ms to 1h"),
    ] {
        for command in
            ["replay in.pcap -o out.pcap", "$NPEMU run pcap:in.pcap pcap:out.pcap --log -"]
        {
            let flags =
                if command.contains("--log") { flags.replace(" --json", "") } else { flags.into() };
            let stderr = folder.ends(2, &format!("{command} {flags}")).1;
            assert!(stderr.contains(message), "{flags}: {stderr}");
            assert_eq!(folder.names(), ["in.pcap"]);
        }
    }
}

#[test]
fn a_run_of_the_engines_records_all_that_it_sent_and_each_change() {
    let folder = Folder::with(&[train(200, MS), vec![(3_600_000 * MS, udp(0))]].concat());
    let script = r#"export NPEMU_CONTROL=s XDG_RUNTIME_DIR=.
        $NPEMU run pcap:in.pcap pcap:out.pcap --control s --idle sleep --duration 100s --rate 2mbit --queue 1s \
            --series s.csv --report r.html --plots figures & ctl() { $NPEMU ctl "$@"; }
        ctl wait; until ctl stats --json | grep -q '"sent":{"packets":200,'; do sleep 0.05; done
        ctl set delay=5ms queue.discipline=codel; ctl set delay=5ms; ctl add far loss=1%; ctl remove far
        ctl set outage=1h; ctl stop; wait $!"#;
    folder.ends(0, script);
    let series = columns(&folder.get("s.csv"));
    for column in ["wan.rate", "a_to_b.sent", "udp 10.0.0.1:5000 > 10.0.0.2:5001"] {
        assert_eq!(bytes(&series, column), 200.0 * 125.0, "{column}");
    }
    assert!(series["a_to_b.late"].iter().any(|late| *late > 0.0));
    let report = String::from_utf8(folder.get("r.html")).unwrap();
    let changes = report.lines().filter_map(|row| row.split(" s</td><td class=\"name\">").nth(1));
    assert_eq!(
        changes.map(|what| what.trim_end_matches("</td></tr>")).collect::<Vec<_>>(),
        [
            "wan.delay=5ms wan.queue.discipline=codel",
            "far.loss=1% far.name=far",
            "no far.loss no far.name",
            "wan.outage=3600s"
        ]
    );
    assert!(report.contains(str::from_utf8(&folder.get("figures/wan-throughput.svg")).unwrap()));
}

#[test]
fn a_simulation_has_the_same_columns_for_its_links() {
    let folder = Folder::with(&[]);
    let flags =
        "--protocol constant --set params.rate=2mbit --rate 1mbit --queue 10p --duration 2s";
    folder.ends(
        0,
        &format!("$NPEMU sim {flags} --set packet_size=1250 --set sample=100ms --series s.csv"),
    );
    let series = columns(&folder.get("s.csv"));
    let link = series.keys().find_map(|name| name.strip_suffix(".dropped.queue_full")).unwrap();
    let last = |column: &str| series[&format!("{link}.{column}")][19];
    assert_eq!((last("capacity"), last("rate")), (1e6, 1e6));
    // A packet that finds room has nine before it, and the rest of the one being sent.
    assert!((0.09..=0.1).contains(&last("queueing_median")), "{}", last("queueing_median"));
    assert_eq!(last("dropped.queue_full"), last("dropped"));
}
