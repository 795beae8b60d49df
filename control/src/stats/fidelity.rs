//! The verdict on whether a run kept to its settings.

use std::borrow::Cow;
use std::fmt;

use npemu_dataplane::units::Nanos;
use npemu_nic_io::PortAudit;
use serde::{Deserialize, Serialize};

use super::counts::remedy;
use super::table::percent;
use super::{Causes, EngineStats, Lateness, Traffic, fault, share};

/// In a good run 99 packets in 100 are this punctual; in a bad one, not even half.
const PUNCTUAL: Nanos = Nanos::from_micros(100);
/// A packet later than this met a stall or a backlog. A good run has none.
const LATE: Nanos = Nanos::from_millis(1);
/// Stalls of a few milliseconds on a shared machine touch a percent or so of the packets, overload far more.
const MAX_LATE_SHARE: f64 = 0.05;
/// Among a few pings, one stall would be a large share.
const FEW_PACKETS: u64 = 100;
const FEW_STALLS: u64 = 20;
/// A pause as long as this sets off TCP's retransmission timer, so one is enough to spoil a run.
const PAUSE: Nanos = Nanos::from_millis(200);
const MAX_LOST_SHARE: f64 = 0.001;

/// How well a run kept to its settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grade {
    /// Nothing was lost and nothing was late.
    Good,
    /// A few packets were late or lost, as after a hiccup of the machine.
    Fair,
    /// The results show the emulator's limits rather than the settings.
    Bad,
}

impl Grade {
    /// Of a run that lost `lost` of `offered` packets unasked.
    pub fn of_loss(lost: u64, offered: u64) -> Self {
        match lost {
            0 => Self::Good,
            _ if share(lost, offered) > MAX_LOST_SHARE => Self::Bad,
            _ => Self::Fair,
        }
    }

    /// Of packets that left so late, with the figures behind it. `None` if they were punctual.
    pub fn of_lateness(lateness: &Lateness) -> Option<(Self, String)> {
        // The load only picks the remedy.
        timing(lateness, 0.0).map(|finding| (finding.grade, finding.what))
    }
}

impl fmt::Display for Grade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["good", "fair", "bad"][*self as usize])
    }
}

/// The verdict. `Display` gives one line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fidelity {
    /// The verdict in a word.
    pub grade: Grade,
    /// By how much the run missed its settings, and what to do.
    pub reason: String,
}

impl fmt::Display for Fidelity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "fidelity {}: {}", self.grade, self.reason)
    }
}

/// One way in which a run missed its settings.
pub(super) struct Finding {
    grade: Grade,
    pub(super) what: String,
    pub(super) remedy: Cow<'static, str>,
}

impl Fidelity {
    /// `audits` are of the ports that the two directions come from. `load` is the busiest engine's.
    pub(super) fn judge(
        both: [&Traffic; 2],
        audits: [Option<&PortAudit>; 2],
        elapsed: Nanos,
        load: f64,
    ) -> Self {
        let lateness = both[0].lateness.merged(&both[1].lateness);
        let audited =
            || both.into_iter().zip(audits).filter_map(|(traffic, audit)| Some((traffic, audit?)));
        let changes = audited().filter_map(|(_, audit)| audit.fault.clone());
        let findings: Vec<_> = (changes.map(|(what, remedy)| Finding {
            grade: Grade::Bad,
            what,
            remedy: remedy.into(),
        }))
        .chain(loss(both, load))
        .chain(both.into_iter().filter_map(starvation))
        .chain(audited().filter_map(|(traffic, audit)| silence(traffic, audit, both)))
        .chain(
            [timing(&lateness, load), stalls(both, elapsed), slow_source(both[0])]
                .into_iter()
                .flatten(),
        )
        .collect();
        // Of equal grades the first counts, since loss has the more exact remedy.
        let worst = findings
            .iter()
            .rev()
            .max_by_key(|finding| finding.grade)
            .filter(|worst| worst.grade > Grade::Good);
        let mut what: Vec<_> = findings.iter().map(|finding| finding.what.clone()).collect();
        if worst.is_none() {
            let punctual = format!(
                "the run kept to its settings; no packet left more than {} late",
                lateness.worst.rounded()
            );
            what.insert(
                0,
                if lateness.count() > 0 {
                    punctual
                } else {
                    "no packet has been sent, and none was missed".to_owned()
                },
            );
        }
        let mut parts = vec![what.join(if worst.is_some() { ", " } else { "; " })];
        parts.extend(worst.map(|worst| worst.remedy.to_string()));
        parts.extend(audited().filter_map(|(_, audit)| audit.blind_spot.clone()));
        Self { grade: worst.map_or(Grade::Good, |worst| worst.grade), reason: parts.join("; ") }
    }
}

pub(super) const SILENCE_REMEDY: &str =
    "if frames were sent, check the cables, and try --xdp-mode copy";

