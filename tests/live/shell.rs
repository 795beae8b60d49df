//! `npemu shell`, run as an ordinary user even when the tests run as root.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::rig::{NPEMU, Place, Rig, wait_for};
use crate::support::skip;

/// Whom root becomes: `nobody`, the hardest case, as other users' files look like its own in a user namespace.
const SOMEBODY: u32 = 65534;

/// An ordinary user's folder, with a copy of npemu that they may run.
struct Home(TempDir);

impl Home {
    fn new(tools: &[&str]) -> Option<Self> {
        let home = Self(TempDir::new().unwrap());
        fs::set_permissions(home.path(), Permissions::from_mode(0o777)).unwrap();
        // Written by another process, lest a child of this one inherit it open and make it "busy".
        assert!(Command::new("install").arg(NPEMU).arg(home.path()).status().unwrap().success());
        let works = |script: &str| home.command(script).output().unwrap().status.success();
        if let Some(tool) = tools.iter().find(|tool| !works(&format!("command -v {tool}"))) {
            return skip(&format!("{tool} is not installed"));
        }
        if works("unshare -Urn true") { Some(home) } else { skip("user namespaces are forbidden") }
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn command(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", script]).current_dir(self.path()).stdin(Stdio::null());
        command.env("PATH", format!("{}:/usr/bin:/bin:/usr/sbin:/sbin", self.path().display()));
        command
            .env("XDG_RUNTIME_DIR", self.path())
            .env("TMPDIR", self.path())
            .env("SHELL", "/bin/sh");
        if geteuid().is_root() {
            command.uid(SOMEBODY).gid(SOMEBODY);
        }
        command
    }

    /// The exit status, standard output and standard error.
    fn run(&self, script: &str) -> (Option<i32>, String, String) {
        let output = self.command(script).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        (output.status.code(), stdout, stderr)
    }

    fn output(&self, script: &str) -> String {
        let (status, stdout, stderr) = self.run(script);
        assert_eq!(status, Some(0), "{stdout}{stderr}");
        stdout
    }

    /// Starts a script and waits until it has made the file `started`.
    fn start(&self, script: &str) -> Child {
        _ = fs::remove_file(self.path().join("started"));
        let child = self
            .command(script)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        self.wait_for_file("started");
        child
    }

    fn wait_for_file(&self, name: &str) {
        wait_for(name, || self.path().join(name).exists());
    }

    /// How many processes work in the folder.
    fn processes(&self) -> usize {
        let here = |entry: &fs::DirEntry| {
            fs::read_link(entry.path().join("cwd")).is_ok_and(|cwd| cwd == self.path())
        };
        fs::read_dir("/proc").unwrap().flatten().filter(here).count()
    }

    fn control_sockets(&self) -> usize {
        self.output("find . -type s").lines().count()
    }
}

fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

/// The sequence number and round-trip time in milliseconds of each reply that ping printed.
fn replies(output: &str) -> Vec<(u32, f64)> {
    let field =
        |line: &'_ str, name: &str| Some(line.split_once(name)?.1.split(' ').next()?.to_owned());
    let reply =
        |line| Some((field(line, "icmp_seq=")?.parse().ok()?, field(line, "time=")?.parse().ok()?));
    output.lines().filter_map(reply).collect()
}

#[test]
fn a_round_trip_takes_twice_the_delay_over_both_ip_versions() {
    let Some(home) = Home::new(&["ping"]) else { return };
    let pings = "ping -c3 -i0.2 -w20 $NPEMU_PEER && ping -c3 -i0.2 -w20 $NPEMU_PEER6";
    let replies = replies(&home.output(&format!("npemu shell --delay 25ms -- sh -c '{pings}'")));
    assert!(replies.len() >= 6 && replies.iter().all(|&(_, time)| time >= 50.0), "{replies:?}");
}

#[test]
fn the_hosts_send_nothing_of_their_own_so_a_drop_list_counts_the_users_packets() {
    let Some(home) = Home::new(&["ping"]) else { return };
    let output = home.output("npemu shell --set a_to_b.loss.packets=[2] -- sh -c 'sleep 1.2; ping -c3 -i0.2 -w20 $NPEMU_PEER'");
    let answered: Vec<_> = replies(&output).iter().map(|&(sequence, _)| sequence).collect();
    assert_eq!(answered[..3], [1, 3, 4]);
}

#[test]
fn the_command_keeps_its_user_streams_and_exit_status() {
    let Some(home) = Home::new(&[]) else { return };
    let (status, stdout, _) = home.run("id -u; echo 'id -u; exit 7' | npemu shell");
    let users: Vec<_> = stdout.lines().collect();
    assert_eq!((status, users.len(), users[0]), (Some(7), 2, users[1]));
    assert_eq!(home.run("npemu shell -- sh -c 'kill -KILL $$'").0, Some(137));
    assert_eq!(home.run("npemu shell -- ./missing").0, Some(127));
    assert_eq!(home.run("touch plain; npemu shell -- ./plain").0, Some(126));
    assert_eq!(home.run("npemu shell --delay 5 -- touch ran").0, Some(2));
    assert_eq!((home.path().join("ran").exists(), home.control_sockets()), (false, 0));
}

#[test]
fn the_command_needs_no_dashes_before_it_and_keeps_its_own_flags() {
    let Some(home) = Home::new(&[]) else { return };
    assert_eq!(home.output("npemu shell --delay 1ms echo --delay 2 -- -c"), "--delay 2 -- -c\n");
}

#[test]
fn the_command_starts_once_the_server_listens_and_the_server_ends_with_it() {
    let Some(home) = Home::new(&["iperf3"]) else { return };
    let report = home.output("npemu shell --mtu 9000 --server 'sleep 0.3; iperf3 -s -p 80' -- sh -c 'iperf3 -J -c $NPEMU_PEER -p 80 -n 2M -R'");
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert!(report["end"]["sum_received"]["bytes"].as_u64().unwrap() > 0, "{report}");
    assert_eq!(home.processes(), 0);

    let (status, _, stderr) = home.run("npemu shell --server no-such-server -- true");
    assert!(status == Some(1) && stderr.contains("the server `no-such-server` failed"), "{stderr}");
}

#[test]
fn ctl_reaches_the_emulator_from_inside() {
    let Some(home) = Home::new(&["ping"]) else { return };
    let script = "npemu ctl set wan delay=40ms && ping -c1 -w20 $NPEMU_PEER && npemu ctl stop; exec sleep 100";
    let (status, stdout, stderr) =
        home.run(&format!("npemu shell --delay 1ms -- sh -c '{script}'"));
    assert!(replies(&stdout)[0].1 >= 80.0, "{stdout}");
    assert_eq!(status, Some(128 + 15), "the command ends with the emulator: {stderr}");
}

#[test]
fn another_users_socket_folder_is_passed_over() {
    let Some(home) = Home::new(&[]) else { return };
    fs::create_dir_all(home.path().join("theirs/npemu")).unwrap();
    home.output("XDG_RUNTIME_DIR=$PWD/theirs npemu shell -- npemu ctl show");
}

#[test]
fn signals_sent_to_npemu_reach_the_command_unless_they_were_ignored() {
    let Some(home) = Home::new(&[]) else { return };
    let mut shell = home.start(r#"exec npemu shell -- sh -c 'trap "exit 9" TERM; touch started; while :; do sleep 0.05; done'"#);
    signal(&shell, Signal::TERM);
    assert_eq!(shell.wait().unwrap().code(), Some(9));
    assert_eq!(home.output("nohup npemu shell -- sh -c 'kill -HUP $$; echo alive'"), "alive\n");
}

#[test]
fn ctrl_c_reaches_the_command_once_and_leaves_the_emulator_running() {
    let Some(home) = Home::new(&["script", "ping"]) else { return };
    let script =
        "trap 'echo caught; touch hit' INT; touch started; until [ -e hit ]; do sleep 0.05; done
        test -t 0 && ping -c2 -i0.2 -w20 $NPEMU_PEER";
    fs::write(home.path().join("job"), script).unwrap();
    let mut terminal = home.start("exec script -qec 'exec npemu shell -- sh job' /dev/null");
    terminal.stdin.as_mut().unwrap().write_all(b"\x03").unwrap();
    let mut screen = String::new();
    terminal.stdout.take().unwrap().read_to_string(&mut screen).unwrap();
    assert!(terminal.wait().unwrap().success(), "{screen}");
    assert_eq!((screen.matches("caught").count(), replies(&screen).len()), (1, 2), "{screen}");
}

#[test]
fn nothing_is_left_after_kill_9_not_even_a_stubborn_daemon() {
    let Some(home) = Home::new(&["setsid"]) else { return };
    let stubborn = r#"trap "" TERM HUP; (setsid sleep 100 &); touch started; sleep 100"#;
    let mut shell =
        home.start(&format!("exec npemu shell --server 'sleep 100 &' -- sh -c '{stubborn}'"));
    assert!(home.processes() >= 5 && home.control_sockets() == 1);
    signal(&shell, Signal::KILL);
    assert_eq!(shell.wait().unwrap().signal(), Some(9));
    wait_for("every process to end", || home.processes() == 0);
    assert_eq!(home.control_sockets(), 0);
}

#[test]
fn the_engine_sleeps_while_idle() {
    let Some(home) = Home::new(&[]) else { return };
    // A spinning thread is always runnable, however loaded the machine.
    let script = "for try in $(seq 200); do grep -qs '^State:.R' /proc/$PPID/task/*/status || exit 0; sleep 0.05; done; exit 1";
    home.output(&format!("npemu shell --delay 10ms -- sh -c \"{}\"", script.replace('$', "\\$")));
}

#[test]
fn forbidden_user_namespaces_are_named_with_the_remedy() {
    let Some(home) = Home::new(&["setpriv"]) else { return };
    // The limit is set in a user namespace of the test's own, not for the machine.
    let forbid = "echo 0 > /proc/sys/user/max_user_namespaces";
    let (status, _, stderr) = home.run(&format!(
        "unshare -Ur sh -c '{forbid}; setpriv --bounding-set -all npemu shell -- true'"
    ));
    assert!(
        status == Some(1) && stderr.contains("sysctl -w user.max_user_namespaces="),
        "{stderr}"
    );
}

#[test]
fn outside_reaches_a_server_on_the_hosts_loopback_through_the_emulator() {
    let Some(rig) = Rig::up(&["pasta", "iperf3", "setpriv"]) else { return };
    let Some(home) = Home::new(&[]) else { return };
    if File::open("/dev/net/tun").is_err() {
        return skip("there is no /dev/net/tun");
    }
    // Test host A plays the machine, so that nothing can go further.
    rig.sh(Place::A, "ip route add default via 10.77.0.2");
    let mut server = rig.spawn(Place::A, "iperf3 --server --bind 127.0.0.1 --forceflush");
    server.wait_for_text("listening");
    let become_somebody = format!("setpriv --reuid {SOMEBODY} --regid {SOMEBODY} --clear-groups");
    let tun_is_public = fs::metadata("/dev/net/tun").unwrap().permissions().mode() & 0o006 == 0o006;
    for user in ["", &become_somebody].into_iter().filter(|user| user.is_empty() || tun_is_public) {
        let shell =
            "./npemu shell --outside --delay 10ms -- sh -c 'iperf3 -J -c $NPEMU_PEER -t 1 -b 10M'";
        let report = rig.sh(
            Place::A,
            &format!("cd {}; export TMPDIR=$PWD; {user} {shell}", home.path().display()),
        );
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        assert!(report["end"]["sum_received"]["bytes"].as_u64().unwrap() > 0, "{report}");
        assert!(
            report["end"]["streams"][0]["sender"]["min_rtt"].as_u64().unwrap() >= 20_000,
            "{report}"
        );
        wait_for("pasta to end", || home.processes() == 0);
    }
}
