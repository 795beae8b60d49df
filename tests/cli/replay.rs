//! `npemu replay`, on captures that are built and taken apart here with none of its code.

use std::fs;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const MS: u64 = 1_000_000;
/// A date in 2042, with nanoseconds.
const START: u64 = 2_300_000_000_123_456_789;

/// Nanoseconds since [`START`], and the bytes.
pub(crate) type Packet = (u64, Vec<u8>);

pub(crate) fn udp(number: u8) -> Vec<u8> {
    let mut frame = Vec::new();
    let headers = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64);
    headers.udp(5000, 5001).write(&mut frame, &[number; 83]).unwrap();
    frame
}

/// Frames of 1000 bits numbered from 1, `gap` apart.
pub(crate) fn train(count: u8, gap: u64) -> Vec<Packet> {
    (0..count).map(|index| (u64::from(index) * gap, udp(index + 1))).collect()
}

fn numbers(packets: &[Packet]) -> Vec<u8> {
    packets.iter().map(|(_, bytes)| bytes[124]).collect()
}

fn times(packets: &[Packet]) -> Vec<u64> {
    packets.iter().map(|(time, _)| *time).collect()
}

pub(crate) fn pcap(link: u32, packets: &[Packet]) -> Vec<u8> {
    let mut file = [0xa1b2_3c4d, 0x4_0002, 0, 0, 262_144, link].map(u32::to_le_bytes).concat();
    for (time, bytes) in packets {
        let (date, len) = (START + time, bytes.len() as u32);
        let header = [(date / (1000 * MS)) as u32, (date % (1000 * MS)) as u32, len, len];
        file.extend(header.map(u32::to_le_bytes).concat());
        file.extend(bytes);
    }
    file
}

fn unpack(file: &[u8]) -> Vec<Packet> {
    unpack_since(file, START)
}

pub(crate) fn unpack_since(file: &[u8], start: u64) -> Vec<Packet> {
    assert_eq!(file[..4], 0xa1b2_3c4d_u32.to_le_bytes());
    let (mut rest, mut packets) = (&file[24..], Vec::new());
    while !rest.is_empty() {
        let word = |at: usize| u64::from(u32::from_le_bytes(rest[at..at + 4].try_into().unwrap()));
        let end = 16 + word(8) as usize;
        packets.push((word(0) * 1000 * MS + word(4) - start, rest[16..end].to_vec()));
        rest = &rest[end..];
    }
    packets
}

/// A folder with `in.pcap` in it.
pub(crate) struct Folder(TempDir);

impl Folder {
    pub(crate) fn with(packets: &[Packet]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.put("in.pcap", pcap(1, packets));
        folder
    }

    pub(crate) fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    pub(crate) fn get(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    pub(crate) fn names(&self) -> Vec<String> {
        let entries = self.0.path().read_dir().unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// A shell script in which `replay` is the command.
    fn command(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("replay() {{ \"$NPEMU\" replay \"$@\"; }}; {script}")]);
        command.env("NPEMU", env!("CARGO_BIN_EXE_npemu")).current_dir(self.0.path());
        command
    }

    pub(crate) fn ends(&self, status: i32, script: &str) -> (Vec<u8>, String) {
        let Output { status: ended, stdout, stderr } = self.command(script).output().unwrap();
        let stderr = String::from_utf8(stderr).unwrap();
        assert_eq!(ended.code(), Some(status), "{script}: {stderr}");
        (stdout, stderr)
    }

    /// The packets that come out, and the summary, whose counts must add up.
    pub(crate) fn replay(&self, flags: &str) -> (Vec<Packet>, Value) {
        let (json, _) = self.ends(0, &format!("replay in.pcap -o out.pcap --json {flags}"));
        let (packets, summary): (_, Value) =
            (unpack(&self.get("out.pcap")), serde_json::from_slice(&json).unwrap());
        let count = |value: &Value| value.as_u64().unwrap();
        let dropped: u64 = summary["dropped"].as_object().unwrap().values().map(count).sum();
        assert_eq!(summary["sent"]["packets"], packets.len());
        assert_eq!(
            count(&summary["received"]["packets"]) + count(&summary["duplicated"]),
            packets.len() as u64 + dropped
        );
        (packets, summary)
    }

    fn replay_cloud(&self, keys: &str) -> (Vec<Packet>, Value) {
        self.put("c.toml", format!("version = 1\nseed = 1\n[[cloud]]\nname = \"core\"\n{keys}"));
        self.replay("-c c.toml")
    }
}

