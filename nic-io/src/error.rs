//! What can go wrong with a port.

use std::io;

/// A port could not be opened, or cannot go on. Each message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PortError {
    /// The user asked for something that cannot be: an unknown interface, one port twice, a bad file.
    #[error("{0}")]
    Usage(String),
    /// A privilege or a resource limit is missing.
    #[error("{0}")]
    Denied(String),
    /// The interface was deleted, unplugged or moved to another namespace while in use.
    #[error("interface {0} has vanished: it was deleted, unplugged or moved to another namespace")]
    Vanished(String),
    /// A capture file could not be read or written. The message names it.
    #[error(transparent)]
    File(io::Error),
    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was being done, such as "bind to eth1".
        action: String,
        /// The system's answer.
        cause: io::Error,
    },
}

impl PortError {
    /// Whether the fault lies in what the user typed rather than in the machine.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Usage(_))
    }

    pub(crate) fn system(action: impl Into<String>, cause: impl Into<io::Error>) -> Self {
        Self::System { action: action.into(), cause: cause.into() }
    }
}
