//! Timelines, as people and their tools write them.

use super::*;

const TIMELINE: &str = "time (s),rate (Mbit/s),delay (ms),loss (%)\n0,10,20,0\n1.5,2.5,,0.25\n";

fn timeline(text: &str) -> Result<Config> {
    described(text, "")
}

/// The timeline in `text`, in a cloud that also has `keys`.
fn described(text: &str, keys: &str) -> Result<Config> {
    let toml = format!("seed = 1\n[[cloud]]\ntimeline.file = 'link.csv'\n{keys}");
    load_with(&toml, &[("link.csv", text)])
}

#[track_caller]
fn assert_means(config: Result<Config>, keys: &str) -> Config {
    let config = config.unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(config.settings(), cloud(keys).settings(), "{:?}", config.files());
    assert_reloads(&config);
    config
}

const TWO_ROWS: &str =
    "rate = '8mbit'\ndelay = '30ms'\nschedule = { at = '2s', rate = '1.25mbit', delay = '45ms' }";

#[test]
fn a_timeline_is_a_schedule_however_it_was_saved() {
    let written = cloud(
        "rate = '10mbit'\ndelay = '20ms'\nschedule = { at = '1.5s', rate = '2.5mbit', loss = '0.25%' }",
    );
    for csv in [
        TIMELINE,
        "sep=;\nDrive test;;;\n\nTIME [S];Rate [MBIT/S];Delay [ms];Loss [%];\n0;10;20;0;\n;;;;\n1,500;2,5;;0,25;",
        "\"time_ms\",\"bandwidth_kbit\",\"latency_\u{b5}s\",\"loss_pct\"\n0,\"1e4\",20000,0\n1500,2500,,\"0,25\"",
        "# loss\tt\trate\tdelay\tnote\n0\t0\t1.25 MB/s\t20 ms\tv1,5\n0.25 %\t1500ms\t2500kbit",
        "time s, rate_mbit_s, delay/s, loss (fraction)\n0, 10, 0.020000000000000004, 0\n1.5, 2.4999999999, , 0.0025",
    ] {
        let config = timeline(csv).unwrap_or_else(|error| panic!("{error}"));
        assert_eq!(config.settings(), written.settings(), "{csv}");
        assert_reloads(&config);
    }
    let sided = timeline("time_s,b_to_a.delay_ms,b_to_a.down\n1,5,1").unwrap();
    assert_eq!(
        sided.settings(),
        cloud("b_to_a.schedule = { at = '1s', delay = '5ms', down = true }").settings()
    );
}

#[test]
fn other_columns_and_an_empty_file_are_warned_of() {
    let config = timeline("time_s,signal (dBm),delay_ms\n0,-71.5,20").unwrap();
    assert_eq!(config.settings(), cloud("delay = '20ms'").settings());
    assert_eq!(
        config.warnings(),
        ["/lab/link.csv:1: column `signal (dBm)` is not a setting, and is ignored"]
    );
    assert_eq!(load_with("\n", &[]).unwrap().warnings(), ["/lab/test.toml:1: this file is empty"]);
}

