//! How a command fails.

use std::fmt::Display;
use std::process::ExitCode;

/// A message that names the cause and the fix, and the exit status that goes with it.
#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) message: String,
    pub(crate) status: u8,
}

pub(crate) type Result<T = ExitCode> = std::result::Result<T, Failure>;

impl Failure {
    /// Bad usage, configuration or input file: exit status 2.
    pub(crate) fn usage(message: impl Display) -> Self {
        Self { message: message.to_string(), status: 2 }
    }

    /// Failed while running: exit status 1.
    pub(crate) fn running(message: impl Display) -> Self {
        Self { message: message.to_string(), status: 1 }
    }

    /// The run ended with a verdict that the user will not accept: exit status 3.
    pub(crate) fn verdict(message: impl Display) -> Self {
        Self { message: message.to_string(), status: 3 }
    }

    /// The first if `is_usage`, else the second.
    pub(crate) fn new(is_usage: bool, message: impl Display) -> Self {
        if is_usage { Self::usage(message) } else { Self::running(message) }
    }
}

impl From<npemu_nic_io::PortError> for Failure {
    fn from(error: npemu_nic_io::PortError) -> Self {
        Self::new(error.is_usage(), error)
    }
}

impl From<npemu_nic_io::capture::FileError> for Failure {
    fn from(error: npemu_nic_io::capture::FileError) -> Self {
        Self::new(error.is_usage(), error)
    }
}
