//! Quick-Start at the start of a connection (RFC 4782, section 4), then Limited Slow-Start.

use npemu_dataplane::units::BitRate;
use npemu_dataplane::wire::quick_start::{Function, IpOption, RateCode, Response};
use npemu_dataplane::{ParamError, Params};

use super::reno::Reno;
use super::{Ack, Congestion, Flow, Law, Needs, Opening, Purpose};
use crate::packet::ip::TTL;
use crate::packet::tcp::{Marks, Segment};
use crate::status::{Feedback, Mode};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Asking,
    /// The Quick-Start window is leaving at the approved rate.
    Sending,
    /// Its `packets` are not all accounted for.
    Confirming {
        packets: u64,
    },
    /// One of its `packets` was lost or marked.
    Reverted {
        packets: u64,
    },
    Ordinary,
}

#[derive(Clone, Debug)]
pub(super) struct QuickStart {
    reno: Reno,
    request: IpOption,
    approved: RateCode,
    v6: bool,
    stage: Stage,
    /// The window without Quick-Start.
    initial_window: f64,
}

impl QuickStart {
    pub(super) fn new(params: &mut Params) -> Result<Self, ParamError> {
        let rate = params.optional_rate("rate")?.map_or(RateCode::MAX, RateCode::at_least);
        Ok(Self {
            reno: Reno::limited(params)?,
            request: IpOption { function: Function::Request, rate, ttl: 0, nonce: 0 },
            approved: RateCode::ZERO,
            v6: false,
            stage: Stage::Asking,
            initial_window: 0.0,
        })
    }

    /// Section 4.4.
    fn is_valid(&self, response: &Response) -> bool {
        response.ttl_diff == self.request.ttl_diff(TTL)
            && response.rate <= self.request.rate
            && (response.nonce ^ self.request.nonce) & response.rate.nonce_mask() == 0
    }

    /// Section 4.6: at most half the Quick-Start packets that got through, which is known only as losses show.
    fn limit_ssthresh(&mut self, packets: u64, flow: &Flow) {
        self.reno.ssthresh =
            self.reno.ssthresh.min((packets.saturating_sub(flow.lost) as f64 / 2.0).max(2.0));
    }
}

impl Law for QuickStart {
    fn needs(&self) -> Needs {
        self.reno.needs()
    }

    fn open(&mut self, Opening { v6, bytes, mut rng }: Opening, flow: &mut Flow) {
        let random = rng.bits();
        (self.request.ttl, self.request.nonce) = (random as u8, (random >> 34) as u32);
        (self.v6, self.initial_window) = (v6, flow.window);
        if let Some(bytes) = bytes {
            // Section 4.1: ask for no more than 100 ms can use.
            let usable = BitRate((80.0 * bytes.max(1) as f64 * flow.packet_size / flow.mss) as u64);
            self.request.rate = self.request.rate.min(RateCode::at_least(usable));
        }
    }

    fn mark(&mut self, purpose: Purpose, _flow: &Flow, marks: &mut Marks) {
        let option = match purpose {
            // Section 4.7.2: the option may be what a middlebox dropped the SYN for.
            Purpose::Data | Purpose::Syn { again: true } => return,
            Purpose::Syn { again: false } => self.request,
            Purpose::Report => {
                IpOption { function: Function::Report, rate: self.approved, ttl: 0, ..self.request }
            }
        };
        marks.ip_option = Some(if self.v6 { option.to_ipv6() } else { option.to_ipv4() });
    }

    fn on_established(&mut self, answer: &Segment<'_>, flow: &mut Flow) -> bool {
        if let Some(option) = answer.quick_start_response() {
            let response = Response::parse(&option).filter(|response| self.is_valid(response));
            self.approved = flow.heed(response).map_or(RateCode::ZERO, |response| response.rate);
        }
        // Section 4.4, equation 1.
        let rate = self.approved.rate().bytes_per_sec();
        let window = (rate * flow.rtt_secs() / flow.packet_size).floor();
        self.stage = Stage::Ordinary;
        if window > flow.window {
            (self.stage, flow.window, flow.rate) = (Stage::Sending, window, Some(rate));
        }
        true
    }

    fn on_ack(&mut self, ack: &Ack<'_>, flow: &mut Flow) {
        match self.stage {
            Stage::Sending => {
                (flow.window, flow.rate) = ((flow.sent as f64).max(self.initial_window), None);
                self.stage = Stage::Confirming { packets: flow.sent };
            }
            Stage::Confirming { packets } if flow.acknowledged >= packets && !ack.marked => {
                self.stage = Stage::Ordinary;
            }
            Stage::Reverted { packets } if flow.acknowledged < packets => {
                // Slow start begins at once: it could take very long to mend the losses with the initial window.
                self.limit_ssthresh(packets, flow);
                if ack.advanced && !ack.marked {
                    self.reno.grow(flow);
                }
                return;
            }
            _ => {}
        }
        self.reno.on_ack(ack, flow);
    }

    fn on_congestion(&mut self, congestion: Congestion, flow: &mut Flow) {
        let packets = match self.stage {
            Stage::Sending => flow.sent,
            Stage::Confirming { packets } => packets,
            _ => return self.reno.on_congestion(congestion, flow),
        };
        self.stage = Stage::Reverted { packets };
        self.limit_ssthresh(packets, flow);
        flow.rate = None;
        flow.window = if matches!(congestion, Congestion::Timeout { .. }) {
            1.0
        } else {
            self.initial_window
        };
    }

    fn mode(&self, flow: &Flow) -> Mode {
        if self.stage == Stage::Sending { Mode::QuickStart } else { self.reno.mode(flow) }
    }

    fn feedback(&self) -> Option<Feedback> {
        (self.stage != Stage::Asking).then(|| Feedback::Rate(self.approved.rate()))
    }
}
