//! The ways in which a live run can miss its settings, and the verdict that they add up to.

use std::fmt::Display;
use std::io;
use std::process::ExitStatus;
use std::time::Duration;

use npemu_control::stats::{EngineStats, Grade};
use npemu_dataplane::Direction;
use npemu_dataplane::units::{ByteSize, Nanos};
use npemu_lab::live::Fidelity;
use npemu_microengine::Histogram;

const STALLED: &str = "the machine held npemu up; give it a core of its own";
/// The shares of its time for which buffers may hold a sender back in a good run, and in a fair one.
const BUFFER_LIMITED: [f64; 2] = [0.02, 0.1];
/// A program that wants a processor for this share of its time sends as fast as that allows.
const BUSY: f64 = 0.9;

pub(super) struct Findings {
    /// The share of the run that npemu did not spend waiting.
    load: f64,
    all: Vec<Finding>,
    worst_lateness: Option<Nanos>,
}

struct Finding {
    grade: Grade,
    what: String,
    remedy: String,
}

impl Findings {
    pub(super) fn new(load: f64) -> Self {
        Self { load, all: Vec::new(), worst_lateness: None }
    }

    /// The remedy for having fallen behind.
    fn behind(&self) -> String {
        let load = 100.0 * self.load;
        if self.load >= EngineStats::HIGH_LOAD {
            format!("npemu's load was {load:.0}%, so lower the rates, or give it a core of its own")
        } else {
            format!(
                "npemu's load was only {load:.0}%, so other work or a burst of traffic held it up; give it a core of its own"
            )
        }
    }

    fn add(&mut self, grade: Grade, what: String, remedy: impl Display) {
        if grade > Grade::Good {
            self.all.push(Finding { grade, what, remedy: remedy.to_string() });
        }
    }

    /// How late packets left this `place`.
    pub(super) fn lateness(&mut self, place: &str, times: &Histogram) {
        self.worst_lateness = self.worst_lateness.max((times.count() > 0).then(|| times.longest()));
        if let Some((grade, what)) = Grade::of_lateness(&times.into()) {
            let remedy = if grade == Grade::Bad { self.behind() } else { STALLED.into() };
            self.add(grade, format!("at the {place} {what}"), remedy);
        }
    }

    pub(super) fn loss(&mut self, lost: u64, sent: u64) {
        let what = format!(
            "{lost} of {} packets were lost between the hosts and the clouds",
            sent.max(lost)
        );
        self.add(Grade::of_loss(lost, sent.max(lost)), what, self.behind());
    }

    pub(super) fn buffer_limited(&mut self, group: &str, limited: Duration, busy: Duration) {
        let share = limited.div_duration_f64(busy);
        let exceeded = BUFFER_LIMITED.iter().filter(|&&limit| share > limit).count();
        self.add(
            [Grade::Good, Grade::Fair, Grade::Bad][exceeded],
            format!("socket buffers held `{group}` back for {:.0}% of its time", 100.0 * share),
            "raise net.ipv4.tcp_wmem and tcp_rmem if /proc/sys is read-only here, or lower the rate",
        );
    }

    pub(super) fn broken(&mut self, group: &str, flows: usize, cause: io::Error) {
        let what = format!("the kernel gave up {flows} of the flows of `{group}` ({cause})");
        self.add(Grade::Fair, what, "they count as not completed");
    }

    pub(super) fn busy(&mut self, flow: &str, share: f64) {
        let grade = if share > BUSY { Grade::Fair } else { Grade::Good };
        let what =
            format!("{flow} wanted a processor for {:.0}% of its time", 100.0 * share.min(1.0));
        self.add(grade, what, "unless it polls, the processor and not the path set its rate");
    }

    pub(super) fn failed(&mut self, role: &str, flow: &str, status: ExitStatus) {
        let what = format!("the {role} of {flow} failed ({status})");
        self.add(Grade::Bad, what, "see what it wrote to standard error");
    }

    /// What a program sent each way, of which its figures count one.
    pub(super) fn traffic(&mut self, flow: &str, counted: Direction, bytes: [u64; 2]) {
        let [there, back] = [counted, counted.reverse()].map(|way| bytes[way.index()]);
        if there + back == 0 {
            self.add(Grade::Bad, format!("{flow} sent nothing"), "have it connect to $NPEMU_PEER");
        } else if back > 2 * there {
            let [there, back] = [there, back].map(|bytes| ByteSize(bytes).rounded());
            self.add(
                Grade::Fair,
                format!("the figures of {flow} count {there}, but {back} went the other way"),
                format_args!(
                    "give it direction = \"{}\"",
                    counted.reverse().name().replace('_', "-")
                ),
            );
        }
    }

    pub(super) fn verdict(self) -> Fidelity {
        // Of equal grades the first counts.
        let Some(worst) = self.all.iter().rev().max_by_key(|finding| finding.grade) else {
            let reason = self.worst_lateness.map_or("no packet was sent".to_owned(), |worst| {
                format!(
                    "the run kept to its settings; no packet left more than {} late",
                    worst.rounded()
                )
            });
            return Fidelity::new(Grade::Good, reason);
        };
        let what: Vec<&str> = self.all.iter().map(|finding| finding.what.as_str()).collect();
        Fidelity::new(worst.grade, format!("{}; {}", what.join(", "), worst.remedy))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_run_asks_for_lower_rates() {
        let mut late = Histogram::default();
        (0..1000).for_each(|_| late.record(Nanos::from_millis(8)));
        for (load, is_busy) in [(0.1, false), (0.9, true)] {
            let mut findings = Findings::new(load);
            findings.lateness("clouds", &late);
            let reason = findings.verdict().reason;
            assert_eq!(reason.contains("lower the rates"), is_busy, "{reason}");
        }
    }
}
