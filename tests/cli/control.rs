//! `npemu run` on `pcap:` ports, driven by `npemu ctl` and by signals.

use std::fs;
use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Output, Stdio};

use npemu_control::stats::Stats;
use npemu_nic_io::capture::{Format, Interface, Item, LinkType, Reader, Record, Writer};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// Plays ten packets at once and then waits for an hour.
const ENDLESS: &str = "pcap:endless.pcap pcap:out.pcap";

/// A folder with sources to play, in which commands run and keep their sockets.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(TempDir::new().unwrap());
        for (name, last) in
            [("endless.pcap", 3_600_000_000_000), ("5s.pcap", 5_000_000_000), ("short.pcap", 0)]
        {
            let file = fs::File::create(desk.path(name)).unwrap();
            let mut writer = Writer::new(file, Format::Pcap).unwrap();
            writer.add_interface(Interface::new(LinkType::ETHERNET)).unwrap();
            for time in [0; 10].into_iter().chain([last]) {
                writer.write(&Record::new(time, &[2; 100])).unwrap();
            }
            writer.finish().unwrap();
        }
        desk
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_npemu"));
        command.args(args.split(' ')).current_dir(self.0.path());
        // Left to search, ctl could find a real emulator on this machine.
        command.env("XDG_RUNTIME_DIR", self.0.path()).env("NPEMU_CONTROL", "npemu.sock");
        command
    }

    #[track_caller]
    fn ok(&self, args: &str) -> String {
        let Output { status, stdout, stderr } = self.command(args).output().unwrap();
        assert!(status.success(), "{args}: {}", stderr.escape_ascii());
        String::from_utf8(stdout).unwrap()
    }

    #[track_caller]
    fn fails(&self, args: &str, code: i32, message: &str) {
        let output = self.command(args).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(code) && stderr.contains(message), "{args}: {stderr}");
    }

    fn spawn(&self, args: &str) -> Running {
        let mut child =
            self.command(args).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Running { notes: BufReader::new(child.stderr.take().unwrap()).lines(), child }
    }

    fn run(&self, args: &str) -> Running {
        let mut run = self
            .spawn(&format!("run --idle sleep --json --duration 100s --control npemu.sock {args}"));
        run.note("ready");
        run
    }

    fn wait_for_ten_packets(&self) {
        let received = |json: String| serde_json::from_str::<Stats>(&json).unwrap().a_to_b.received;
        while received(self.ok("ctl stats --json")).packets < 10 {}
    }
}

struct Running {
    child: Child,
    notes: Lines<BufReader<ChildStderr>>,
}