#[test]
fn with_no_clouds_a_capture_survives_pcapng_gzip_and_pipes_byte_for_byte() {
    let folder = Folder::with(&train(20, 333));
    let script = "replay in.pcap -o a.pcapng.gz && cat a.pcapng.gz | replay - -o - >b \
                  && replay b -o out.pcap";
    folder.ends(0, script);
    assert!(folder.get("a.pcapng.gz").starts_with(b"\x1f\x8b"));
    assert!(folder.get("b").starts_with(b"\n\r\r\n"));
    assert_eq!(folder.get("out.pcap"), folder.get("in.pcap"));
}

#[test]
fn departures_are_exact_to_the_nanosecond_in_either_direction() {
    let folder = Folder::with(&train(4, 1));
    let flags = "--delay 100000007ns --rate 1mbit --set b_to_a.rate=4mbit";
    let (packets, _) = folder.replay(flags);
    assert_eq!(times(&packets), [1, 2, 3, 4].map(|n| n * MS + 100_000_007));
    let (packets, _) = folder.replay(&format!("{flags} --direction b-to-a"));
    assert_eq!(times(&packets), [1, 2, 3, 4].map(|n| n * MS / 4 + 100_000_007));
}

#[test]
fn a_seed_repeats_a_run_and_a_drawn_seed_is_reported() {
    let folder = Folder::with(&train(200, MS));
    let flags = "--delay 9ms --jitter 3ms --loss 10% --set duplicate=5% --set reorder=5%";
    let (first, summary) = folder.replay(flags);
    let seed = summary["seed"].as_u64().unwrap();
    assert!(folder.replay(&format!("{flags} --seed {seed}")) == (first.clone(), summary));
    assert!(folder.replay(&format!("{flags} --seed {}", seed + 1)).0 != first);
    assert!(times(&first).is_sorted());
}

#[test]
fn a_timestamp_that_steps_back_counts_as_the_one_before_it() {
    let input = [50, 10, 90, 70, 80, 95].map(|time| (time, udp(time as u8)));
    let (packets, summary) = Folder::with(&input).replay("--delay 1us");
    assert_eq!(times(&packets), [1050, 1050, 1090, 1090, 1090, 1095]);
    assert_eq!((numbers(&packets), &summary["stepped_back"]), (numbers(&input), &3.into()));
}

#[test]
fn a_drop_list_drops_exactly_those_packets() {
    let (packets, _) = Folder::with(&train(6, MS)).replay_cloud("loss = { packets = [3, 5] }");
    assert_eq!(numbers(&packets), [1, 2, 4, 6]);
}

#[test]
fn corruption_with_a_repaired_checksum_would_reach_the_application() {
    let input = train(50, MS);
    let keys = "corrupt = { probability = \"100%\", repair_checksum = true }";
    let (packets, _) = Folder::with(&input).replay_cloud(keys);
    assert_eq!(packets.len(), 50);
    for ((_, after), (_, before)) in packets.iter().zip(&input) {
        assert!(after[..40] == before[..40] && after[42..] != before[42..]);
        let parsed = SlicedPacket::from_ethernet(after).unwrap();
        let (Some(NetSlice::Ipv4(ip)), Some(TransportSlice::Udp(udp))) =
            (parsed.net, parsed.transport)
        else {
            panic!("the packet is no longer UDP");
        };
        let right = udp.to_header().calc_checksum_ipv4(&ip.header().to_header(), udp.payload());
        assert_eq!(right, Ok(udp.checksum()));
    }
}

#[test]
fn the_log_tells_what_was_dropped_when_where_and_why() {
    let folder = Folder::with(&train(4, 10));
    let flags = "--rate 1mbit --queue 2p --delay 1500us --set loss.every=2";
    folder.replay(&format!("{flags} --log log.csv"));
    let expected = "\
packet,arrival_ns,departure_ns,dropped_ns,direction,length,cloud,reason,marks
4,30,,30,a_to_b,125,wan,queue_full,
2,10,,2000000,a_to_b,125,wan,loss,
1,0,2500000,,a_to_b,125,,sent,
3,20,4500000,,a_to_b,125,,sent,
";
    assert_eq!(String::from_utf8(folder.get("log.csv")).unwrap(), expected);
    folder.replay(&format!("{flags} --log log.jsonl"));
    let lines = folder.get("log.jsonl");
    let lines = serde_json::Deserializer::from_slice(&lines).into_iter::<Value>();
    let reasons: Vec<_> = lines.map(|line| line.unwrap()["reason"].take()).collect();
    assert_eq!(reasons, ["queue_full", "loss", "sent", "sent"]);
}

