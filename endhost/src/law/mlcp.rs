//! MLCP's sender (Qazi and Znati 2008). The constants could not be checked against the paper.

use npemu_dataplane::wire::Shim as _;
use npemu_dataplane::wire::mlcp::{Header, Interval, Level, Region, Signal};
use npemu_dataplane::{ParamError, Params};

use super::scaled::{Rule, ScaledWindow};
use super::{Ack, Congestion, Flow, Law, Needs, Purpose};
use crate::packet::shim::Shim;
use crate::packet::tcp::Marks;
use crate::status::{Feedback, Mode};

#[derive(Clone, Debug)]
pub(super) struct Mlcp {
    kappa: f64,
    beta_max: f64,
    beta_min: f64,
    window: ScaledWindow,
    level: Option<Level>,
}

impl Mlcp {
    pub(super) fn new(params: &mut Params) -> Result<Self, ParamError> {
        let (beta_max, beta_min) = super::beta_range(params, 0.675)?;
        Ok(Self {
            kappa: params.number("kappa", 0.35, 0.0..=10.0)?,
            beta_max,
            beta_min,
            window: ScaledWindow::new(params, Interval::default().length(), 1e9)?,
            level: None,
        })
    }
}

impl Law for Mlcp {
    fn needs(&self) -> Needs {
        Needs::shim(Header::LEN)
    }

    fn mark(&mut self, _purpose: Purpose, flow: &Flow, marks: &mut Marks) {
        marks.shim = Some(Shim::Mlcp(Header {
            signal: Signal::default(),
            rtt: flow.rtt.unwrap_or_default(),
        }));
    }

    fn on_ack(&mut self, ack: &Ack<'_>, flow: &mut Flow) {
        let bits = ack.segment.feedback().and_then(|bits| u8::try_from(bits).ok());
        let Some(signal) = flow.heed(bits.and_then(Signal::from_bits)) else { return };
        self.level = Some(signal.level);
        self.window.interval = signal.interval.length();
        let rule = match signal.level.region() {
            Region::Low { load_factor } => {
                Rule::Multiply { xi: self.kappa * (1.0 - load_factor) / load_factor }
            }
            Region::High => Rule::Add,
            Region::Full => Rule::AddInversely,
            Region::Overload { severity } => {
                Rule::Decrease { beta: self.beta_max - (self.beta_max - self.beta_min) * severity }
            }
        };
        self.window.apply(rule, ack, flow);
    }

    fn on_congestion(&mut self, congestion: Congestion, flow: &mut Flow) {
        self.window.on_congestion(congestion, flow);
    }

    fn mode(&self, flow: &Flow) -> Mode {
        self.window.mode(flow)
    }

    fn feedback(&self) -> Option<Feedback> {
        self.level.map(|level| Feedback::Code(level.number()))
    }
}
