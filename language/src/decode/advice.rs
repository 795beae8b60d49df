//! Settings that are each valid but do not go together: refusals, and warnings with their remedies.

use std::collections::HashMap;

use npemu_dataplane::FULL_FRAME;
use npemu_dataplane::settings::{
    Conditions, Correlation, Displacement, Distribution, Jitter, LinkSettings, QueueLimit, RateAt,
    Settings, Shaper,
};
use npemu_dataplane::units::{BitRate, Nanos};

use super::context::{Context, Stepped};
use crate::error::{Origin, Result};
use crate::tree::Table;

/// The key to point at, and a test that gives the warning.
type Concern = (&'static str, fn(&Conditions) -> Option<String>);

const CONCERNS: &[Concern] = &[
    ("jitter", jitter_over_delay),
    ("jitter", order_raises_mean),
    ("queue", queue_under_a_frame),
    ("queue", bucket_without_queue),
    ("reorder", nothing_to_skip),
];

pub(super) fn refuse_log_normal_without_delay(now: &Conditions, origin: &Origin) -> Result<()> {
    let log_normal = |jitter: &Jitter| jitter.distribution == Distribution::LogNormal;
    if now.delay == Nanos::ZERO && now.jitter.as_ref().is_some_and(log_normal) {
        let fix = "set delay, which is its mean, or pick another distribution";
        return Err(origin.error("log-normal jitter needs a delay above zero", fix));
    }
    Ok(())
}

pub(super) fn check(
    cloud: &str,
    link: &LinkSettings,
    keys: &Table,
    context: &mut Context<'_>,
) -> Result<()> {
    refuse_log_normal_without_delay(&link.conditions, keys.origin_of("jitter"))?;
    let rates =
        || link.all_conditions().map(|now| now.rate.as_ref().map(|rate| rate.shaper.mean_rate()));
    let hook =
        link.feedback.iter().find(|hook| hook.needs_rate()).map(|hook| ("feedback", hook.name()));
    if let Some((key, name)) = hook.or(link.aqm.as_ref().map(|aqm| ("queue", aqm.name())))
        && rates().any(|rate| rate.is_none())
    {
        let when =
            if rates().all(|rate| rate.is_none()) { "" } else { " for part of its schedule" };
        let problem = format!("{name} needs a rate, and cloud {cloud} has none{when}");
        return Err(keys.error(
            key,
            problem,
            "set rate, like rate = \"100mbit\" or --rate 100mbit",
        ));
    }

    let mut warn =
        |key, text: &str| context.warn(keys.origin_of(key), &format!("cloud {cloud}: {text}"));
    if link.conditions.queue != QueueLimit::Automatic && rates().all(|rate| rate.is_none()) {
        warn("queue", "without a rate nothing waits, so the queue has no effect; set rate");
    }
    let queues = link.conditions.queue != QueueLimit::Automatic || link.aqm.is_some();
    let policed = link.all_conditions().any(Conditions::polices);
    if queues && policed && link.all_conditions().all(|now| now.polices() || now.rate.is_none()) {
        warn(
            "queue",
            "a policer never delays, so the queue has no effect; remove it, or set rate.shaper=token-bucket",
        );
    }
    if rates().all(|rate| rate == Some(BitRate(0))) {
        warn("rate", "at a rate of zero nothing is sent; for no limit, set rate=off");
    }
    let runs = |name| link.feedback.iter().any(|hook| hook.name() == name);
    if runs("bmcc") && runs("vcp") {
        warn(
            "feedback",
            "bmcc and vcp give the ECN bits different meanings, so each misleads the other's senders; keep one",
        );
    }
    if keys.node("repeat").is_some_and(|node| !node.is_off())
        && !keys.has("schedule")
        && !keys.has("timeline")
    {
        warn(
            "repeat",
            "there is no schedule to repeat; add [[cloud.schedule]] steps or a timeline",
        );
    }
    if let Some(text) = bunching_step(link) {
        warn(if keys.has("timeline") { "timeline" } else { "schedule" }, &text);
    }
    for (key, concern) in CONCERNS {
        if let Some(text) = link.all_conditions().find_map(concern) {
            warn(key, &text);
        }
    }
    Ok(())
}

pub(super) fn warn_of_replaced(cloud: &str, key: &str, keys: &Table, context: &mut Context<'_>) {
    let has_timeline = keys.node("timeline").is_some_and(|node| !node.is_off());
    let steps = if has_timeline { "timeline" } else { "schedule" };
    let text = format!(
        "cloud {cloud}: its {steps} sets {key} from the start, so this {key} never takes effect; \
         remove one of the two"
    );
    context.warn(keys.origin_of(key), &text);
}

/// What may surprise in a change under traffic. Each pair is before and after.
pub(crate) fn of_change([old, new]: [&Settings; 2], stepped: [&[Stepped]; 2]) -> Vec<String> {
    let link_and_key = |it: &Stepped| (it.cloud.clone(), it.direction, it.key.clone());
    let earlier: HashMap<_, _> = stepped[0].iter().map(|it| (link_and_key(it), &it.own)).collect();
    let changed = stepped[1]
        .iter()
        .filter(|it| earlier.get(&link_and_key(it)).is_some_and(|own| **own != it.own));
    let mut warnings: Vec<String> = Vec::from_iter(changed.map(|Stepped { cloud, key, from, .. }| {
        format!(
            "cloud {cloud}: its steps set {key} too, the first at {from}, and they win while they are in force; \
             change them, or set schedule=off or timeline=off"
        )
    }));
    let old: HashMap<_, _> = old.clouds.iter().map(|cloud| (&cloud.name, cloud)).collect();
    for (old, new) in new.clouds.iter().filter_map(|new| Some((old.get(&new.name)?, new))) {
        let links = [(&old.a_to_b, &new.a_to_b), (&old.b_to_a, &new.b_to_a)].into_iter();
        let mut steady = links.filter(|(old, _)| old.schedule.is_none());
        let text =
            steady.find_map(|(old, new)| bunching(&old.conditions, &new.conditions, Nanos::ZERO));
        warnings.extend(text.map(|text| format!("cloud {}: {text}", new.name)));
    }
    warnings.sort();
    warnings.dedup();
    warnings
}

/// A delay that falls quickly, behind the shaper, lets packets catch up with those ahead.
fn bunching(before: &Conditions, after: &Conditions, ramp: Nanos) -> Option<String> {
    const NOTICEABLE: u64 = 10;
    let rate = after.rate.as_ref().filter(|rate| rate.at == RateAt::Entry)?.shaper.mean_rate();
    let fall = before.delay - after.delay;
    let frames = rate.bytes_in(fall) / FULL_FRAME;
    (frames >= NOTICEABLE && fall * 2 > ramp).then(|| {
        format!(
            "as the delay falls from {} to {}, the packets that catch up leave together, faster than the rate; \
             to keep to it, set rate.at=exit",
            before.delay, after.delay
        )
    })
}

fn bunching_step(link: &LinkSettings) -> Option<String> {
    let schedule = link.schedule.as_ref()?;
    let steps = schedule.steps().iter().map(|step| (step.at, &step.conditions, step.ramp));
    let again = schedule.period().map(|period| (period, &link.conditions, Nanos::ZERO));
    link.all_conditions().zip(steps.chain(again)).find_map(|(before, (at, after, ramp))| {
        Some(format!("at {at}, {}", bunching(before, after, ramp)?))
    })
}

fn bucket_without_queue(now: &Conditions) -> Option<String> {
    let Shaper::TokenBucket { rate, .. } = now.rate.as_ref()?.shaper else { return None };
    let limit = now.queue.at(rate);
    (rate > BitRate(0) && limit.packets.min(limit.bytes) == 0).then(|| {
        "even with no queue, one packet waits for tokens; to drop it instead, set rate.shaper=policer".into()
    })
}

fn jitter_over_delay(now: &Conditions) -> Option<String> {
    let jitter = now.jitter.as_ref()?;
    // How many spreads below the mean draws reach; for a normal tail, all but about one in a thousand.
    let spreads = match &jitter.distribution {
        Distribution::LogNormal => 0.0,
        Distribution::Normal => 3.0,
        Distribution::Pareto => 0.58,
        Distribution::ParetoNormal => 1.3,
        Distribution::Table(entries) => -entries[entries.len() / 1000],
        _ => 1.0,
    };
    let reach = Nanos((jitter.spread.0 as f64 * spreads) as u64);
    (reach > now.delay).then(|| {
        format!(
            "jitter can exceed the delay of {}; such draws are clamped at zero and counted, which raises \
             the mean; use a delay of {} or more, or less jitter",
            now.delay,
            reach.rounded()
        )
    })
}

fn order_raises_mean(now: &Conditions) -> Option<String> {
    let jitter = now.jitter.as_ref().filter(|jitter| jitter.keep_order)?;
    // Order costs nothing while the delay falls more slowly than time passes.
    let glides =
        matches!(jitter.correlation, Some(Correlation::Time(time)) if time >= jitter.spread * 4);
    (!glides).then(|| {
        format!(
            "keeping order raises the mean delay of packets that are less than about {} apart; to keep \
             the mean, set jitter.correlation={} or jitter.keep_order=false",
            (jitter.spread * 2).rounded(),
            (jitter.spread * 10).rounded()
        )
    })
}

fn queue_under_a_frame(now: &Conditions) -> Option<String> {
    let bytes =
        now.queue.at(now.rate.as_ref().filter(|_| !now.polices())?.shaper.mean_rate()).bytes;
    (1..FULL_FRAME).contains(&bytes).then(|| {
        format!("the queue holds {bytes}B, so no full-size frame can wait in it; give it in packets, like 10p")
    })
}

fn nothing_to_skip(now: &Conditions) -> Option<String> {
    let skips = matches!(now.reorder.as_ref()?.displacement, Displacement::Early { .. });
    (skips && now.delay == Nanos::ZERO && now.jitter.is_none())
        .then(|| "reorder.gap lets packets skip the delay, and there is none; set delay".to_owned())
}
