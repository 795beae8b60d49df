//! The capabilities that ports need, and giving them up once the ports are open.

use rustix::thread::{self, CapabilitySet, CapabilitySets};

use crate::{PortError, Restore};

pub(crate) const FOR_PACKET: &str = "cap_net_raw,cap_net_admin";
pub(crate) const FOR_XDP: &str = "cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock";

/// The error for `what` being forbidden without `capabilities`.
pub(crate) fn missing(what: &str, capabilities: &str) -> PortError {
    let program = std::env::current_exe().unwrap_or_else(|_| "npemu".into());
    PortError::Denied(format!(
        "{what} needs privileges: run as root, or grant them with `sudo setcap {capabilities}+ep {}`",
        program.display()
    ))
}

/// Whether this thread may change interfaces.
pub(crate) fn may_configure() -> bool {
    thread::capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::NET_ADMIN))
}

/// Gives up for good every capability that running ports do not need, and the means to regain any.
///
/// `CAP_NET_ADMIN` stays if `restore` has settings to put back. So does `CAP_DAC_OVERRIDE`,
/// so that files work as they did for the user who started the program.
/// Capabilities belong to threads: call this before starting any, as they inherit from this one.
pub fn drop_privileges(restore: &Restore) -> Result<(), PortError> {
    let mut keep = CapabilitySet::DAC_OVERRIDE;
    keep.set(CapabilitySet::NET_ADMIN, !restore.is_empty());
    let drop = || {
        let kept = thread::capabilities(None)?.permitted & keep;
        thread::set_no_new_privs(true)?;
        thread::set_capabilities(
            None,
            CapabilitySets {
                effective: kept,
                permitted: kept,
                inheritable: CapabilitySet::empty(),
            },
        )
    };
    drop().map_err(|e| PortError::system("give up privileges", e))
}
