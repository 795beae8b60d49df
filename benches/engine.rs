//! Whole microengines on in-memory ports, with 100 ms of delay, a shaper, the paper's rewrite and BMCC's hook.

#![allow(missing_docs, reason = "criterion's macros make public items")]

mod support;

use std::thread::sleep;
use std::time::Instant;

use criterion::{Criterion, criterion_group, criterion_main};
use npemu_dataplane::settings::*;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::wire::adpm;
use npemu_dataplane::{Frame, Framing, Params, Schemes, Seed};
use npemu_microengine::{EngineOptions, Picks};
use npemu_nic_io::memory::Stamp;
use support::{
    SIZES, Saturated, full_link, measure_engines, median, number, one_cloud, udp_frame, wanted,
};

const CLOUDS: usize = 1000;
/// How often each variation runs, each time right after the plain case.
const ROUNDS: usize = 7;

fn hooked_link(size: usize) -> LinkSettings {
    let mut link = full_link(size);
    link.feedback = vec![Schemes::default().configure("bmcc", Params::default()).unwrap()];
    link
}

fn ecn_capable(size: usize) -> Vec<u8> {
    let mut frame = udp_frame(size);
    Frame::new(&mut frame[..], size as u32 - 4, Framing::Ethernet).set_ecn(adpm::UNMARKED);
    frame
}

fn many_clouds() -> Settings {
    let clouds = (0..CLOUDS).map(|number| Cloud::new(&format!("c{number}"), hooked_link(64)));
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
    number(frame, stamp);
}

fn sizes(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("engine");
    for size in SIZES {
        let (settings, frame) = (one_cloud(hooked_link(size)), ecn_capable(size));
        let start = || Saturated::with(&settings, &frame, number, 1, 1);
        measure_engines(&mut group, "full", size, start);
    }
}

fn variations(_: &mut Criterion) {
    let (frame, full) = (ecn_capable(64), one_cloud(hooked_link(64)));
    let engines =
        |settings: &Settings, ways, cores| Saturated::with(settings, &frame, number, ways, cores);
    let nanos = |running: Saturated| median((0..3).map(|_| running.nanos()).collect()).unwrap();
    let compare = |name: &str, base: &dyn Fn() -> Saturated, start: &dyn Fn() -> Saturated| {
        if !wanted(&format!("engine/{name}")) {
            return;
        }
        let pairs: Vec<_> = (0..ROUNDS).map(|_| (nanos(base()), nanos(start()))).collect();
        let middle = |of: fn(&(f64, f64)) -> f64| median(pairs.iter().map(of).collect()).unwrap();
        let (plain, varied) = (middle(|pair| pair.0), middle(|pair| pair.1));
        let (mpps, ratio) = (1e3 / varied, middle(|pair| pair.1 / pair.0));
        println!(
            "=> {name}: {varied:.1} ns ({mpps:.1} Mpps) beside {plain:.1} ns, {ratio:.2} times the cost"
        );
    };
    let plain = || engines(&full, 1, 1);

    let delay_only = one_cloud({
        let mut conditions = Conditions::default();
        conditions.delay = support::DELAY;
        conditions.into()
    });
    compare("delay-only", &plain, &|| engines(&delay_only, 1, 1));

    let mut jittery = hooked_link(64);
    let jitter = Jitter::new(Distribution::Uniform, Nanos::from_millis(10));
    jittery.conditions.jitter.insert(jitter).keep_order = false;
    compare("reordering-jitter", &plain, &|| engines(&one_cloud(jittery.clone()), 1, 1));
    compare("1000-clouds", &plain, &|| Saturated::with(&many_clouds(), &frame, spread, 1, 1));
    compare("two-engines", &|| engines(&full, 2, 1), &|| engines(&full, 2, 2));
}

/// What `--report` costs an engine that is saturated, with the recording on and off in turns.
fn recording(_: &mut Criterion) {
    const PAIRS: usize = 41;
    let mut options = EngineOptions::default();
    options.sample = Some(support::DELAY);
    let compare = |name: &str, start: &dyn Fn() -> Saturated| {
        if !wanted(&format!("engine/recording/{name}")) {
            return;
        }
        let (mut running, mut spare) = (start(), [options.picks(), options.picks()]);
        let mut pairs = Vec::new();
        // What is delivered shows the engine's pace one delay ago, so each turn starts with two samples that do not count.
        let turn = |running: &mut Saturated, each: &mut dyn FnMut(&mut Saturated)| {
            let mut since = (Instant::now(), 0);
            for sample in 0..5 {
                if sample == 2 {
                    since = (Instant::now(), running.delivered());
                }
                each(running);
                sleep(support::DELAY.into());
            }
            since.0.elapsed().as_secs_f64() * 1e9 / (running.delivered() - since.1) as f64
        };
        let swap = |running: &mut Saturated, picks: &mut [Picks; 2]| {
            *picks = running.engines.sample(std::mem::take(picks)).unwrap().1;
        };
        let mut other = [options.picks(), options.picks()];
        for _ in 0..PAIRS {
            let off = turn(&mut running, &mut |_| {});
            swap(&mut running, &mut other);
            let on = turn(&mut running, &mut |running| swap(running, &mut spare));
            swap(&mut running, &mut other);
            pairs.push((off, on));
        }
        let middle = |of: fn(&(f64, f64)) -> f64| median(pairs.iter().map(of).collect()).unwrap();
        let (off, more) = (middle(|pair| pair.0), 100.0 * (middle(|pair| pair.1 / pair.0) - 1.0));
        println!("=> recording/{name}: {more:+.1} % on {off:.1} ns");
    };
    for size in [64, 1518] {
        let (settings, frame) = (one_cloud(hooked_link(size)), ecn_capable(size));
        compare(&size.to_string(), &|| Saturated::with(&settings, &frame, number, 1, 1));
    }
    compare("1000-clouds", &|| Saturated::with(&many_clouds(), &ecn_capable(64), spread, 1, 1));
}

criterion_group! { name = benches; config = support::criterion(); targets = sizes, variations, recording }
criterion_main!(benches);