#[test]
fn a_doubtful_timeline_is_refused_at_its_line() {
    for (csv, line, problem) in [
        ("0,10\n1,20", 1, "no header"),
        ("time_s,delay_ms,latency_ms\n0,1,1", 1, "same thing"),
        ("time,delay_ms\n0,1\n1,2", 3, "no unit"),
        ("time_s,loss\n0,0.01", 2, "no unit"),
        ("time_s,rate_mbit,dealy (ms)\n0,1,1", 1, "unknown column"),
        ("time_s,speed\n0,1", 1, "no column sets"),
        ("time_s,rate_mbit\n#VALUE!,1\n1,2", 2, "number"),
        ("time_s,rate_mbps\n0,10", 2, "bits to some"),
        ("time_s,rate_kbit\n0,\"1,500\"", 2, "thousands"),
        ("time_s;rate_kbit\n0;1.500", 2, "thousands"),
        ("time_s;rate_kbit\n0,5;20\n1;1.500", 3, "both points and commas"),
        ("time_s,rate_mbit\n0,2,5", 2, "no heading"),
        ("time_s,rate_mbit\n,2", 2, "no time"),
        ("time_s,rate_mbit\n2,1\n1,1", 3, "earlier"),
        ("time_s,rate_mbit\n0,1\n1700000000,1", 3, "out of range"),
        ("time_s,rate_mbit\n1700000000000,1", 2, "too large"),
        ("timestamp,rate_mbit\n1700000000,1", 2, "no unit"),
        ("time_s,throughput\n0,1", 2, "no unit"),
        ("time_s,throughput (Mbps)\n0,1", 2, "bits to some"),
        ("time_s rate_mbit delay_ms\n0 1 2\n1 5", 3, "lacks a cell"),
        ("time,delay_ms\n12:30,1", 2, "not a clear date or time"),
        ("time,delay_ms\n12:30:00,1\n5,1", 3, "not a clear date or time"),
        ("time,delay_ms\n2023-02-29 00:00:00,1", 2, "not a clear date or time"),
        ("time,delay_ms\n01/02/2024 23:00,1\n02/02/2024 01:00,1", 3, "day or with the month"),
        ("time,delay_ms\n12:30:05,1\n12:30:04,1", 3, "earlier"),
        ("{\"time_s\":{\"0\":0}}", 1, "expected a number"),
        ("[{\"time_s\":0,\"delay_ms\":1},\n{\"time_s\":1,", 2, "expected"),
        ("[{\"time_s\":0,\n\"time_s\":1}]", 2, "twice"),
        ("64 bytes from h: icmp_seq=1 ttl=9 time=5 ms", 1, "no timestamp"),
        ("[1.0] 64 bytes from h: icmp_seq=1 ttl=9 time=5 ms\nPING h", 2, "second run"),
        ("[1.0] 64 bytes from h: icmp_seq=1 ttl=9 ti", 1, "cut short"),
        ("time_s,rate_mbit\n1,NaN", 2, "number"),
        ("time_s,delay_ms\n1,-5", 2, "negative"),
    ] {
        let error = timeline(csv).expect_err(csv);
        assert!(
            error.place() == Some(("/lab/link.csv", line)) && error.problem().contains(problem),
            "{error}"
        );
    }
}

#[test]
fn what_tools_write_is_read_without_a_warning() {
    for text in [
        // pandas: the index, once and after a second trip; records; a printed frame.
        ",time_s,rate_mbit,delay_ms\n0,0.0,8.0,30\n1,2.0,1.25,45\n",
        ",Unnamed: 0,time_s,rate_mbit,delay_ms\n0,7,0.0,8.0,30\n1,8,2.0,1.25,45\n",
        r#"[{"time_s":0,"rate_mbit":8,"delay_ms":30,"note":"a\",}"},{"delay_ms":45,"time_s":2,"rate_mbit":1.25}]"#,
        "{\"time_s\": 0, \"rate_mbit\": 8, \"delay_ms\": 30}\n{\"time_s\": 2, \"rate_mbit\": 1.25, \"delay_ms\": 45, \"note\": null}\n",
        // R: write.csv with mended names, write.table, and write.csv2.
        "\"\",\"time..s.\",\"rate..Mbit.s.\",\"delay..ms.\"\n\"1\",0,8,30\n\"2\",2,1.25,4.5e+01\n",
        "\"time_s\" \"rate_mbit\" \"delay_ms\" \"note\"\n\"1\" 0 8 30 \"a b\"\n\"2\" 2 1.25 45 NA\n",
        "\"\";\"time_s\";\"rate_mbit\";\"delay_ms\"\n\"1\";0;8;30\n\"2\";2;1,25;45\n",
        // NumPy's savetxt.
        "# time and rate of a drive\n# time_s rate_mbit delay_ms\n0.000000000000000000e+00 8.000000000000000000e+00 3.0e+01\n2.0e+00 1.25e+00 45.\n",
        // Spreadsheets: line breaks in cells, a stray quote, and a row of units.
        "\"time\n(s)\",note,rate_mbit,delay_ms\n0,\"a,\n9,\"\"b\"\"\n# c\",8,30\n2,,1.25,45",
        "time_s,rate_mbit,delay_ms,note\n0,8,30,\"the 5\n2,1.25,45,a 5\" dish",
        "Time series, as measured\nTime,Rate,Delay\ns,Mbit/s,[ms]\n0,8,30\n2,1.25,45",
        "time_s;rate_kbit;delay (ms)\n-;[-];ms\n0;8 000;30\n2;1'250,0;45",
        // Copied from a page.
        "```csv\ntime_s,rate_mbit,delay_ms\n0,8,30\n2,1.25,45\n```",
        "```json\n// A drive\n[{\"t_s\":0,\"bw_mbit\":8,\"owd_ms\":30},{\"t_s\":2,\"bw_mbit\":1.25,\"owd_ms\":45}]\n```\n",
        // Blanks.
        "  time (s)   rate (Mbit/s)  delay (in ms)\n  0   8    30\n  2 \t 1.25 45  ",
        "time rate delay\n0 s 8 Mbit/s 30 ms\n2s 1.25mbit 45ms",
        // The usual names.
        "seconds\tthroughput (Mbit/s)\tone-way delay (ms)\n0\t8\t30\n2\t1.25\t45",
        "elapsedMs,bits_per_second,rttMs\n0,8000000,60\n2000,1250000,90",
        "duration (milliseconds),speed (kB/s),ping (s)\n2000,1000,0.06\n500,156.25,0.09",
        // Sabre.
        r#"[ {"duration_ms": 2000, "bandwidth_kbps": 8000, "latency_ms": 60},
             {"duration_ms": 700, "bandwidth_kbps": 1250, "latency_ms": 90} ]"#,
    ] {
        assert_eq!(assert_means(timeline(text), TWO_ROWS).warnings(), [""; 0], "{text}");
    }
}

