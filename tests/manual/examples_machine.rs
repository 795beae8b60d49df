//! A reader's machine: an empty folder and an installed npemu, in namespaces that vanish with the test.
//! Its only NIC, `eth0`, is a veth that leads to a gateway.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use super::NPEMU;
use crate::skip::skip;

/// The test's own path may lead to folders that `nobody` cannot read.
const PATH: &str = "/usr/bin:/bin:/usr/sbin:/sbin";
const TOOLS: [&str; 8] = ["bash", "curl", "ip", "iperf3", "ping", "ps", "python3", "setpriv"];
const NAMESPACES: [&str; 6] =
    ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];

/// Takes npemu, and then a command that runs bash as the reader. It is process 1, so all else ends with it.
const BOOT: &str = r#"
mount -t tmpfs -o mode=755 run /run
mount -t sysfs sys /sys
install -D "$1" /run/bin/npemu
shift
printf '#!/bin/sh\n[ "$*" = -v ] || exec env -i PATH="$PATH" "$@"\n' | install /dev/stdin /run/bin/sudo
echo 'set -o pipefail; trap '\''s=$?; echo "@@failed $s"; [ $s = 3 ] || exit $s'\'' ERR' >/run/bashrc
ip link set lo up
ip netns add gateway
ip link add eth0 up type veth peer name eth0 netns gateway
ip -n gateway addr add 192.0.2.1/24 dev eth0
ip -n gateway link set eth0 up
ip addr add 192.0.2.2/24 dev eth0
ip route add default via 192.0.2.1

# The kernel takes a moment to remove the interfaces of a deleted namespace.
state() { ls /run/netns /sys/class/net; ps -eo stat=,comm= | awk '$1 !~ /Z/ && $2 !~ /^(ps|awk|bash)$/ { print $2 }'; }
before=$(state)
PATH=/run/bin:$PATH BASH_ENV=/run/bashrc SHELL=/bin/bash timeout -s KILL 170 "$@" || exit
for _ in $(seq 100); do [ "$(state)" = "$before" ] && echo @@clean && exit; sleep 0.1; done
state
"#;

pub(super) fn needs_root(commands: &str) -> bool {
    commands.contains("sudo ")
}

pub(super) struct Machine(TempDir);

pub(super) struct Session {
    /// One for each block that was reached.
    pub(super) blocks: Vec<Printed>,
    pub(super) problem: Option<&'static str>,
}

pub(super) struct Printed {
    pub(super) text: String,
    /// The exit status of each command that failed.
    pub(super) failures: Vec<i32>,
}

impl Machine {
    /// `None`, after saying so, without root or a tool.
    pub(super) fn new() -> Option<Self> {
        let works = |command: &mut Command| {
            command.env("PATH", PATH).output().is_ok_and(|output| output.status.success())
        };
        let is_missing =
            |tool: &&str| !works(Command::new("sh").args(["-c", "command -v $0", tool]));
        if let Some(tool) = TOOLS.into_iter().find(is_missing) {
            return skip(&format!("{tool} is not installed"));
        }
        if !works(Command::new("unshare").args(NAMESPACES).arg("true")) {
            return skip("making network namespaces needs root");
        }
        if !works(
            Command::new(AS_NOBODY[0]).args(&AS_NOBODY[1..]).args(["unshare", "-Urn", "true"]),
        ) {
            return skip("user namespaces are forbidden");
        }
        let folder = TempDir::new().unwrap();
        fs::set_permissions(folder.path(), Permissions::from_mode(0o777)).unwrap();
        Some(Self(folder))
    }

    /// Types the blocks at one bash, as root only if they use `sudo`. A shell that they open reads on from there.
    pub(super) fn paste(&self, blocks: &[&str]) -> Session {
        let script: String = blocks.iter().map(|block| format!("echo @@block\n{block}")).collect();
        // From a pipe, unlike a file, bash reads no further than the command that it runs.
        let (typed, mut keyboard) = io::pipe().unwrap();
        writeln!(keyboard, "{script}echo @@end").unwrap();
        drop(keyboard);
        let screen = File::create(self.0.path().join(".screen")).unwrap();
        let mut command = Command::new("unshare");
        command.args(NAMESPACES).args(["bash", "-ec", BOOT, "boot", NPEMU]);
        command.args(if needs_root(&script) { &[][..] } else { &AS_NOBODY }).arg("bash");
        command.env_clear().env("PATH", PATH).current_dir(self.0.path());
        command.env("HOME", self.0.path()).env("XDG_RUNTIME_DIR", self.0.path());
        command.stdin(typed).stdout(screen.try_clone().unwrap());
        command.stderr(screen).status().unwrap();

        let screen = self.file(".screen");
        let mut parts = screen.split("@@block\n");
        assert_eq!(parts.next(), Some(""), "the machine did not start");
        let problem = match (screen.contains("@@end\n"), screen.contains("@@clean\n")) {
            (false, _) => Some("the commands got no further"),
            (true, false) => Some("a namespace, interface or process was left behind"),
            (true, true) => None,
        };
        Session { blocks: parts.map(Printed::of).collect(), problem }
    }

    pub(super) fn file(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.0.path().join(name)).unwrap()).into_owned()
    }
}

const AS_NOBODY: [&str; 4] = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];

impl Printed {
    fn of(screen: &str) -> Self {
        let lines = screen.lines().filter(|line| !line.starts_with("@@"));
        let failures =
            screen.lines().filter_map(|line| line.split_once("@@failed ")?.1.parse().ok());
        Self { text: lines.map(|line| format!("{line}\n")).collect(), failures: failures.collect() }
    }
}
