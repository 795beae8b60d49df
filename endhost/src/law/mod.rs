//! Congestion control laws, and what the transport core and a law know of each other.

mod bmcc;
mod cubic;
mod elss;
mod mcp;
mod mlcp;
mod piqi_rcp;
mod quick_start;
mod rcp;
mod reno;
mod scaled;
#[cfg(test)]
mod tests;
mod vcp;
mod xcp;

use std::fmt::Debug;
use std::sync::Arc;

use npemu_dataplane::units::{BitRate, Nanos};
use npemu_dataplane::{ParamError, Params, Rng};

use crate::Protocol;
use crate::echo::Echo;
use crate::packet::tcp::{Marks, Segment};
use crate::status::{Feedback, Mode};

/// The state that the core and the law share. The core measures; the law sets the last four fields.
#[derive(Clone, Debug, Default)]
pub(crate) struct Flow {
    pub(crate) now: Nanos,
    /// The smoothed RTT.
    pub(crate) rtt: Option<Nanos>,
    /// The IP length of a full packet.
    pub(crate) packet_size: f64,
    /// The payload of a full packet.
    pub(crate) mss: f64,
    /// New packets sent so far.
    pub(crate) sent: u64,
    /// Packets acknowledged cumulatively so far.
    pub(crate) acknowledged: u64,
    /// Transmissions given up for lost so far.
    pub(crate) lost: u64,
    /// In fast recovery: from a loss until all that was outstanding then is acknowledged.
    pub(crate) recovering: bool,

    /// The packets that may be in flight.
    pub(crate) window: f64,
    /// The pacing rate in bytes of IP packets a second.
    pub(crate) rate: Option<f64>,
    /// When to call [`Law::on_timer`].
    pub(crate) timer: Option<Nanos>,
    /// Feedback that was missing, malformed or out of range.
    pub(crate) ignored: u64,
}

impl Flow {
    pub(crate) fn new(packet_size: usize, mss: u32, window: f64) -> Self {
        Self { packet_size: packet_size as f64, mss: mss.into(), window, ..Self::default() }
    }

    /// The smoothed RTT in seconds; 0 until it is known.
    pub(crate) fn rtt_secs(&self) -> f64 {
        self.rtt.map_or(0.0, Nanos::as_secs_f64)
    }

    /// Passes usable feedback through, and counts the rest.
    fn heed<T>(&mut self, feedback: Option<T>) -> Option<T> {
        self.ignored += u64::from(feedback.is_none());
        feedback
    }

    /// Sets the timer that has just run a period on, keeping its phase unless a whole period was missed.
    fn repeat_timer(&mut self, period: Nanos) {
        let next = self.timer.map(|due| due + period).filter(|&next| next > self.now);
        self.timer = next.or(Some(self.now + period));
    }
}

/// The connection that a law is about to serve.
pub(crate) struct Opening {
    pub(crate) v6: bool,
    pub(crate) bytes: Option<u64>,
    pub(crate) rng: Rng,
}

/// An acknowledgement, after the core has taken it in.
pub(crate) struct Ack<'a> {
    pub(crate) segment: &'a Segment<'a>,
    /// The packets that it is the first to report.
    pub(crate) delivered: u64,
    /// It moved the cumulative acknowledgement.
    pub(crate) advanced: bool,
    /// It echoes an ECN mark.
    pub(crate) marked: bool,
}

/// A sign of congestion. The core reports at most one loss or mark for each window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Congestion {
    Loss,
    Mark,
    /// `again`: nothing has been acknowledged since the previous timeout.
    Timeout {
        again: bool,
    },
}

/// What an outgoing packet is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Syn {
        again: bool,
    },
    /// The third packet of the handshake, sent only if the law asks for it.
    Report,
    Data,
}

/// What a law needs from the core and the receiver.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Needs {
    /// ECN as in RFC 3168. The core then makes data packets ECN-capable.
    pub(crate) ecn: bool,
    pub(crate) echo: Echo,
    /// The length of the shim on data packets.
    pub(crate) shim_len: usize,
}

impl Needs {
    /// Those of a law whose feedback travels in a shim of this length.
    fn shim(shim_len: usize) -> Self {
        Self { ecn: false, echo: Echo::Shim, shim_len }
    }
}