#[test]
fn dates_and_times_of_day_count_from_the_first_row() {
    for (heading, first, second) in [
        ("time_s", "1712345678.123456789", "1712345680.123456789"),
        ("timestamp (ms)", "1712345678000", "1712345680000"),
        ("epoch_ns", "1712345678000000001", "1712345680000000001"),
        ("time", "09:15:59.25", "09:16:01.25"),
        ("time", "23:59:59", "00:00:01"),
        ("time", "11:59:59 AM", "12:00:01 PM"),
        ("time", "59:59.5", "60:01.5"),
        ("time", "0 days 23:59:59", "1 days 00:00:01"),
        ("datetime", "2024-02-29 23:59:59", "2024-03-01 00:00:01"),
        ("date", "2023-12-31 23:59:58", "2024-01-01"),
        ("Time (UTC)", "2024-03-31T01:59:59+01:00", "2024-03-31T03:00:01+02:00"),
        ("ts", "2024-06-01T00:00:00.5Z", "2024-05-31T20:30:02.5-0330"),
        ("Timestamp", "2017.11.30_16.48.26", "2017.11.30_16.48.28"),
        ("time", "01/02/2024 10:00:00", "01/02/2024 10:00:02"),
        ("time", "1/31/2024 23:59:59", "2/1/2024 0:00:01"),
        ("time", "01.02.2024 23:59:59", "02.02.2024 00:00:01"),
    ] {
        let text = format!("{heading},rate_mbit,delay_ms\n{first},8,30\n{second},1.25,45");
        let config = assert_means(timeline(&text), TWO_ROWS);
        assert!(config.summary().contains(&format!("counted from `{first}`")), "{text}");
    }
    let blanks = "time rate_mbit delay_ms\n2024-05-01 10:00:00 8 30\n2024-05-01 10:00:02 1.25 45";
    assert_means(timeline(blanks), TWO_ROWS);
}

#[test]
fn a_late_start_keeps_its_meaning_and_is_warned_of() {
    let late = timeline("time_s,delay_ms\n7200,5\n7201,6");
    let late = assert_means(
        late,
        "schedule = [{at = '2h', delay = '5ms'}, {at = '7201s', delay = '6ms'}]",
    );
    assert!(late.warnings()[0].starts_with("/lab/link.csv:2: the first row comes 7200s after"));
}

#[test]
fn up_and_down_are_the_subscribers_and_other_names_give_way_to_npemus() {
    let sided =
        timeline("t_s,Download (Mbit/s),UL_bitrate_kbit,packet loss (%)\n0,9,700,NA\n1,,,2");
    assert_means(
        sided,
        "b_to_a.rate = '9mbit'\na_to_b.rate = '700kbit'\nschedule = {at = '1s', loss = '2%'}",
    );
    let both = "date,time_s,goodput_mbit,rate_mbit,rtt_ms,delay_ms,speed (km/h),loss_pct\n2024-01-01,0,1,2,3,4,5";
    let both = assert_means(timeline(both), "rate = '2mbit'\ndelay = '4ms'");
    for column in ["date", "goodput_mbit", "rtt_ms", "speed (km/h)", "loss_pct"] {
        let about = format!("column `{column}` is");
        assert!(both.warnings().iter().any(|warning| warning.contains(&about)), "{column}");
    }
}

