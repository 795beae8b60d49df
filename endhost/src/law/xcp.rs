//! XCP's sender (Katabi, Handley and Rohrs 2002, section 3.3), in the rate form that ns-2 uses.

use npemu_dataplane::units::Nanos;
use npemu_dataplane::wire::Shim as _;
use npemu_dataplane::wire::xcp::Header;
use npemu_dataplane::{ParamError, Params};

use super::reno::Reno;
use super::{Ack, Congestion, Flow, Law, Needs, Purpose};
use crate::packet::shim::Shim;
use crate::packet::tcp::{Marks, Segment};
use crate::status::{Feedback, Mode};

#[derive(Clone, Debug)]
pub(super) struct Xcp {
    /// Handles loss, and the whole window on a path with no XCP router.
    reno: Reno,
    /// The last feedback in bytes a second, if it came from a router.
    delta: Option<i32>,
}

impl Xcp {
    pub(super) fn new(params: &mut Params) -> Result<Self, ParamError> {
        Ok(Self { reno: Reno::on_loss(params)?, delta: None })
    }
}

impl Law for Xcp {
    fn needs(&self) -> Needs {
        Needs::shim(Header::LEN)
    }

    fn mark(&mut self, _purpose: Purpose, flow: &Flow, marks: &mut Marks) {
        let rtt = flow.rtt.unwrap_or_default();
        let x = Nanos((rtt.0 as f64 / flow.window) as u64);
        marks.shim = Some(Shim::Xcp(Header { x, rtt, delta: Header::NO_LIMIT }));
    }

    fn on_established(&mut self, answer: &Segment<'_>, _flow: &mut Flow) -> bool {
        self.delta =
            answer.feedback().map(u32::cast_signed).filter(|&delta| delta != Header::NO_LIMIT);
        false
    }

    fn on_ack(&mut self, ack: &Ack<'_>, flow: &mut Flow) {
        // A request that comes back whole was seen by no router.
        let delta =
            ack.segment.feedback().map(u32::cast_signed).filter(|&delta| delta != Header::NO_LIMIT);
        self.delta = flow.heed(delta);
        match self.delta {
            Some(delta) => {
                flow.window =
                    (flow.window + f64::from(delta) * flow.rtt_secs() / flow.packet_size).max(1.0)
            }
            None => self.reno.on_ack(ack, flow),
        }
    }

    fn on_congestion(&mut self, congestion: Congestion, flow: &mut Flow) {
        self.reno.on_congestion(congestion, flow);
    }

    fn mode(&self, flow: &Flow) -> Mode {
        Mode::of_explicit(self.delta.is_some(), flow.recovering)
    }

    fn feedback(&self) -> Option<Feedback> {
        self.delta.map(|delta| Feedback::RateChange(8.0 * f64::from(delta)))
    }
}
