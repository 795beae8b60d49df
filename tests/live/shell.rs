//! `npemu shell`, run as an ordinary user even when the tests run as root.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};

use crate::home::{Home, SOMEBODY};
use crate::rig::{Place, Rig, wait_for};
use crate::support::skip;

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
fn with_proc_sys_read_only_as_in_a_container_ipv6_works_and_the_hosts_are_silent() {
    let Some(home) = Home::new(&["ping", "mount"]) else { return };
    // A host that solicits routers does so again after four seconds.
    let script = "mount --bind /proc/sys /proc/sys && mount -o remount,bind,ro /proc/sys &&
        npemu shell --stats-json stats -- sh -c 'sleep 5; ping -c1 -w20 $NPEMU_PEER6'";
    fs::write(home.path().join("job"), script).unwrap();
    home.output("unshare -Urm sh job");
    let stats = home.stats("stats");
    assert_eq!((stats.a_to_b.received.packets, stats.b_to_a.received.packets), (1, 1), "{stats}");
}

#[test]
fn a_quiet_shell_says_nothing_and_leaves_its_statistics_even_if_the_command_fails() {
    let Some(home) = Home::new(&["ping"]) else { return };
    let (status, stdout, stderr) = home.run("npemu shell -q --stats-json stats --set a_to_b.loss=100% -- sh -c 'ping -c1 -W0.1 $NPEMU_PEER >/dev/null'");
    assert_eq!((status, &*stdout), (Some(1), ""));
    // A loaded machine may earn a bad verdict, which is always told.
    assert!(stderr.lines().all(|line| line.starts_with("fidelity bad")), "{stderr}");
    assert_eq!(home.stats("stats").a_to_b.dropped.get("loss"), 1);
    for flags in ["--stats-json missing/stats", "--stats-json same --log same"] {
        assert_eq!(home.run(&format!("npemu shell {flags} -- touch ran")).0, Some(2));
    }
    assert!(!home.path().join("ran").exists());
}

#[test]
fn the_command_waits_for_the_named_port_and_not_for_the_first_socket() {
    let Some(home) = Home::new(&["iperf3"]) else { return };
    let server = "iperf3 -s -p 81 & sleep 1; touch late; iperf3 -s -p 80";
    home.output(&format!(
        "npemu shell --server '{server}' --wait-port 80 --wait-port 81 -- test -e late"
    ));
    for (server, flags, message) in [
        ("iperf3 -s -p 80", "80/udp --wait-timeout 0.3s", "did not listen on 80/udp within 300ms"),
        ("iperf3 -s -p 80 -B 127.0.0.1", "80 --wait-timeout 3s", "only on its own loopback"),
        ("exit 3", "80", "failed before it listened on 80/tcp"),
    ] {
        let (status, _, stderr) =
            home.run(&format!("npemu shell --server '{server}' --wait-port {flags} -- touch ran"));
        assert!(status == Some(1) && stderr.contains(message), "{stderr}");
    }
    assert!(!home.path().join("ran").exists() && home.processes() == 0);
}

#[test]
fn tcp_crosses_in_offload_frames_where_a_socket_may_hold_enough_of_them() {
    let Some(home) = Home::new(&["iperf3"]) else { return };
    let client = "iperf3 -c 10.77.0.2 -n 4M >/dev/null; npemu ctl stats --json";
    let stats = home.output(&format!("npemu shell --server 'iperf3 -s' -- sh -ec '{client}'"));
    let way = &stats.parse::<serde_json::Value>().unwrap()["a_to_b"];
    let limit: u64 = home.output("cat /proc/sys/net/core/rmem_max").trim().parse().unwrap();
    assert_eq!(["segmented", "joined"].map(|name| way[name] != 0), [limit >= 4 << 20; 2], "{way}");
    assert_eq!(way["missed"]["ring_full"], 0, "{way}");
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
    // Test host A plays a machine without a default route, so that nothing can go further.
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

#[test]
fn a_file_that_is_no_command_gets_a_way_out() {
    let Some(home) = Home::new(&[]) else { return };
    home.output("touch sat.toml job");
    for (file, status, fix) in [
        ("sat.toml", 127, "-c sat.toml"),
        ("./sat.toml", 126, "-c ./sat.toml"),
        ("job", 127, "./job"),
    ] {
        let (got, _, error) = home.run(&format!("PATH=$PWD/none ./npemu shell {file}"));
        assert!(got == Some(status) && error.contains(fix), "{got:?} {error}");
    }
}

#[test]
fn only_an_interactive_shell_says_how_to_leave() {
    let Some(home) = Home::new(&["script"]) else { return };
    let says = |script| {
        let (status, stdout, stderr) = home.run(script);
        assert_eq!(status, Some(0), "{stdout}{stderr}");
        (stdout + &stderr).contains("`exit` leaves")
    };
    assert!(says("echo exit | script -qec 'npemu shell' /dev/null"));
    assert!(!says("script -qec 'npemu shell true' /dev/null") && !says("echo exit | npemu shell"));
}

#[test]
fn outside_names_the_permission_that_it_lacks() {
    let Some(home) = Home::new(&["pasta", "mount"]) else { return };
    // In mounts of its own, a read-only file stands for a device that the user may not open.
    let script = "touch tun && mount --bind -o ro tun /dev/net/tun && npemu shell --outside true";
    if !fs::exists("/dev/net/tun").unwrap() {
        return skip("there is no /dev/net/tun");
    }
    let (status, _, error) = home.run(&format!("unshare -Urmn sh -c '{script}'"));
    assert!(status == Some(1) && error.contains("chmod 666 /dev/net/tun"), "{error}");
}