/// A congestion control law. A configured law is cloned for each connection.
pub(crate) trait Law: CloneLaw + Debug + Send + Sync {
    fn needs(&self) -> Needs;

    fn open(&mut self, _opening: Opening, _flow: &mut Flow) {}

    fn mark(&mut self, _purpose: Purpose, _flow: &Flow, _marks: &mut Marks) {}

    /// Takes the answer to the SYN. Returns whether to send a [`Purpose::Report`].
    fn on_established(&mut self, _answer: &Segment<'_>, _flow: &mut Flow) -> bool {
        false
    }

    /// Called for every ACK, before any congestion that it reveals is reported.
    fn on_ack(&mut self, ack: &Ack<'_>, flow: &mut Flow);

    fn on_congestion(&mut self, congestion: Congestion, flow: &mut Flow);

    fn on_timer(&mut self, _flow: &mut Flow) {}

    fn mode(&self, flow: &Flow) -> Mode;

    fn feedback(&self) -> Option<Feedback> {
        None
    }
}

pub(crate) trait CloneLaw {
    fn boxed(&self) -> Box<dyn Law>;
}

impl<L: Law + Clone + 'static> CloneLaw for L {
    fn boxed(&self) -> Box<dyn Law> {
        Box::new(self.clone())
    }
}

pub(crate) fn configure(
    protocol: Protocol,
    params: &mut Params,
) -> Result<Arc<dyn Law>, ParamError> {
    Ok(match protocol {
        Protocol::NewReno | Protocol::Sack => Arc::new(reno::Reno::new(params)?),
        Protocol::Lss => Arc::new(reno::Reno::limited(params)?),
        Protocol::Cubic => Arc::new(cubic::Cubic::new(params)?),
        Protocol::Elss => Arc::new(elss::Elss::new(params)?),
        Protocol::QuickStart => Arc::new(quick_start::QuickStart::new(params)?),
        Protocol::Bmcc => Arc::new(bmcc::Bmcc::new(params)?),
        Protocol::Mcp => Arc::new(mcp::Mcp::new(params)?),
        Protocol::Vcp => Arc::new(vcp::Vcp::new(params)?),
        Protocol::Mlcp => Arc::new(mlcp::Mlcp::new(params)?),
        Protocol::Xcp => Arc::new(xcp::Xcp::new(params)?),
        Protocol::Rcp | Protocol::QiRcp => Arc::new(rcp::Rcp::new(params)?),
        Protocol::PiqiRcp => Arc::new(piqi_rcp::PiqiRcp::new(params)?),
    })
}

/// The rates, in bytes a second, that a rate-based law stays between whatever it is told.
#[derive(Clone, Copy, Debug)]
struct RateLimits {
    min: f64,
    max: f64,
}

impl RateLimits {
    fn new(params: &mut Params) -> Result<Self, ParamError> {
        let min = rate(params, "min_rate", BitRate(8000))?;
        let max = rate(params, "max_rate", BitRate::from_mbit(100_000))?;
        if min > max {
            return Err(ParamError::new(
                "min_rate",
                "it is above max_rate",
                "lower min_rate or raise max_rate",
            ));
        }
        Ok(Self { min, max })
    }

    fn clamp(self, rate: f64) -> f64 {
        rate.clamp(self.min, self.max)
    }
}

/// A rate parameter, in bytes a second.
fn rate(params: &mut Params, key: &'static str, default: BitRate) -> Result<f64, ParamError> {
    match params.rate(key, default)? {
        BitRate(0) => {
            Err(ParamError::new(key, "a rate of zero would stop the flow", "use 1bit or more"))
        }
        rate => Ok(rate.bytes_per_sec()),
    }
}

/// The decrease factors at the start and at the end of the range of overload.
fn beta_range(params: &mut Params, default_min: f64) -> Result<(f64, f64), ParamError> {
    let (max, min) = (
        params.number("beta_max", 0.875, 0.01..=1.0)?,
        params.number("beta_min", default_min, 0.01..=1.0)?,
    );
    if min > max {
        let problem = format!("{min} is above beta_max, which is {max}");
        return Err(ParamError::new("beta_min", problem, "lower beta_min or raise beta_max"));
    }
    Ok((max, min))
}
