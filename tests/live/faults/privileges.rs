//! What other users can reach, and what a run keeps of root's rights.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::thread;

use npemu_control::Client;
use rustix::process::Uid;
use rustix::thread::{CapabilitySet, set_thread_uid};

use crate::rig::{Place, Rig};

#[test]
fn another_user_cannot_use_the_control_socket_whatever_its_mode() {
    let Some(rig) = Rig::up(&[]) else { return };
    let emulator = rig.emulator("packet:porta packet:portb --control socket --idle sleep");
    let socket = rig.path("socket");
    let as_nobody = || {
        let ask = || {
            set_thread_uid(Uid::from_raw(65534)).unwrap();
            Client::connect(Some(&socket))?.show()
        };
        thread::scope(|scope| scope.spawn(ask).join().unwrap().unwrap_err().to_string())
    };
    fs::set_permissions(rig.path(""), Permissions::from_mode(0o755)).unwrap();
    assert!(as_nobody().contains("only its owner"));
    fs::set_permissions(&socket, Permissions::from_mode(0o666)).unwrap();
    assert!(as_nobody().contains("only the user who started"));
    emulator.stop();
}

#[test]
fn every_thread_gives_up_its_privileges_and_a_replaced_log_keeps_its_owner() {
    let Some(rig) = Rig::up(&[]) else { return };
    rig.sh(
        Place::Mid,
        "mkdir -m 1777 sticky; touch sticky/log.csv; chown 1000 sticky; chown 1001 sticky/log.csv",
    );
    let emulator = rig.emulator("porta pcap:out.pcap --log sticky/log.csv --idle sleep --pool 8MB");
    let threads =
        rig.sh(Place::Mid, &format!("grep -h CapPrm /proc/{}/task/*/status", emulator.id()));
    let for_files = CapabilitySet::DAC_OVERRIDE | CapabilitySet::CHOWN | CapabilitySet::FOWNER;
    let wanted = format!("CapPrm:\t{:016x}", for_files.bits());
    assert!(threads.lines().all(|line| line == wanted), "{threads}");
    emulator.stop();
    let log = fs::metadata(rig.path("sticky/log.csv")).unwrap();
    assert!(log.uid() == 1001 && log.len() > 0, "{log:?}");
}