#[test]
fn a_repeating_outage_counts_from_the_first_packet() {
    let keys = "schedule = [{ at = \"2ms\", outage = \"2ms\" }]\nrepeat = \"5ms\"";
    let (packets, summary) = Folder::with(&train(12, MS)).replay_cloud(keys);
    assert_eq!(numbers(&packets), [1, 2, 5, 6, 7, 10, 11, 12]);
    assert_eq!(summary["dropped"]["outage"], 4);
}

#[test]
fn packets_behind_a_link_that_never_moves_again_are_counted_and_the_replay_ends() {
    let folder = Folder::with(&train(5, 0));
    let keys = "rate = \"1mbit\"\nschedule = [{ at = \"2500us\", rate = \"0bit\" }]";
    let (packets, summary) = folder.replay_cloud(keys);
    assert_eq!((numbers(&packets), &summary["dropped"]["shutdown"]), (vec![1, 2], &3.into()));
}

#[test]
fn addresses_are_rewritten_behind_every_link_header_and_unknown_ones_pass_unchanged() {
    let folder = Folder::with(&[]);
    let cooked = [&[0; 14][..], b"\x08\0"].concat();
    let cooked2 = [b"\x08\0", &[0; 18][..]].concat();
    let mut rewritten = Vec::new();
    let headers = PacketBuilder::ipv4([192, 0, 2, 77], [10, 0, 0, 2], 64).udp(5000, 5001);
    headers.write(&mut rewritten, &[1; 83]).unwrap();
    let original = &udp(1)[14..];
    for (link, header, expected) in [
        (101, &[][..], &rewritten[..]),
        (0, b"\0\0\0\x02", &rewritten),
        (113, &cooked, &rewritten),
        (276, &cooked2, &rewritten),
        (147, &[], original),
    ] {
        folder.put("in.pcap", pcap(link, &[(0, [header, original].concat())]));
        let rule = "rewrite = [{ write = [{ field = \"ipv4.src\", value = \"192.0.2.77\" }] }]";
        let (_, summary) = folder.replay_cloud(rule);
        assert_eq!(folder.get("out.pcap"), pcap(link, &[(0, [header, expected].concat())]));
        assert_eq!(summary["warnings"].to_string().contains("unknown link type"), link == 147);
    }
}

#[test]
fn a_capture_cut_off_mid_packet_gives_its_whole_packets_and_a_warning() {
    let folder = Folder::with(&train(3, MS));
    let (_, stderr) = folder.ends(0, "head -c 400 in.pcap | replay - -o out.pcap");
    assert!(stderr.contains("warning: standard input is cut off"), "{stderr}");
    assert_eq!(unpack(&folder.get("out.pcap")), train(2, MS));
}

#[test]
fn bad_input_and_clashing_names_are_refused_and_change_no_file() {
    let folder = Folder::with(&train(3, MS));
    folder.put("out.pcap", "old");
    folder.put("c.toml", "version = 1");
    folder.put("damaged", [folder.get("in.pcap"), vec![0xff; 16]].concat());
    folder.put("raw", pcap(101, &train(1, 0)));
    folder.ends(0, "ln in.pcap link; replay raw -o 1.pcapng; replay in.pcap -o 2.pcapng");
    let before = folder.names();
    for (script, cause) in [
        ("replay missing -o out.pcap", "cannot read missing"),
        ("replay . -o out.pcap", "cannot read ."),
        ("replay c.toml -o out.pcap", "not a pcap"),
        ("replay damaged -o out.pcap --log log", "damaged at byte 447"),
        ("cat 1.pcapng 2.pcapng | replay - -o out.pcap", "two link types"),
        ("replay in.pcap -o link", "same file as in.pcap"),
        ("replay - -o in.pcap <in.pcap", "same file as standard input"),
        ("replay in.pcap -o - >>in.pcap", "same file as in.pcap"),
        ("replay in.pcap -o out.pcap --log link", "same file as in.pcap"),
        ("replay in.pcap -o new --log ./new", "same file as new"),
        ("replay in.pcap -c c.toml -o c.toml", "same file as c.toml"),
        ("replay in.pcap -o - --json", "only one of"),
        ("replay in.pcap -o /dev/stdout --log -", "only one of"),
        ("replay in.pcap -o out.pcap --delay 5", "unit"),
    ] {
        let (_, stderr) = folder.ends(2, script);
        assert!(stderr.contains(cause), "{script}: {stderr}");
        assert_eq!((folder.names(), folder.get("out.pcap")), (before.clone(), b"old".to_vec()));
        assert_eq!(unpack(&folder.get("in.pcap")), train(3, MS));
    }
}