#[test]
fn a_file_with_no_header_is_read_as_the_refusal_says() {
    let (pairs, delays) = ("0.0\t8.0\n2.0\t1.25\n", "31\n28\n\n30\n");
    for (text, advice, meaning) in [
        (
            pairs,
            &["timeline.columns=time_s,rate_mbit"][..],
            "rate = '8mbit'\nschedule = {at = '2s', rate = '1.25mbit'}",
        ),
        (
            delays,
            &["timeline.columns=delay_ms", "timeline.step=10ms"],
            "delay = '31ms'\nschedule = [{at = '10ms', delay = '28ms'}, {at = '20ms', delay = '30ms'}]",
        ),
    ] {
        let load = |set: &[&str]| {
            let mut document = Document::default();
            document.apply(&edits(&[&["seed=1"], set].concat())?)?;
            Loader::default().load(document, &files(&[("f", text)]))
        };
        for key in ["timeline", "rate.trace"] {
            let error = load(&[&format!("{key}=f")]).unwrap_err();
            assert!(
                advice.iter().all(|it| error.fix().contains(it)) && !error.fix().contains("sort")
            );
        }
        assert_means(load(&[&["timeline=f"], advice].concat()), meaning);
        let one_way = load(&[advice, &["b_to_a.timeline=f"]].concat()).unwrap();
        assert_eq!(one_way.settings().clouds[0].b_to_a, cloud(meaning).settings().clouds[0].b_to_a);
        assert!(load(advice).unwrap_err().problem().contains("`file` is missing"));
    }
    assert_eq!(
        edits(&["timeline={file=f,step=1s}"]).unwrap()[0].files(),
        [std::path::Path::new("/lab/f")]
    );
}

#[test]
fn named_columns_stand_in_for_a_header_that_lacks_units() {
    let text = "when,cell,bw,lat\n0,a7,8,30\n2,a9,1.25,45";
    assert_means(
        described(text, "timeline.columns = ['time (s)', '-', 'rate_mbit', 'delay_ms']"),
        TWO_ROWS,
    );
    let error = timeline("time_s,rssi,bw,delay_ms\n0,-70,8,30").unwrap_err();
    assert!(error.fix().ends_with("timeline.columns=time_s,-,rate_Mbit/s,delay_ms"), "{error}");
    assert_means(described("rate_mbit,delay_ms\n8,30\n1.25,45", "timeline.step = '2s'"), TWO_ROWS);
    let gap = described("delay_ms\n5\n\"\"\n7", "timeline.step = '1s'");
    assert_means(gap, "delay = '5ms'\nschedule = [{at = '1s'}, {at = '2s', delay = '7ms'}]");
    for (text, keys, problem) in [
        ("0 1 2", "timeline.columns = 'time_s,delay_ms'", "does not have the 2 cells"),
        ("0,5", "timeline.columns = 'delay_ms'\ntimeline.step = '1s'", "does not have the 1"),
        ("0 1", "timeline.columns = 'time_s,weather'", "unknown column"),
        ("0 1", "timeline.columns = 'time_s,delay_ms'\ntimeline.step = '1s'", "both give"),
        ("5", "timeline.columns = 'delay_ms'", "no times"),
    ] {
        let error = described(text, keys).unwrap_err();
        assert!(error.problem().contains(problem), "{error}");
    }
}