impl Running {
    /// The next line on standard error that starts like this.
    #[track_caller]
    fn note(&mut self, start: &str) -> String {
        self.notes.by_ref().map(Result::unwrap).find(|line| line.starts_with(start)).expect(start)
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    fn output(mut self) -> String {
        let output = std::io::read_to_string(self.child.stdout.take().unwrap()).unwrap();
        assert!(
            self.child.wait().unwrap().success(),
            "{:?}",
            self.notes.by_ref().collect::<Vec<_>>()
        );
        output
    }

    fn stats(self) -> Stats {
        let stats: Stats = serde_json::from_str(&self.output()).unwrap();
        assert!(stats.a_to_b.adds_up() && stats.a_to_b.in_flight == 0, "{stats}");
        stats
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = (self.child.kill(), self.child.wait());
    }
}

fn packets_in(path: &Path) -> usize {
    let mut reader = Reader::open(path).unwrap();
    let items =
        std::iter::from_fn(|| reader.read().unwrap().map(|item| matches!(item, Item::Packet(_))));
    items.filter(|&is_packet| is_packet).count()
}

#[test]
fn a_run_ends_with_its_source_and_reports_counts_lateness_and_a_verdict() {
    let desk = Desk::new();
    let clouds = "--delay 20ms --rate 1mbit --feedback rcp --set loss.every=5 --set repeat=1s --set schedule=[{at=\"0.5s\",delay=\"1ms\"}]";
    let report = desk
        .ok(&format!("run pcap:short.pcap pcap:out.pcap --idle sleep --log log.jsonl {clouds}"));
    let report = report.split_whitespace().collect::<Vec<_>>().join(" ");
    for wanted in
        ["received 11 0", "= sent 9 0", "loss 2 0", "late, median", "late, worst", "fidelity"]
    {
        assert!(report.contains(wanted), "{wanted} is not in {report}");
    }
    let log = fs::read_to_string(desk.path("log.jsonl")).unwrap();
    assert_eq!((log.lines().count(), log.matches(r#""reason":"loss""#).count()), (11, 2));
    assert_eq!(packets_in(&desk.path("out.pcap")), 9);
    assert_eq!(fs::read_dir(desk.path("npemu")).unwrap().count(), 0);
}

#[test]
fn a_run_ends_after_its_duration() {
    let run = Desk::new().ok("run pcap:5s.pcap pcap:out.pcap --idle sleep --duration 600ms --json");
    let stats: Stats = serde_json::from_str(&run).unwrap();
    assert!(stats.elapsed.0 >= 600_000_000, "{stats}");
    assert_eq!(stats.a_to_b.received.packets, 10, "the eleventh comes after five seconds");
}

#[test]
fn bad_flags_are_refused_before_anything_is_written() {
    let desk = Desk::new();
    for (flags, message) in [
        ("--cores 0,0", "two different cores"),
        ("--cores 9999", "choose from"),
        ("--busy-poll", "--busy-poll is for AF_XDP ports"),
        ("--xdp-mode native", "--xdp-mode is for AF_XDP ports"),
        ("--pool 5", "--pool 5"),
        ("--metrics 99999", "write a port"),
        ("--log endless.pcap", "same file"),
        ("--log out.pcap", "same file"),
        ("--control short.pcap", "not a socket"),
        ("--control no/socket", "--control"),
    ] {
        desk.fails(&format!("run {ENDLESS} --duration 1ms {flags}"), 2, message);
    }
    assert!(!desk.path("out.pcap").exists());
    desk.fails("ctl --control absent stats", 1, "no npemu is listening");
}

#[test]
fn ctl_changes_all_or_nothing_and_shows_a_file_that_loads() {
    let desk = Desk::new();
    let run = desk.run(&format!("{ENDLESS} --delay 1ms"));
    let before = desk.ok("ctl show");
    desk.fails("ctl set wan delay=7ms rate=fast", 2, "rate=fast");
    desk.fails("ctl set wam delay=7ms", 2, "wan");
    desk.fails("ctl set wan", 2, "KEY=VALUE");
    desk.fails("ctl top", 2, "terminal");
    assert_eq!(desk.ok("ctl show"), before);

    fs::write(desk.path("link.down"), "1\n2\n").unwrap();
    desk.ok("ctl set wan delay=7ms");
    desk.ok("ctl add cell rate.trace=link.down");
    let shown = desk.ok("ctl show");
    fs::write(desk.path("shown.toml"), &shown).unwrap();
    assert!(desk.ok("check shown.toml").contains("7ms"));
    desk.ok("ctl remove cell");
    assert!(!desk.ok("ctl show").contains("cell"));
    desk.ok("ctl apply shown.toml");
    assert_eq!(desk.ok("ctl show"), shown);

    assert!(desk.ok("ctl stop").starts_with("fidelity"));
    assert!(desk.path("out.pcap").exists());
    run.stats();
}

#[test]
fn ctl_flushes_what_is_on_the_delay_line() {
    let desk = Desk::new();
    let run = desk.run(&format!("{ENDLESS} --delay 60s"));
    desk.wait_for_ten_packets();
    desk.ok("ctl set wan rate=1mbit rate.at=exit rate.shaper=policer loss=1% loss.max_run=2");
    desk.ok("ctl set wan down=flush");
    desk.ok("ctl stop");
    let stats = run.stats();
    assert_eq!((stats.a_to_b.dropped.get("outage"), stats.a_to_b.sent.packets), (10, 0));
    assert_eq!(stats.clouds[0].forwarded.packets, 0);
}

#[test]
fn sighup_rereads_the_file_under_the_flags_and_a_bad_file_changes_nothing() {
    let desk = Desk::new();
    let write = |delay| {
        fs::write(desk.path("wan.toml"), format!("[[cloud]]\ndelay = \"{delay}\"")).unwrap()
    };
    write("1ms");
    let mut run = desk.run(&format!("{ENDLESS} -c wan.toml --loss 3%"));
    let before = desk.ok("ctl show");
    write("2");
    run.signal(Signal::HUP);
    run.note("not reloaded");
    assert_eq!(desk.ok("ctl show"), before);
    write("2ms");
    run.signal(Signal::HUP);
    run.note("reloaded");
    assert_eq!(desk.ok("ctl show"), before.replace("1ms", "2ms"));
}

#[test]
fn a_long_drain_says_so_and_can_be_cut_short() {
    for by_signal in [true, false] {
        let desk = Desk::new();
        let mut run = desk.run(&format!("{ENDLESS} --delay 60s --rate 1mbit"));
        desk.wait_for_ten_packets();
        run.signal(Signal::TERM);
        run.note("waiting for 10 packets");
        if by_signal {
            run.signal(Signal::INT);
        } else {
            desk.ok("ctl stop --now");
        }
        assert_eq!(run.stats().a_to_b.lost.get("shutdown"), 10);
    }
}

#[test]
fn ctl_finds_the_only_instance_and_asks_which_of_several() {
    let desk = Desk::new();
    let [_first, second] = ["11ms", "22ms"].map(|delay| {
        let mut run = desk.spawn(&format!("run {ENDLESS} --idle sleep --delay {delay}"));
        run.note("ready");
        run
    });
    let search = || desk.command("ctl show").env_remove("NPEMU_CONTROL").output().unwrap();
    let socket = format!("npemu/{}.sock", second.child.id());
    let refusal = String::from_utf8(search().stderr).unwrap();
    assert!(refusal.contains("several instances") && refusal.contains(&socket), "{refusal}");
    assert!(desk.ok(&format!("ctl show --control {socket}")).contains("22ms"));
    desk.fails(&format!("run {ENDLESS} --control {socket}"), 2, "another program is listening");
    drop(second);
    assert!(String::from_utf8(search().stdout).unwrap().contains("11ms"));
}

#[test]
fn a_capture_and_a_watch_end_cleanly_with_the_run() {
    let desk = Desk::new();
    let run = desk.run(&format!("{ENDLESS} --rate 0bit/s"));
    desk.wait_for_ten_packets();
    desk.fails("ctl capture -o seen.pcap", 2, "pcapng");
    let mut watch = desk.spawn("ctl stats --json --watch 50ms");
    watch.child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let mut capture = desk.spawn("ctl capture -o seen.pcapng");
    capture.note("capturing");
    desk.ok("ctl set rate=1gbit");
    desk.ok("ctl stop");
    assert_eq!(run.stats().a_to_b.sent.packets, 10);
    capture.note("10 records captured, 0 missed");
    capture.output();
    assert_eq!(packets_in(&desk.path("seen.pcapng")), 10);
    assert!(watch.output().ends_with("}\n"));
}

#[test]
fn promtool_accepts_the_metrics_which_are_on_loopback() {
    let check = Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn();
    let Ok(mut check) = check else { return crate::skip("promtool is not installed") };
    let desk = Desk::new();
    let mut run =
        desk.spawn(&format!("run {ENDLESS} --idle sleep --metrics 0 --rate 1mbit --feedback rcp"));
    let url = run.note("metrics: http://127.0.0.1:");
    let mut stream = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let reply = std::io::read_to_string(stream).unwrap();
    let page = reply.split_once("\r\n\r\n").unwrap().1;
    assert!(page.contains("source=\"rcp\""), "{page}");
    check.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    assert!(check.wait().unwrap().success());
}

#[test]
fn the_python_in_the_manual_works() {
    let manual = include_str!("../../docs/control.md");
    let script = manual.split("```python\n").nth(1).unwrap().split("```").next().unwrap();
    let desk = Desk::new();
    let _run = desk.run(&format!("{ENDLESS} --delay 1ms"));
    let python = Command::new("python3").args(["-c", script]).current_dir(desk.path("")).output();
    let Ok(output) = python else { return crate::skip("python3 is not installed") };
    assert!(output.status.success(), "{}", output.stderr.escape_ascii());
    assert!(desk.ok("ctl show").contains("40ms"));
}

/// Files that release 0.1.0 wrote from `in.pcap` with [`RELEASED_CLOUDS`].
const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/control");
const RELEASED_CLOUDS: &str =
    "--delay 2ms --rate 1mbit --feedback rcp --set loss.every=4 --set duplicate.every=5 --seed 1";

fn released(name: &str) -> String {
    fs::read_to_string(format!("{RELEASED}/{name}")).unwrap()
}

/// Checks that `new` has every field of `old`, with a value that is `alike`.
fn assert_covers(new: &Value, old: &Value, path: &str, alike: fn(&str, &Value, &Value) -> bool) {
    match old {
        Value::Object(fields) => fields
            .iter()
            .for_each(|(key, old)| assert_covers(&new[key], old, &format!("{path}.{key}"), alike)),
        Value::Array(items) if items.first().is_some_and(Value::is_object) => {
            items.iter().enumerate().for_each(|(at, old)| assert_covers(&new[at], old, path, alike))
        }
        _ => assert!(alike(path, new, old), "{path} was {old} and is {new}"),
    }
}

#[test]
fn released_statistics_open_whole() {
    let text = released("stats.json");
    let stats: Stats = serde_json::from_str(&text).unwrap();
    let again = serde_json::to_value(&stats).unwrap();
    assert_covers(&again, &text.parse().unwrap(), "", |_, new, old| new == old);
}

#[test]
fn released_requests_get_the_released_replies() {
    let desk = Desk::new();
    fs::copy(format!("{RELEASED}/in.pcap"), desk.path("in.pcap")).unwrap();
    let _run = desk.run(&format!("pcap:in.pcap pcap:out.pcap {RELEASED_CLOUDS}"));
    let sent = || serde_json::from_str::<Stats>(&desk.ok("ctl stats --json")).unwrap().a_to_b.sent;
    while sent().packets < 11 {}
    let mut socket = BufReader::new(UnixStream::connect(desk.path("npemu.sock")).unwrap());
    let exchange = released("exchange.jsonl");
    for [request, old] in exchange.lines().collect::<Vec<_>>().as_chunks().0 {
        writeln!(socket.get_mut(), "{request}").unwrap();
        let new = socket.by_ref().lines().next().unwrap().unwrap();
        assert_covers(&new.parse().unwrap(), &old.parse().unwrap(), "", |path, new, old| {
            // These follow the machine's timing, or are words for people.
            let varies = ["_ns", "histogram", "load", "backlog", "value", "fidelity", "message"];
            let same_type = std::mem::discriminant(new) == std::mem::discriminant(old);
            new == old || same_type && varies.iter().any(|part| path.contains(part))
        });
    }
}

#[test]
fn packet_logs_are_as_released() {
    let desk = Desk::new();
    fs::copy(format!("{RELEASED}/in.pcap"), desk.path("in.pcap")).unwrap();
    for log in ["log.csv", "log.jsonl"] {
        desk.ok(&format!("replay in.pcap -o out.pcap --log {log} {RELEASED_CLOUDS}"));
        assert_eq!(fs::read_to_string(desk.path(log)).unwrap(), released(log));
    }
}

#[test]
fn a_bad_verdict_is_an_exit_status_if_asked() {
    for (flag, status) in [("", 0), (" --fail-on bad", 3)] {
        let desk = Desk::new();
        let mut run = desk.run(&format!("{ENDLESS} --delay 1s{flag}"));
        desk.wait_for_ten_packets();
        run.signal(Signal::STOP);
        std::thread::sleep(std::time::Duration::from_millis(1300));
        run.signal(Signal::CONT);
        let stop = desk.command(&format!("ctl stop{flag}")).output().unwrap();
        assert!(stop.stdout.starts_with(b"fidelity bad"), "{stop:?}");
        assert_eq!([stop.status.code(), run.child.wait().unwrap().code()], [Some(status); 2]);
    }
}

#[test]
fn wait_returns_once_an_instance_forwards() {
    let desk = Desk::new();
    desk.fails("ctl wait --timeout 100ms", 1, "not ready after 100ms: cannot connect");
    let silent = std::os::unix::net::UnixListener::bind(desk.path("npemu.sock")).unwrap();
    desk.fails("ctl wait --timeout 100ms", 1, "it does not answer");
    drop(silent);
    let waiting = desk.spawn("ctl wait");
    let _run = desk.run(ENDLESS);
    assert_eq!(waiting.output(), "");
}