#[test]
fn a_write_that_fails_leaves_neither_output() {
    let folder = Folder::with(&train(100, MS));
    for (script, cause) in [
        ("trap '' XFSZ; ulimit -f 12; replay in.pcap -o out --log log", "cannot write out"),
        ("replay in.pcap -o out --log /dev/full", "cannot write /dev/full: No space"),
    ] {
        let (_, stderr) = folder.ends(1, script);
        assert!(stderr.contains(cause), "{stderr}");
        assert_eq!(folder.names(), ["in.pcap"]);
    }
}

#[test]
fn a_signal_half_way_leaves_nothing_behind() {
    let folder = Folder::with(&[]);
    for signal in [Signal::TERM, Signal::KILL] {
        let mut command = folder.command("exec \"$NPEMU\" replay - -o out.pcap --log log");
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        // Far more than the pipe and the buffers hold, so output has been written when this returns.
        let file = pcap(1, &vec![(0, vec![0; 60_000]); 30]);
        let mut input = child.stdin.take().unwrap();
        input.write_all(&file).unwrap();
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert!(!child.wait().unwrap().success());
        assert_eq!(folder.names(), ["in.pcap"]);
    }
}

#[test]
fn a_reader_that_leaves_early_is_no_error() {
    let folder = Folder::with(&vec![(0, vec![0; 60_000]); 30]);
    let (_, stderr) = folder.ends(0, "{ replay in.pcap -o -; echo status $? >&2; } | head -c 1");
    assert!(stderr.ends_with("status 0\n"), "{stderr}");
}

#[test]
fn the_live_engines_play_and_record_captures_and_lose_what_a_replay_loses() {
    let folder = Folder::with(&train(100, MS / 10));
    let flags = "--delay 5ms --loss 20% --seed 3";
    let run = "XDG_RUNTIME_DIR=$PWD \"$NPEMU\" run --idle sleep pcap:in.pcap";
    folder.ends(0, &format!("{run} pcap:live.pcap {flags}"));
    let live = unpack_since(&folder.get("live.pcap"), 0);
    assert_eq!(numbers(&live), numbers(&folder.replay(flags).0));
    assert!(folder.ends(2, &format!("{run} pcap:./in.pcap")).1.contains("in.pcap"));
    assert_eq!(unpack(&folder.get("in.pcap")), train(100, MS / 10));
}

#[test]
fn a_pipe_gets_what_had_left_before_the_damage() {
    let folder = Folder::with(&train(5, 10 * MS));
    folder.put("damaged", [folder.get("in.pcap"), vec![0xff; 16]].concat());
    folder.ends(2, "replay damaged -o - --delay 1ms >piped");
    assert_eq!(numbers(&unpack(&folder.get("piped"))), [1, 2, 3, 4]);
}

#[test]
fn packets_in_flight_are_bounded_and_those_that_left_do_not_count() {
    let folder = Folder::with(&train(200, MS));
    assert_eq!(folder.replay("--delay 20ms --loss 5% --memory 30kB").1["received"]["packets"], 200);
    let doubling: String = (0..12)
        .map(|number| format!("[[cloud]]\nname = 'c{number}'\nduplicate = '100%'\n"))
        .collect();
    folder.put("doubling.toml", doubling);
    folder.put("lossy.toml", [folder.get("doubling.toml"), b"loss = '100%'".into()].concat());
    for flags in ["--delay 1s", "-c doubling.toml", "-c lossy.toml --log log.csv"] {
        let (_, said) =
            folder.ends(1, &format!("replay in.pcap -o big.pcap --memory 30kB {flags}"));
        assert!(said.contains("need more than the memory limit of 30kB"), "{said}");
        assert_eq!(folder.names(), ["doubling.toml", "in.pcap", "lossy.toml", "out.pcap"]);
    }
}

#[test]
fn flags_reach_max_run_the_policer_a_rate_at_the_exit_and_a_flush() {
    let folder = Folder::with(&train(14, MS));
    let (left, _) = folder.replay("--loss 100% --set loss.max_run=4");
    assert_eq!(numbers(&left), [5, 10]);

    let (left, summary) =
        folder.replay("--rate 0 --set rate.shaper=policer --set rate.burst=1600B");
    assert_eq!((left, &summary["dropped"]["policer"]), (train(12, MS), &2.into()));

    let cut = "--rate 2mbit --delay 50ms --set 'schedule=[{at=1us,delay=1ms}]'";
    let (left, _) = folder.replay(&format!("{cut} --set rate.at=exit"));
    assert!(times(&left).into_iter().eq((1..=14).map(|sent| 50 * MS + sent * MS / 2)));

    let (left, summary) =
        folder.replay("--delay 3ms --set 'schedule=[{at=5ms,for=7ms,down=flush}]'");
    assert_eq!((numbers(&left), &summary["dropped"]["outage"]), (vec![1, 2, 3, 13, 14], &9.into()));
}