/// A driver can fail with no counter moving. Traffic may go one way, but a run without any is no good run.
fn silence(traffic: &Traffic, audit: &PortAudit, both: [&Traffic; 2]) -> Option<Finding> {
    let is_void = audit.is_nic && both.iter().all(|way| way.is_silent());
    traffic.is_silent().then(|| Finding {
        grade: if is_void { Grade::Fair } else { Grade::Good },
        what: format!("{} received nothing", traffic.from),
        remedy: SILENCE_REMEDY.into(),
    })
}

pub(super) fn starvation(traffic: &Traffic) -> Option<Finding> {
    (traffic.events().get("starved") > 0).then(|| Finding {
        grade: Grade::Fair,
        what: format!(
            "the driver of {} ran out of buffers, and may have lost frames uncounted",
            traffic.from
        ),
        remedy: "try --xdp-mode copy".into(),
    })
}

fn loss(both: [&Traffic; 2], load: f64) -> Option<Finding> {
    let faults: Causes = both.into_iter().flat_map(Traffic::unasked_loss).collect();
    let (cause, most) =
        faults.iter().max_by_key(|(_, count)| *count).filter(|(_, most)| *most > 0)?;
    let offered =
        both.map(|way| way.received.packets + way.duplicated + way.generated + way.missed.total());
    let (count, offered) = (faults.total(), offered[0] + offered[1]);
    let share = share(count, offered);
    let mostly = if most < count { "mostly " } else { "" };
    Some(Finding {
        grade: Grade::of_loss(count, offered),
        what: format!(
            "{count} of {offered} packets ({}) were lost unasked ({mostly}{cause})",
            percent(share)
        ),
        remedy: match cause {
            // An engine that cannot keep up fills the pool with packets that are overdue.
            fault::POOL_FULL if both.iter().any(|way| way.lateness.median > LATE) => {
                format!("{}; if that is not enough, start with a larger --pool", behind(load))
                    .into()
            }
            fault::RING_FULL => behind(load),
            _ => remedy(cause).map_or_else(|| behind(load), Cow::from),
        },
    })
}

const STALLED: &str = "the machine held the engine up; give it a core of its own with --cores";

/// The remedy for an engine that fell behind. A short flood hardly shows in the `load` of a long run.
fn behind(load: f64) -> Cow<'static, str> {
    let shown = format!("{:.0}%", 100.0 * load.min(1.0));
    if load >= EngineStats::HIGH_LOAD {
        format!("the engine's load was {shown}, so send less, or give each direction a core of its own with --cores")
    } else {
        format!("the engine's load was only {shown}, so other work or a burst of traffic held it up; give it a core of its own with --cores")
    }
    .into()
}

fn timing(lateness: &Lateness, load: f64) -> Option<Finding> {
    let limit = if lateness.median > PUNCTUAL || lateness.worst <= LATE { PUNCTUAL } else { LATE };
    let late = lateness.over(limit);
    let share = share(late, lateness.count());
    let swamped = late > FEW_PACKETS
        && (lateness.median > PUNCTUAL || (limit == LATE && share > MAX_LATE_SHARE));
    let (grade, remedy) = if lateness.worst >= PAUSE && !swamped {
        (Grade::Bad, STALLED.into())
    } else if swamped {
        (Grade::Bad, behind(load))
    } else if lateness.worst > LATE || lateness.p99 > PUNCTUAL {
        (Grade::Fair, STALLED.into())
    } else {
        return None;
    };
    // So few are not graded by their share, which would mislead.
    let some = if late > FEW_PACKETS {
        format!("{} of", percent(share))
    } else {
        format!("{late} of {}", lateness.count())
    };
    let worst = lateness.worst.rounded();
    let what = format!("{some} packets left more than {limit} late (worst {worst})");
    Some(Finding { grade, what, remedy })
}

fn stalls(both: [&Traffic; 2], elapsed: Nanos) -> Option<Finding> {
    // One engine's stall shows in both directions, so they are not added up.
    let stalls =
        both.map(|traffic| &traffic.stalls).into_iter().max_by_key(|stalls| stalls.total)?;
    let worst = both[0].stalls.worst.max(both[1].stalls.worst);
    let often = stalls.count() > FEW_STALLS && share(stalls.total.0, elapsed.0) > MAX_LATE_SHARE;
    (stalls.count() > 0).then(|| Finding {
        grade: if often || worst >= PAUSE { Grade::Bad } else { Grade::Fair },
        what: format!(
            "arrivals waited through {} stall{} (worst {})",
            stalls.count(),
            if stalls.count() == 1 { "" } else { "s" },
            worst.rounded()
        ),
        remedy: STALLED.into(),
    })
}

fn slow_source(traffic: &Traffic) -> Option<Finding> {
    let (late, all) = (traffic.read_late, traffic.received.packets);
    let often = late > FEW_PACKETS && share(late, all) > MAX_LATE_SHARE;
    (late > 0).then(|| Finding {
        grade: if often { Grade::Bad } else { Grade::Fair },
        what: format!("{late} packets were read from the capture after their time"),
        remedy: "use `npemu replay`, which needs no real time".into(),
    })
}
