//! The counts of one interface beside those of the port on it.

use std::mem;

use super::PortAudit;
use super::ledger::{Readings, Shortfall};
use crate::interface::{Bypass, Counts, Statistics, Watch};
use crate::{Backend, Handover, Interface, PortError, PortInfo, RxCounters, XdpMode};

/// Looking for a way round lists every interface, so it is done once in so many comparisons.
const BYPASS_EVERY: u32 = 4;

/// Frames since the start, as of one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reading {
    /// Received, by the interface's count and by the port's.
    received: u64,
    delivered: u64,
    /// Handed to the kernel, and gone by the best count that there is.
    accepted: u64,
    left: u64,
    /// Frames that were taken, and that an interface without carrier has not counted as sent.
    unconfirmed: u64,
}

pub(super) struct Book {
    interface: Interface,
    watch: Watch,
    /// The receive queues that are read, unless the port reads all that there may be.
    queues: Option<u32>,
    is_shared: bool,
    /// Whether the interface's counts of frames received and sent can be held against the port's.
    comparable: [bool; 2],
    /// The interface's counters and the port's count of delivered frames at the start.
    first: (Statistics, u64),
    /// Intel's drivers stop their counters while there is no link, and catch up later.
    has_had_carrier: bool,
    /// The interface's counters since then.
    latest: Statistics,
    unseen: Shortfall,
    unsent: Shortfall,
    /// What was unsent when the counters were reset.
    unsent_before_reset: u64,
    comparisons: u32,
    found: PortAudit,
}

impl Book {
    pub(super) fn new(
        interface: &Interface,
        port: &PortInfo,
        is_shared: bool,
    ) -> Result<Self, PortError> {
        let zero_copy = matches!(port.backend, Backend::Xdp { zero_copy: true, .. });
        let (name, driver) = (&interface.name, &interface.driver);
        let (comparable, blind_spot) = match interface.facts().map(|facts| facts.counts) {
            None => (
                [false; 2],
                Some(format!(
                    "the packet counters of {name} were not compared, as it is not known how the {driver} driver counts"
                )),
            ),
            Some(_) if interface.merges_frames() => (
                [false, true],
                Some(format!(
                    "the count of frames that {name} received was not compared, as GRO merges them"
                )),
            ),
            Some(Counts::NotNativeXdp)
                if matches!(port.backend, Backend::Xdp { mode: XdpMode::Native, .. }) =>
            {
                (
                    [false; 2],
                    Some(format!(
                        "the packet counters of {name} were not compared, as they leave out native XDP"
                    )),
                )
            }
            Some(Counts::NotZeroCopySent) if zero_copy => (
                [true, false],
                Some(format!(
                    "{name} does not count frames sent with zero-copy, so its driver's word was taken"
                )),
            ),
            Some(_) => ([true; 2], None),
        };
        Ok(Self {
            interface: interface.clone(),
            watch: Watch::new(interface)?,
            queues: matches!(port.backend, Backend::Xdp { .. }).then_some(port.queues),
            is_shared,
            comparable,
            first: Default::default(),
            has_had_carrier: false,
            latest: Statistics::default(),
            unseen: Shortfall::default(),
            unsent: Shortfall::default(),
            unsent_before_reset: 0,
            comparisons: 0,
            found: PortAudit { is_nic: interface.is_nic(), blind_spot, fault: None },
        })
    }

    pub(super) fn begin(&mut self, delivered: u64) {
        let state = self.watch.state();
        self.first = (state.map(|state| state.statistics).unwrap_or_default(), delivered);
        self.has_had_carrier = state.is_some_and(|state| state.carrier);
    }

