//! `--outside`: side B is the host's network, reached through `pasta` from the passt package.

use std::fs;
use std::io::{ErrorKind, Read, Seek, Write};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use npemu_nic_io::Interface;
use npemu_os::sandbox::{Reaper, Sandbox};
use tempfile::NamedTempFile;

use super::network::{Network, PREFIX, Side, set_up_silently};
use crate::error::{Failure, Result};
use crate::wait::wait_until;

/// Queries to this address go to the host's first name server.
const NAME_SERVER: &str = "10.77.0.3";
const TUN: &str = "/dev/net/tun";

/// Starts pasta, which makes port B as a TAP and turns what leaves there into the host's sockets.
pub(crate) fn connect(
    sandbox: Sandbox,
    network: &Network,
    mtu: u32,
    reaper: &Reaper,
) -> Result<()> {
    let failed = |cause| Failure::running(format_args!("cannot start pasta: {cause}"));
    let mut log = tempfile::tempfile().map_err(failed)?;
    let (user, group) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let mut command = Command::new("pasta");
    // Old versions log only to syslog without it; those that always log here no longer list it.
    let help = Command::new("pasta").arg("--help").stdin(Stdio::null()).output();
    if help.is_ok_and(|help| {
        String::from_utf8_lossy(&[help.stdout, help.stderr].concat()).contains("--stderr")
    }) {
        command.arg("--stderr");
    }
    command
        .args([
            "--foreground",
            "--quiet",
            "--ipv4-only",
            "--no-dhcp",
            "--runas",
            &format!("{user}:{group}"),
        ])
        .args([
            "--netns",
            "/proc/self/fd/0",
            "--netns-only",
            "--no-netns-quit",
            "--ns-ifname",
            Side::B.port(),
        ])
        .args(["--address", &Side::A.ipv4().to_string(), "--netmask", &PREFIX.to_string()])
        .args(["--gateway", &Side::B.ipv4().to_string(), "--dns-forward", NAME_SERVER])
        // pasta copies its settings from the interface with the default route. Without one it gives up, or
        // from 2025 on puts its own addresses in place of these. With all given, any interface will do.
        .args([
            "--interface",
            "lo",
            "--mac-addr",
            &Side::B.mac().map(|byte| format!("{byte:02x}")).join(":"),
        ])
        // By default it would open the namespace's ports on the host, and the host's in the namespace.
        .args([
            "--tcp-ports",
            "none",
            "--udp-ports",
            "none",
            "--tcp-ns",
            "none",
            "--udp-ns",
            "none",
        ])
        .stdin(network.middle.as_fd().try_clone_to_owned().map_err(failed)?)
        .stdout(Stdio::null())
        .stderr(log.try_clone().map_err(failed)?)
        .process_group(0);
    let mut pasta = sandbox.spawn_helper(&mut command).map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => {
            Failure::running("--outside needs pasta: install it with `sudo apt install passt`")
        }
        _ => failed(cause),
    })?;
    reaper.also_end(&pasta);

    let port = || {
        network.middle.run(|| {
            let port = Interface::find(Side::B.port())?;
            port.set_mtu(mtu).and_then(|()| set_up_silently(&port))
        })
    };
    let has_port = || matches!(port(), Ok(Ok(())));
    wait_until(Duration::from_secs(10), || has_port() || !matches!(pasta.try_wait(), Ok(None)));
    if has_port() {
        return Ok(());
    }
    let mut text = String::new();
    _ = log.rewind().and_then(|()| log.read_to_string(&mut text));
    let said: Vec<_> =
        text.lines().filter(|line| !line.is_empty() && !line.contains("syslog")).collect();
    let fix = match fs::File::options().read(true).write(true).open(TUN) {
        Ok(_) => String::new(),
        Err(cause) if cause.kind() == ErrorKind::NotFound => format!(
            "\n  fix: it needs {TUN}; run `sudo modprobe tun`, or give the container `--device {TUN}`"
        ),
        Err(cause) => format!(
            "\n  fix: it needs permission to read and write {TUN}, which gives: {cause}; \
             run `sudo chmod 666 {TUN}`, the usual mode, or run npemu as root"
        ),
    };
    Err(Failure::running(format_args!("pasta did not start. It said: {}{fix}", said.join("; "))))
}

/// A `resolv.conf` for side A, if the host's names a server that side A cannot reach.
pub(crate) fn resolver(reaper: &Reaper) -> Result<Option<NamedTempFile>> {
    let Some(text) = redirect(&fs::read_to_string("/etc/resolv.conf").unwrap_or_default()) else {
        return Ok(None);
    };
    let write = || {
        let mut file = NamedTempFile::with_prefix("npemu-resolv-")?;
        reaper.also_remove(file.path());
        file.write_all(text.as_bytes())?;
        // Programs that drop root must still be able to read it.
        file.as_file()
            .set_permissions(std::os::unix::fs::PermissionsExt::from_mode(0o644))
            .map(|()| Some(file))
    };
    write().map_err(|cause| {
        Failure::running(format_args!("cannot write a resolv.conf for side A: {cause}"))
    })
}

fn redirect(resolv_conf: &str) -> Option<String> {
    let server = |line: &str| line.strip_prefix("nameserver")?.trim().parse::<IpAddr>().ok();
    resolv_conf.lines().filter_map(server).next().filter(IpAddr::is_loopback)?;
    let rest: String = resolv_conf
        .lines()
        .filter(|line| server(line).is_none())
        .flat_map(|line| [line, "\n"])
        .collect();
    Some(format!("nameserver {NAME_SERVER}\n{rest}"))
}

#[cfg(test)]
mod tests {
    use super::redirect;

    #[test]
    fn only_a_name_server_on_the_hosts_loopback_is_replaced() {
        assert_eq!(
            redirect("nameserver 127.0.0.53\nsearch lan").unwrap(),
            "nameserver 10.77.0.3\nsearch lan\n"
        );
        assert_eq!(redirect("# nameserver 127.0.0.1\nnameserver 192.0.2.1\n"), None);
    }
}