#[test]
fn a_ping_log_gives_half_the_round_trip_each_way_and_its_gaps_as_loss() {
    // Probes leave each second. The sixth reply overtakes the fifth, and the second comes twice.
    let log = "PING far (10.0.0.9) 56(84) bytes of data.
[1712000001.040000] 64 bytes from 10.0.0.9: icmp_seq=2 ttl=57 time=40.0 ms
[1712000001.050000] 64 bytes from 10.0.0.9: icmp_seq=2 ttl=57 time=50.0 ms (DUP!)
[1712000002.001000] From 10.0.0.1 icmp_seq=3 Destination Host Unreachable
[1712000004.000000] no answer yet for icmp_seq=4
[1712000005.062000] 64 bytes from 10.0.0.9: icmp_seq=6 ttl=57 time=62,0 ms
[1712000005.200000] 64 bytes from 10.0.0.9: icmp_seq=5 ttl=57 time=1200 ms

--- far ping statistics ---
7 packets transmitted, 3 received, +1 duplicates, 57.1429% packet loss, time 6009ms
";
    let config = timeline(log).unwrap();
    for direction in Direction::BOTH {
        let replayed = delays(&send_in(direction, &config, 8, 60, ms(1000)));
        assert_eq!(replayed, [None, Some(20), None, None, Some(600), Some(31), None, Some(31)]);
    }
    assert!(
        config
            .summary()
            .contains("over 7s, half of ping's round trip each way, 4 of 7 probes lost")
    );

    let wrapped = "64 bytes from h: icmp_seq=65535 ttl=9 time=4 ms\n64 bytes from h: icmp_seq=0 ttl=9 time=6 ms";
    let wrapped = described(wrapped, "timeline.step = '200ms'\nloss = '1%'");
    assert_means(wrapped, "loss = '1%'\ndelay = '2ms'\nschedule = {at = '200ms', delay = '3ms'}");
}

#[test]
fn options_wait_for_the_amount_that_a_step_brings() {
    let config = described("time_s,rate_mbit\n0,8\n2,4", "rate.burst = '9kB'");
    assert_means(
        config,
        "rate = {limit = '8mbit', burst = '9kB'}\nschedule = {at = '2s', rate = '4mbit'}",
    );
    let passing = try_cloud("loss.burst = 3\nschedule = {at = '1s', for = '1s', loss = '2%'}");
    assert_means(
        passing,
        "schedule = {at = '1s', for = '1s', loss = {probability = '2%', burst = 3}}",
    );
    let never = described("time_s,delay_ms\n0,8", "rate.burst = '9kB'").unwrap_err();
    assert!(never.problem().contains("options but no amount"));
}

#[test]
fn the_summary_gives_the_duration_and_each_columns_range_and_mean_over_time() {
    let config =
        timeline("time_s,rate_mbit,b_to_a.loss_pct,queue_p\n0,10,0,8\n3,2,,\n4,6,5,18").unwrap();
    let digest = "timeline link.csv: 3 rows over 4s
  rate       least 2Mbit/s, mean 7.6Mbit/s, greatest 10Mbit/s
  b_to_a.loss least 0%, mean 1%, greatest 5%
  queue      least 8p, mean 10p, greatest 18p
";
    assert!(config.summary().ends_with(digest), "{}", config.summary());
}

#[test]
fn a_key_that_the_steps_replace_from_the_start_is_warned_of() {
    let warnings = |csv: &str, keys: &str| described(csv, keys).unwrap().warnings().join("\n");
    let (both, one) = ("time_s,delay_ms,queue\n0,20,9p\n", "time_s,b_to_a.delay_ms\n0,20\n");
    for (csv, keys) in [(both, "delay = '5ms'"), (one, "b_to_a.delay = '5ms'")] {
        let said = warnings(csv, &format!("rate = '1mbit'\n{keys}"));
        assert_eq!(said.matches("its timeline sets delay from the start").count(), 1, "{said}");
    }
    let said = cloud("loss = '1%'\nschedule = { at = '0s', loss = '2%' }").warnings().join("");
    assert!(said.contains("its schedule sets loss from the start"), "{said}");

    assert_eq!(warnings(one, "delay = '5ms'"), "");
    assert_eq!(warnings("time_s,delay_ms\n1,20\n", "delay = '5ms'"), "");
    assert_eq!(warnings(both, "rate = '1mbit'\nqueue.discipline = 'codel'"), "");
    let passing = cloud("loss = '1%'\nschedule = { at = '0s', for = '1s', loss = '2%' }");
    assert!(passing.warnings().is_empty());
}

#[test]
fn a_row_that_changes_nothing_says_so() {
    let summary = timeline("time_s,delay_ms\n0,20\n2,30\n4,30\n").unwrap().summary();
    assert!(summary.contains("at 4s: no change"), "{summary}");
}
