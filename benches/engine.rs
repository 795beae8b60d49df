//! Whole microengines on in-memory ports, with 100 ms of delay, a shaper and the paper's rewrite.

#![allow(missing_docs, reason = "criterion's macros make public items")]

mod support;

use criterion::{Criterion, criterion_group, criterion_main};
use npemu_dataplane::settings::*;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Params, Schemes, Seed};
use npemu_nic_io::memory::Stamp;
use support::{SIZES, Saturated, full_link, measure_engines, one_cloud, udp_frame};

const CLOUDS: usize = 1000;

fn many_clouds() -> Settings {
    let clouds = (0..CLOUDS).map(|number| Cloud::new(&format!("c{number}"), full_link(64)));
    let mut settings = Settings::new(Seed(1), clouds.collect());
    let filter =
        |number: usize| format!("dst host 10.1.{}.{}", number >> 8, number & 255).parse().unwrap();
    settings.paths =
        (0..CLOUDS).map(|number| Path::new(Some(filter(number)), vec![number])).collect();
    settings
}

/// Sends each frame to one of the addresses in no learnable order.
fn spread(frame: &mut [u8], stamp: Stamp) {
    let host = ((stamp.index.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) * CLOUDS as u64) >> 32;
    frame[32..34].copy_from_slice(&(host as u16).to_be_bytes());
}

fn engine(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("engine");
    let (frame, full) = (udp_frame(64), one_cloud(full_link(64)));
    let [plain, ..] = SIZES.map(|size| {
        measure_engines(&mut group, "full", size, || {
            Saturated::new(&one_cloud(full_link(size)), &udp_frame(size))
        })
    });
    let mut beside_plain = |name: &str, start: &dyn Fn() -> Saturated| {
        if let (Some(nanos), Some(plain)) = (measure_engines(&mut group, name, 64, start), plain) {
            println!(
                "=> {name} costs {:.2} times as much a packet as full, and carries {:.2} times as much\n",
                nanos / plain,
                plain / nanos
            );
        }
    };

    beside_plain("in-chunks", &|| Saturated::in_chunks(&full, &frame));

    let mut hooked = full_link(64);
    hooked.feedback = vec![Schemes::default().configure("bmcc", Params::default()).unwrap()];
    let ecn_capable = |frame: &mut [u8], _| frame[15] = 2;
    beside_plain("with-hook", &|| {
        Saturated::with(&one_cloud(hooked.clone()), &frame, ecn_capable, 1, 1)
    });

    let mut jittery = full_link(64);
    jittery
        .conditions
        .jitter
        .insert(Jitter::new(Distribution::Uniform, Nanos::from_millis(10)))
        .keep_order = false;
    beside_plain("reordering-jitter", &|| Saturated::new(&one_cloud(jittery.clone()), &frame));
    beside_plain("1000-clouds", &|| Saturated::with(&many_clouds(), &frame, spread, 1, 1));
    beside_plain("both-ways-one-engine", &|| Saturated::with(&full, &frame, |_, _| {}, 2, 1));
    beside_plain("both-ways-two-engines", &|| Saturated::with(&full, &frame, |_, _| {}, 2, 2));
}

criterion_group! { name = benches; config = support::criterion(); targets = engine }
criterion_main!(benches);
