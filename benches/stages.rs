//! Each stage of a cloud on its own. Every figure includes the cost of `nothing`, a cloud with no settings.

#![allow(missing_docs, reason = "criterion's macros make public items")]

mod support;

use criterion::{Criterion, criterion_group, criterion_main};
use npemu_dataplane::settings::*;
use npemu_dataplane::units::{BitRate, ByteSize, Nanos, Probability};
use npemu_dataplane::{Aqm, Params};
use support::{DELAY, SIZES, Stages, measure, one_cloud, paper_rewrite, udp_frame};

fn one_percent() -> Trigger {
    Trigger::chance(Probability::new(0.01).unwrap())
}

fn jitter(now: &mut Conditions, distribution: Distribution) -> &mut Jitter {
    now.delay = DELAY;
    now.jitter.insert(Jitter::new(distribution, Nanos::from_millis(10)))
}

fn stages(criterion: &mut Criterion) {
    // A little under the offered load, so that the queue is full.
    const RATE: BitRate = BitRate::from_mbit(700);
    type Stage = (&'static str, fn(&mut Conditions));
    let stages: [Stage; 13] = [
        ("nothing", |_| {}),
        ("delay", |now| now.delay = DELAY),
        ("jitter", |now| _ = jitter(now, Distribution::Normal)),
        ("jitter-reordering", |now| jitter(now, Distribution::Uniform).keep_order = false),
        ("jitter-correlated", |now| {
            jitter(now, Distribution::Normal).correlation = Some(Correlation::Time(DELAY))
        }),
        ("loss", |now| now.loss = Some(one_percent().into())),
        ("duplicate", |now| now.duplicate = Some(one_percent())),
        ("reorder", |now| now.reorder = Some(one_percent().into())),
        ("corrupt", |now| now.corrupt = Some(BitErrors::PerPacket(one_percent()).into())),
        ("leaky-bucket", |now| now.rate = Some(RATE.into())),
        ("token-bucket", |now| {
            now.rate =
                Some(Shaper::TokenBucket { rate: RATE, burst: ByteSize(64_000), peak: None }.into())
        }),
        ("rewrite", |now| now.rewrite = Some([paper_rewrite()].into())),
        ("hop", |now| now.hop = Some(Hop::default())),
    ];
    let mut cases = Vec::new();
    for (name, set) in stages {
        let mut link = LinkSettings::default();
        set(&mut link.conditions);
        cases.push((name, one_cloud(link)));
    }
    for name in Aqm::names() {
        let mut link = LinkSettings::default();
        link.aqm = Some(Aqm::configure(name, Params::default()).unwrap());
        link.conditions.rate = Some(RATE.into());
        cases.push((name, one_cloud(link)));
    }
    let mut matched = one_cloud(LinkSettings::default());
    matched.paths = vec![Path::new(Some("udp and port 5001".parse().unwrap()), vec![0])];
    cases.push(("match", matched));

    let mut group = criterion.benchmark_group("stage");
    for (name, settings) in cases {
        for size in SIZES {
            let mut stages = Stages::new(&settings, &udp_frame(size));
            measure(&mut group, name, size, |packets| stages.time_for(packets));
        }
    }
}

criterion_group! { name = benches; config = support::criterion(); targets = stages }
criterion_main!(benches);
