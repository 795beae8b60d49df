//! A protocol with its parameters, checked once and shared by any number of senders.

use std::ops::RangeInclusive;
use std::sync::Arc;

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Param, ParamError, Params};

use crate::Protocol;
use crate::law::{self, Law};

/// What any timer or interval may be set to.
pub(crate) const TIMES: RangeInclusive<Nanos> = Nanos::from_micros(100)..=Nanos::from_secs(3600);
/// What any window or threshold may be set to, in packets.
pub(crate) const WINDOWS: RangeInclusive<f64> = 1.0..=1e9;

/// A protocol with its parameters.
#[derive(Clone, Debug)]
pub struct Settings {
    protocol: Protocol,
    params: Params,
    pub(crate) core: Core,
    pub(crate) law: Arc<dyn Law>,
}

/// The parameters that every protocol has.
#[derive(Clone, Debug)]
pub(crate) struct Core {
    pub(crate) initial_window: f64,
    pub(crate) max_window: u64,
    pub(crate) initial_rto: Nanos,
    pub(crate) min_rto: Nanos,
    pub(crate) pacing: f64,
    pub(crate) pacing_from: f64,
    pub(crate) sack: bool,
}

impl Settings {
    /// Checks `params`. Those not given take the value in the protocol's paper.
    pub fn new(protocol: Protocol, mut params: Params) -> Result<Self, ParamError> {
        let law = law::configure(protocol, &mut params)?;
        let paced = matches!(protocol, Protocol::Bmcc | Protocol::Vcp | Protocol::Mlcp);
        let core = Core {
            initial_window: params.number("initial_window", 2.0, WINDOWS)?,
            max_window: params.number("max_window", *WINDOWS.end(), WINDOWS)? as u64,
            initial_rto: params.time("initial_rto", Nanos::from_secs(1), TIMES)?,
            min_rto: params.time("min_rto", Nanos::from_millis(200), TIMES)?,
            pacing: params.number("pacing", if paced { 1.0 } else { 0.0 }, 0.0..=100.0)?,
            pacing_from: params.number("pacing_from", 10.0, WINDOWS)?,
            sack: params.flag(
                "sack",
                !matches!(protocol, Protocol::NewReno | Protocol::Lss | Protocol::Elss),
            )?,
        };
        params.finish()?;
        Ok(Self { protocol, params, core, law })
    }

    /// The protocol.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Every parameter of the protocol, with the value in force if it has one.
    pub fn parameters(&self) -> &[(&'static str, Option<Param>)] {
        self.params.known()
    }
}
