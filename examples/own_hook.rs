//! All of npemu plus one scheme: `step` marks the packets that meet a long queue, as a DCTCP switch does.
//!
//! `cargo run --example own_hook -- replay in.pcap -o out.pcap --rate 10mbit --feedback step`

use npemu::dataplane::units::Nanos;
use npemu::dataplane::{Frame, Hook, LinkState, ParamError, Params, Schemes, Verdict};

#[derive(Default)]
struct Step {
    threshold: u64,
    seen: u64,
    marked: u64,
    marked_share: f64,
}

fn build(params: &mut Params) -> Result<Box<dyn Hook>, ParamError> {
    let threshold = params.count("threshold", 20, 1..=1_000_000)?.into();
    Ok(Box::new(Step { threshold, ..Step::default() }))
}

impl Hook for Step {
    fn arrive(&mut self, frame: &mut Frame<'_>, link: &LinkState) -> Verdict {
        self.seen += 1;
        // This keeps the checksum right, and leaves alone what is not ECN-capable.
        if link.backlog.packets >= self.threshold && frame.mark_congestion() {
            self.marked += 1;
        }
        Verdict::Pass
    }

    fn interval(&self) -> Option<Nanos> {
        Some(Nanos::from_millis(100))
    }

    fn end_interval(&mut self, _link: &LinkState) {
        self.marked_share = self.marked as f64 / self.seen.max(1) as f64;
        (self.seen, self.marked) = (0, 0);
    }

    fn gauges(&self, report: &mut dyn FnMut(&'static str, f64)) {
        report("marked_share", self.marked_share);
    }
}

fn main() -> std::process::ExitCode {
    npemu::main(Schemes::default().with("step", build))
}
