//! The terminal closes. `script` holds a real one, and is killed as a terminal's window would be.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use super::settings;
use crate::rig::{Place, Process, Rig, wait_for};

const RUN: &str = "run porta portb -c link.toml";
/// No output is on the terminal. The last statistics show that npemu ended in good order.
const REST: &str = "--idle sleep --pool 8MB --control socket --stats-json stats.json > notes 2>&1";
/// Longer than npemu takes a SIGHUP and the loss of its terminal for one event.
const A_WHILE: Duration = Duration::from_millis(1500);

fn rig() -> Option<Rig> {
    let rig = Rig::up(&["script", "bash", "ethtool", "tc"])?;
    rig.sh(Place::Mid, "ethtool -K porta gro on; echo 'cloud.delay = \"1ms\"' > link.toml");
    Some(rig)
}

/// Runs `session` on a new terminal, until the `sh job` in it has npemu ready.
fn open(rig: &Rig, session: &str, arguments: &str) -> Process {
    let (arguments, command) = arguments.split_once(" -- ").unwrap_or((arguments, ""));
    // So that a test that fails leaves nothing for long.
    let end = if command.is_empty() { "--duration 100s" } else { "--" };
    let job = format!("echo $$ > pid; exec $NPEMU {arguments} {REST} {end} {command}");
    fs::write(rig.path("job"), job).unwrap();
    fs::write(rig.path("session"), session).unwrap();
    rig.sh(Place::Mid, "rm -f stats.json started; : > notes");
    let terminal = rig.spawn(Place::Mid, "script -qc 'exec sh session' /dev/null");
    wait_for("npemu", || notes(rig).lines().any(|line| line.starts_with("ready")));
    wait_for("the command", || command.is_empty() || rig.path("started").exists());
    terminal
}

fn close(terminal: Process) {
    terminal.signal(Signal::KILL);
    terminal.wait();
}

fn notes(rig: &Rig) -> String {
    fs::read_to_string(rig.path("notes")).unwrap()
}

fn wait_for_the_end(rig: &Rig, what: &str) {
    let pid = fs::read_to_string(rig.path("pid")).unwrap();
    // Nobody may be left to reap it, and a zombie has no executable.
    wait_for(what, || fs::read_link(format!("/proc/{}/exe", pid.trim())).is_err());
    assert!(rig.path("stats.json").exists(), "{what}: {}", notes(rig));
}

#[test]
fn every_command_ends_with_its_terminal_and_puts_the_interfaces_back() {
    let Some(rig) = rig() else { return };
    let state =
        || settings(&rig, "porta") + &rig.sh(Place::Mid, "ip -o link | cut -d: -f2; tc qdisc");
    let before = state();
    for arguments in [
        RUN,
        "run porta portb",
        "attach porta -c link.toml",
        "attach porta -- sh -c 'touch started; exec sleep 100'",
        "proxy 0:127.0.0.1:9 -c link.toml",
        "proxy 0:127.0.0.1:9 -- sh -c 'touch started; exec sleep 100'",
        "shell -- sh -c 'touch started; exec sleep 100'",
    ] {
        close(open(&rig, "exec sh job", arguments));
        wait_for_the_end(&rig, arguments);
        assert_eq!(state(), before, "{arguments}");
    }
}

#[test]
fn the_hang_up_may_come_from_a_shell_through_another_terminal_or_first() {
    let Some(rig) = rig() else { return };
    for session in [
        "sh job; true",
        "exec bash --norc -ic 'sh job & wait'",
        "trap 'kill -HUP $(cat pid)' HUP; script -qc 'exec sh job' /dev/null > /dev/null & wait; wait",
    ] {
        close(open(&rig, session, RUN));
        wait_for_the_end(&rig, session);
        assert!(notes(&rig).contains("the terminal has closed"), "{}", notes(&rig));
    }
    // The shell passes the signal on and leaves while the terminal is still open. No second one follows.
    let session = "exec bash --norc -mc 'sh job & until [ -e go ]; do sleep 0.05; done; kill -HUP $!; sleep 0.1'";
    let _terminal = open(&rig, session, RUN);
    fs::write(rig.path("go"), "").unwrap();
    wait_for_the_end(&rig, session);
}

#[test]
fn sighup_reloads_while_the_terminal_is_open_and_once_it_has_been_outlived() {
    let Some(rig) = rig() else { return };
    let delay = || rig.sh(Place::Mid, "$NPEMU ctl --control socket show | grep ^delay");
    let reload = || {
        rig.sh(Place::Mid, "kill -HUP $(cat pid)");
        wait_for("the reload", || delay().contains("1ms"));
    };
    let change = || rig.sh(Place::Mid, "$NPEMU ctl --control socket set delay=7ms");
    for session in ["exec nohup sh job", "exec bash --norc -ic 'sh job & disown; sleep 100'"] {
        let terminal = open(&rig, session, RUN);
        change();
        reload();
        change();
        sleep(A_WHILE);
        close(terminal);
        sleep(A_WHILE);
        assert!(delay().contains("7ms"), "{session}");
        reload();
        rig.sh(Place::Mid, "$NPEMU ctl --control socket stop");
        wait_for_the_end(&rig, session);
    }
}
