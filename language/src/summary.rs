//! The settings as understood, in words.

use std::fmt;

use npemu_dataplane::settings::{
    BitErrors, Conditions, Correlation, Corrupt, Counts, Displacement, Distribution, Hop, Jitter,
    LinkSettings, Loss, LossModel, QueueLimit, Rate, Reorder, Schedule, Settings, Shaper, Slot,
    SlotSpacing, Trigger,
};
use npemu_dataplane::units::{BitRate, ByteSize, Nanos, Probability, QueueSize};
use npemu_dataplane::{FULL_FRAME, Params};

use crate::keys::{CONDITIONS, KeySpec, inside};

/// The steps of a schedule that are spelled out.
const STEPS_SHOWN: usize = 8;

/// A key and its value in words.
type Line = (&'static str, String);

pub(crate) struct Summary<'a>(pub(crate) &'a Settings);

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { clouds, paths, .. } = self.0;
        if clouds.is_empty() {
            return writeln!(f, "no clouds: frames pass unchanged");
        }
        for cloud in clouds {
            let (forward, back) = (link(&cloud.a_to_b), link(&cloud.b_to_a));
            let sides = if forward == back {
                vec![("each way", forward)]
            } else {
                vec![("A to B", forward), ("B to A", back)]
            };
            for (side, lines) in sides {
                let idle = if lines.is_empty() { " frames pass unchanged" } else { "" };
                writeln!(f, "cloud {}, {side}:{idle}", cloud.name)?;
                lines.iter().try_for_each(|(key, text)| writeln!(f, "  {key:<10} {text}"))?;
            }
        }
        for path in paths {
            let filter = path.filter.as_ref().map(|filter| filter.to_string());
            let filter = filter.map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "));
            let names: Vec<&str> = path.clouds.iter().map(|&at| clouds[at].name.as_str()).collect();
            let route = if names.is_empty() { "unchanged".into() } else { names.join(", ") };
            writeln!(
                f,
                "path {}: {route}",
                filter.map_or("for the rest".into(), |text| format!("`{text}`"))
            )?;
        }
        if !paths.is_empty() && paths.iter().all(|path| path.filter.is_some()) {
            writeln!(f, "other packets pass unchanged")?;
        }
        Ok(())
    }
}

fn link(link: &LinkSettings) -> Vec<Line> {
    let mut lines = conditions(&link.conditions);
    lines.extend(link.aqm.iter().map(|aqm| ("discipline", scheme(aqm.name(), aqm.params()))));
    lines.extend(link.feedback.iter().map(|hook| ("feedback", scheme(hook.name(), hook.params()))));
    if let Some(steps) = &link.schedule {
        lines.extend(schedule(link, steps));
    }
    lines
}

fn scheme(name: &str, params: &Params) -> String {
    let known = params.known().iter();
    let values = known.filter_map(|(key, value)| Some(format!("{key} {}", value.as_ref()?)));
    listed([Some(name.to_owned())].into_iter().chain(values.map(Some)))
}