    /// `None` if the interface is gone.
    pub(super) fn read(&mut self, rx: Handover, tx: Handover) -> Option<Reading> {
        let state = self.watch.state()?;
        if state.carrier && !mem::replace(&mut self.has_had_carrier, true) {
            (self.first.0.received, self.latest.received) = (state.statistics.received, 0);
        }
        match state.statistics.since(self.first.0).filter(|now| now.since(self.latest).is_some()) {
            Some(now) => self.latest = now,
            None => {
                if self.comparable[1] {
                    self.unsent_before_reset = self.unsent.frames();
                }
                self.comparable = [false; 2];
                self.found.blind_spot = Some(format!(
                    "the counters of {} were reset, and not compared after that",
                    self.interface.name
                ));
            }
        }
        let (delivered, taken) = (rx.frames.saturating_sub(self.first.1), tx.passed());
        // virtio-net counts a frame of the wrong length as received too.
        let received = self.latest.received.saturating_sub(self.latest.wrong_length);
        Some(Reading {
            received: if self.comparable[0] { received } else { delivered + self.unseen.frames() },
            delivered,
            accepted: tx.frames,
            left: match (self.comparable[1], state.carrier) {
                (true, true) => taken.min(self.latest.sent),
                (true, false) => taken.min(tx.frames.saturating_sub(self.unsent.frames())),
                (false, _) => taken.saturating_sub(self.unsent_before_reset),
            },
            unconfirmed: match self.comparable[1] && !state.carrier {
                true => taken.saturating_sub(self.latest.sent + self.unsent.frames()),
                false => 0,
            },
        })
    }

    fn pairs(before: &Reading, now: &Reading) -> [(Readings, Readings); 2] {
        let of = |count: fn(&Reading) -> u64| Readings { before: count(before), after: count(now) };
        [(of(|at| at.received), of(|at| at.delivered)), (of(|at| at.accepted), of(|at| at.left))]
    }

    pub(super) fn compare(&mut self, before: &Reading, now: &Reading) {
        let [inward, outward] = Self::pairs(before, now);
        self.unseen.compare(inward.0, inward.1);
        self.unsent.compare(outward.0, outward.1);
        self.comparisons = self.comparisons.wrapping_add(1);
        self.look_for_fault(self.comparisons.is_multiple_of(BYPASS_EVERY));
    }

    pub(super) fn is_settled_by(&self, before: &Reading, now: &Reading) -> bool {
        let [inward, outward] = Self::pairs(before, now);
        self.unseen.is_settled_by(inward.0, inward.1)
            && self.unsent.is_settled_by(outward.0, outward.1)
    }

    pub(super) fn conclude(&mut self, before: &Reading, now: &Reading) {
        let [inward, outward] = Self::pairs(before, now);
        self.unseen.conclude(inward.0, inward.1);
        self.unsent.conclude(outward.0, outward.1);
        self.look_for_fault(true);
        if now.unconfirmed > 0 {
            let (name, frames) = (&self.interface.name, now.unconfirmed);
            self.found.blind_spot = Some(format!(
                "{name} lost its carrier before it had counted the last {frames} frames as sent"
            ));
        }
    }

    fn look_for_fault(&mut self, with_bypass: bool) {
        let name = &self.interface.name;
        let grown = self
            .queues
            .and_then(|bound| Some((bound, self.watch.queues().filter(|&queues| queues > bound)?)));
        let more_queues = grown.map(|(bound, queues)| {
            (
                format!("only {bound} of the {queues} receive queues of {name} were read"),
                "restart npemu after changing them".to_owned(),
            )
        });
        let bypass = || {
            let bypass = self.watch.bypass().filter(|bypass| bypass.is_open)?;
            let Bypass { fix, .. } = &bypass;
            Some((
                format!("frames could go round the emulator, as {bypass}"),
                format!("restart npemu, or run `{fix}`"),
            ))
        };
        let may_be_bypassed = self.is_shared && with_bypass;
        if self.found.fault.is_none() {
            self.found.fault = more_queues.or_else(|| may_be_bypassed.then(bypass)?);
        }
    }

    pub(super) fn unsent(&self) -> u64 {
        self.unsent.frames()
    }

    pub(super) fn amend(&self, rx: &mut RxCounters) -> PortAudit {
        rx.nic_overruns += self.latest.overruns;
        rx.nic_errors += self.latest.damaged;
        rx.oversize += self.latest.wrong_length;
        rx.unseen += self.unseen.frames();
        self.found.clone()
    }
}
