//! Why a simulation gives no result.

use npemu_dataplane::units::{ByteSize, Nanos};

/// Why a scenario cannot be run or finished.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The scenario or a file of results cannot be used.
    #[error(transparent)]
    Input(#[from] npemu_config::Error),
    /// The simulation outgrew its `memory`.
    #[error(
        "stopped at {at} of simulated time: {packets} packets in flight and {flows} open flows \
         need more than the memory limit of {limit}\n  fix: limit the queues, lower the rate or \
         the load, or raise the limit with --set memory=SIZE"
    )]
    #[non_exhaustive]
    Memory {
        /// How far it got.
        at: Nanos,
        /// The packets in the network.
        packets: usize,
        /// The flows that had not finished.
        flows: usize,
        /// The scenario's limit.
        limit: ByteSize,
    },
    /// One run of a sweep failed.
    #[error("in the run with {point}: {cause}")]
    #[non_exhaustive]
    Run {
        /// The run's value on each axis.
        point: String,
        /// What went wrong.
        cause: Box<Error>,
    },
    /// An [`Observer`](crate::Observer) or a [`Journal`](crate::Journal) could not write.
    #[error(transparent)]
    Output(#[from] std::io::Error),
}

/// A value, or why there is none.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// Whether the fault lies in what the user gave.
    pub fn is_usage(&self) -> bool {
        match self {
            Self::Input(_) => true,
            Self::Run { cause, .. } => cause.is_usage(),
            Self::Memory { .. } | Self::Output(_) => false,
        }
    }

    pub(crate) fn input(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        npemu_config::Error::new(problem, fix).into()
    }
}
