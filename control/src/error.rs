//! Why something was refused or failed, in the form that also goes over the socket.

use std::fmt::Display;

use npemu_microengine::EngineError;
use npemu_nic_io::capture::FileError;
use serde::{Deserialize, Serialize};

/// A result of this crate.
pub type Result<T> = std::result::Result<T, Error>;

/// A message that names the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// Whose fault an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request does not follow the protocol.
    Request,
    /// A setting, name or path cannot be used. Nothing has changed.
    Usage,
    /// The machine or the emulator failed.
    Failed,
}

impl Error {
    pub(crate) fn request(message: impl Display) -> Self {
        Self { kind: ErrorKind::Request, message: message.to_string() }
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self { kind: ErrorKind::Usage, message: message.to_string() }
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self { kind: ErrorKind::Failed, message: message.to_string() }
    }

    /// Whose fault it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the fault lies in what the user gave rather than in the machine.
    pub fn is_usage(&self) -> bool {
        self.kind != ErrorKind::Failed
    }
}

impl From<npemu_config::Error> for Error {
    fn from(error: npemu_config::Error) -> Self {
        Self::usage(error)
    }
}

impl From<EngineError> for Error {
    fn from(error: EngineError) -> Self {
        if error.is_usage() { Self::usage(error) } else { Self::failed(error) }
    }
}

impl From<FileError> for Error {
    fn from(error: FileError) -> Self {
        if error.is_usage() { Self::usage(error) } else { Self::failed(error) }
    }
}
