//! Each law's equations, one ACK at a time. The expected values were worked out from the papers.

mod explicit;
mod load_factor;
mod tcp;

use npemu_dataplane::Seed;

use super::*;
use crate::packet::MAX_HEADER;
use crate::packet::tcp::{Flags, Options, TcpFields, Writer};

/// A law with no transport around it. Packets are 1500 bytes, of which 1460 are payload.
struct Bench {
    law: Box<dyn Law>,
    flow: Flow,
    /// The packets that each ACK reports.
    delivered: u64,
}

impl Bench {
    fn new(protocol: Protocol, params: &[(&str, &str)], rtt_ms: u64, window: f64) -> Self {
        let mut params =
            params.iter().fold(Params::default(), |params, (key, value)| params.with(key, *value));
        let mut law = configure(protocol, &mut params).unwrap().boxed();
        params.finish().unwrap();
        let mut flow =
            Flow { rtt: Some(Nanos::from_millis(rtt_ms)), ..Flow::new(1500, 1460, window) };
        law.open(Opening { v6: false, bytes: None, rng: Seed(1).rng() }, &mut flow);
        Self { law, flow, delivered: 1 }
    }

    /// Moves the clock to `ms`, running the law's timer on the way.
    fn at(&mut self, ms: u64) -> &mut Self {
        while let Some(due) = self.flow.timer.filter(|&due| due <= Nanos::from_millis(ms)) {
            self.flow.now = due;
            self.law.on_timer(&mut self.flow);
        }
        self.flow.now = Nanos::from_millis(ms);
        self
    }

    fn deliver(&mut self, flags: Flags, marks: &Marks, options: &Options) -> &mut Self {
        let address = "10.0.0.1:1".parse().unwrap();
        let mut packet = [0; MAX_HEADER];
        let fields = TcpFields { sequence: 0, acknowledgement: 0, flags, options, payload_len: 0 };
        Writer::new(address, address, 0).unwrap().write(marks, &fields, &mut packet);
        let segment = &Segment::parse(&packet).unwrap();
        if flags == Flags::SYN {
            self.law.on_established(segment, &mut self.flow);
        } else {
            self.law.on_ack(
                &Ack { segment, delivered: self.delivered, advanced: true, marked: false },
                &mut self.flow,
            );
        }
        self
    }

    fn with_echo(&mut self, flags: Flags, value: u32) -> &mut Self {
        let mut options = Options::NONE;
        options.feedback(value);
        self.deliver(flags, &Marks::default(), &options)
    }

    fn establish(&mut self, echo: u32) -> &mut Self {
        self.with_echo(Flags::SYN, echo)
    }

    fn echo(&mut self, value: u32) -> &mut Self {
        self.with_echo(Flags::ACK, value)
    }

    fn ack(&mut self) -> &mut Self {
        self.deliver(Flags::ACK, &Marks::default(), &Options::NONE)
    }

    fn congest(&mut self, congestion: Congestion) -> &mut Self {
        self.law.on_congestion(congestion, &mut self.flow);
        self
    }

    fn marks(&mut self, purpose: Purpose) -> Marks {
        let mut marks = Marks::default();
        self.law.mark(purpose, &self.flow, &mut marks);
        marks
    }

    #[track_caller]
    fn has_window(&mut self, expected: f64) -> &mut Self {
        assert!(
            (self.flow.window - expected).abs() < 1e-5,
            "window {}, not {expected}",
            self.flow.window
        );
        self
    }

    /// In bytes a second.
    #[track_caller]
    fn has_rate(&mut self, expected: f64) -> &mut Self {
        assert!(
            self.flow.rate.is_some_and(|rate| (rate - expected).abs() < 1e-5),
            "rate {:?}, not {expected}",
            self.flow.rate
        );
        self
    }

    #[track_caller]
    fn is_in(&mut self, mode: Mode) -> &mut Self {
        assert_eq!(self.law.mode(&self.flow), mode);
        self
    }

    #[track_caller]
    fn has_ignored(&mut self, count: u64) -> &mut Self {
        assert_eq!(self.flow.ignored, count);
        self
    }
}