fn listed(parts: impl IntoIterator<Item = Option<String>>) -> String {
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn schedule(link: &LinkSettings, schedule: &Schedule) -> Vec<Line> {
    let steps = schedule.steps();
    let slowest = link.all_conditions().filter_map(worst_wait).max();
    let head = listed([
        Some(format!("{} from the first packet", counted(steps.len(), "step"))),
        schedule.period().map(|period| format!("repeating every {period}")),
        (slowest.filter(|wait| Some(*wait) != worst_wait(&link.conditions)))
            .map(|wait| format!("worst queueing delay {}", wait.rounded())),
    ]);
    let mut lines = vec![("schedule", head)];
    for (before, step) in link.all_conditions().zip(steps).take(STEPS_SHOWN) {
        let same_queue = before.queue == step.conditions.queue;
        let [before, after] = [before, &step.conditions].map(|now| {
            let mut lines = conditions(now);
            lines.retain(|(key, _)| !(same_queue && *key == "queue"));
            lines
        });
        let set = after.iter().filter(|line| !before.contains(line));
        let gone = before.iter().filter(|line| after.iter().all(|other| other.0 != line.0));
        let mut changes: Vec<String> = set.map(|(key, text)| format!("{key} {text}")).collect();
        changes.extend(
            gone.map(|(key, _)| if *key == "down" { "up".into() } else { format!("{key} off") }),
        );
        let changes = if changes.is_empty() { "no change".into() } else { changes.join("; ") };
        lines.push(match step.ramp {
            Nanos::ZERO => ("", format!("at {}: {changes}", step.at)),
            ramp => ("", format!("from {} to {}, ramp to: {changes}", step.at - ramp, step.at)),
        });
    }
    if let Some(last) = steps.get(STEPS_SHOWN..).and_then(<[_]>::last) {
        lines.push(("", format!("and {} more, up to {}", steps.len() - STEPS_SHOWN, last.at)));
    }
    lines
}

fn conditions(now: &Conditions) -> Vec<Line> {
    const FIRST: &[&str] = &["down", "delay", "jitter", "rate", "queue"];
    let declared = |key: &KeySpec| key.field.and_then(|(_, describe)| describe(now));
    let line = |key: &KeySpec| {
        let text = match key.name {
            "down" if now.flush => {
                now.down.then(|| "(all packets dropped, those inside too)".into())
            }
            "down" => now
                .down
                .then(|| "(arriving packets dropped; down=flush drops those inside too)".into()),
            "jitter" => now.jitter.as_ref().map(jitter),
            "rate" => now.rate.as_ref().map(rate),
            "queue" => now.rate.as_ref().filter(|_| !now.polices()).map(|rate| queue(now, rate)),
            "loss" => now.loss.as_ref().map(loss),
            "corrupt" => now.corrupt.as_ref().map(corrupt),
            "duplicate" => now.duplicate.as_ref().map(trigger),
            "reorder" => now.reorder.as_ref().map(reorder),
            "slot" => now.slot.as_ref().map(slot),
            "hop" => now.hop.as_ref().map(hop),
            "rewrite" => now.rewrite.as_ref().map(|rules| counted(rules.len(), "rule")),
            _ => declared(key),
        };
        Some((key.name, listed([Some(text?)].into_iter().chain(inside(key).map(declared)))))
    };
    let mut lines: Vec<Line> = CONDITIONS.iter().filter_map(line).collect();
    lines.sort_by_key(|line| FIRST.iter().position(|key| *key == line.0).unwrap_or(FIRST.len()));
    lines
}

/// To four significant digits.
pub(crate) fn percent(fraction: f64) -> String {
    let rounded = format!("{fraction:.3e}").parse().ok().and_then(Probability::new);
    rounded.unwrap_or_default().to_string()
}

fn shape(distribution: &Distribution, spread: Nanos) -> String {
    let name = match distribution {
        Distribution::Uniform => return format!("uniform within \u{b1}{spread}"),
        Distribution::Table(entries) => {
            return format!("{spread} times a table of {}", entries.len());
        }
        Distribution::Normal => "normal",
        Distribution::LogNormal => "log-normal",
        Distribution::Exponential => "exponential",
        Distribution::Pareto => "Pareto",
        Distribution::ParetoNormal => "Pareto-normal",
        other => &format!("{other:?}"),
    };
    format!("{name}, sigma {spread}")
}

fn jitter(jitter: &Jitter) -> String {
    listed([
        Some(shape(&jitter.distribution, jitter.spread)),
        jitter.correlation.map(|correlation| match correlation {
            Correlation::Packets(share) => format!("correlation {share}"),
            Correlation::Time(time) => format!("correlated over {time}"),
            other => format!("{other:?}"),
        }),
    ])
}

fn rate(rate: &Rate) -> String {
    let mean = rate.shaper.mean_rate();
    let shaper = match &rate.shaper {
        Shaper::TokenBucket { burst, peak, .. } => listed([
            Some(format!("{mean}, token bucket of {burst}")),
            peak.map(|peak| format!("peak {peak}")),
        ]),
        Shaper::Policer { burst, .. } => format!("{mean}, policer with a bucket of {burst}"),
        Shaper::Trace(trace) => format!("trace of {}, mean {}", trace.period(), mean.rounded()),
        _ => mean.to_string(),
    };
    listed([
        Some(shaper),
        (rate.counts == Counts::Ip).then(|| "counting IP bytes".into()),
        (rate.counts == Counts::Wire).then(|| "counting bytes on the wire".into()),
    ])
}

/// How long a full queue of full-size frames takes at the mean rate, if that is a finite time.
fn worst_wait(now: &Conditions) -> Option<Nanos> {
    let rate = now.rate.as_ref().filter(|_| !now.polices())?;
    let mean = rate.shaper.mean_rate();
    let limit = now.queue.at(mean);
    // A packet that finds the link idle waits for its tokens, whatever the limit.
    let least = if matches!(rate.shaper, Shaper::TokenBucket { .. }) { FULL_FRAME } else { 0 };
    let bytes = limit.bytes.min(limit.packets.saturating_mul(FULL_FRAME)).max(least);
    let cost = u128::from(bytes) * u128::from(full_frame_cost(rate)) / u128::from(FULL_FRAME);
    (mean > BitRate(0) && bytes < u64::MAX)
        .then(|| mean.time_for(cost.try_into().unwrap_or(u64::MAX)))
}

/// The bytes that a full-size IP frame counts as.
fn full_frame_cost(rate: &Rate) -> u64 {
    let counted = match rate.counts {
        Counts::Ip => FULL_FRAME - 14,
        Counts::Wire => FULL_FRAME + 24,
        _ => FULL_FRAME,
    };
    let bytes = counted.saturating_add_signed(rate.overhead.into());
    let cell = rate.cell.map(|cell| u64::from(cell.get()));
    cell.map_or(bytes, |cell| {
        bytes.div_ceil(cell) * cell.saturating_add_signed(rate.cell_overhead.into())
    })
}

fn queue(now: &Conditions, rate: &Rate) -> String {
    let bytes = ByteSize(now.queue.at(rate.shaper.mean_rate()).bytes).rounded();
    let size = match now.queue {
        QueueLimit::Unlimited => "unlimited".to_owned(),
        QueueLimit::Size(QueueSize::Packets(packets)) => counted(packets as usize, "packet"),
        QueueLimit::Size(QueueSize::Bytes(size)) => size.to_string(),
        QueueLimit::Automatic => format!("{bytes} by default"),
        _ => bytes.to_string(),
    };
    let at_mean = if matches!(rate.shaper, Shaper::Trace(_)) { " at the mean rate" } else { "" };
    match worst_wait(now) {
        Some(wait) => format!("{size}, worst queueing delay {}{at_mean}", wait.rounded()),
        None => format!("{size}, worst queueing delay unbounded"),
    }
}

fn trigger(trigger: &Trigger) -> String {
    const SHOWN: usize = 8;
    match trigger {
        Trigger::Chance { probability, correlation } => listed([
            Some(percent(probability.fraction())),
            (*correlation > Probability::ZERO).then(|| format!("correlation {correlation}")),
        ]),
        Trigger::Every(n) => format!("packets {n}, {}, ...", u64::from(n.get()) * 2),
        Trigger::List(numbers) => {
            let shown = numbers.iter().take(SHOWN).map(|number| Some(number.to_string()));
            let more =
                (numbers.len() > SHOWN).then(|| format!("and {} more", numbers.len() - SHOWN));
            format!(
                "packet{} {}",
                if numbers.len() == 1 { "" } else { "s" },
                listed(shown.chain([more]))
            )
        }
        other => format!("{other:?}"),
    }
}

fn loss(loss: &Loss) -> String {
    match &loss.model {
        LossModel::Events { start, burst } if burst.get() == 1 => trigger(start),
        LossModel::Events {
            start: start @ Trigger::Chance { probability, correlation },
            burst,
        } if *correlation == Probability::ZERO => {
            let (chance, taken) = (probability.fraction(), f64::from(burst.get()));
            let share = percent(chance * taken / (chance * taken + 1.0 - chance));
            format!("{} start a burst of {burst} ({share} in all)", trigger(start))
        }
        LossModel::Events { start, burst } => format!("bursts of {burst} from {}", trigger(start)),
        LossModel::GilbertElliott { to_bad, to_good, loss_bad, loss_good } => {
            let [to_bad, to_good] = [to_bad, to_good].map(|chance| percent(chance.fraction()));
            format!(
                "Gilbert-Elliott, {to_bad} to bad ({loss_bad} lost), {to_good} to good ({loss_good} lost)"
            )
        }
        LossModel::FourState { p13, p31, p32, p23, p14 } => {
            let p31 = percent(p31.fraction());
            format!("four-state, p13 {p13}, p31 {p31}, p32 {p32}, p23 {p23}, p14 {p14}")
        }
        other => format!("{other:?}"),
    }
}

fn corrupt(corrupt: &Corrupt) -> String {
    match &corrupt.errors {
        BitErrors::PerPacket(packets) => format!("one bit in {}", trigger(packets)),
        BitErrors::PerBit(rate) => format!("bit error rate {:e}", rate.fraction()),
        other => format!("{other:?}"),
    }
}

fn reorder(reorder: &Reorder) -> String {
    let how = match reorder.displacement {
        Displacement::Distance { packets, max_hold } => {
            format!(
                "overtaken by {}, held {max_hold} at most",
                counted(packets.get() as usize, "packet")
            )
        }
        Displacement::Late(time) => format!("{time} late"),
        Displacement::Early { gap } => format!("skipping the delay, gap {gap}"),
        other => format!("{other:?}"),
    };
    format!("{}, {how}", trigger(&reorder.trigger))
}

fn slot(slot: &Slot) -> String {
    match &slot.spacing {
        SlotSpacing::Between(min, max) if min == max => format!("every {min}"),
        SlotSpacing::Between(min, max) => format!("every {min} to {max}"),
        SlotSpacing::Drawn { distribution, mean, spread } => {
            format!("every {mean}, {}", shape(distribution, *spread))
        }
        other => format!("{other:?}"),
    }
}

fn hop(hop: &Hop) -> String {
    listed([
        Some("lowers the TTL".into()),
        hop.ipv4.map(|address| format!("answers from {address}")),
        hop.ipv6.map(|address| format!("answers from {address}")),
    ])
}
