//! What each hook adds to a packet that carries its scheme's header: in the data plane alone, and in a whole
//! microengine. Both use the cloud of the `engine` benchmark, and compare with the same frames without the hook.

#![allow(missing_docs, reason = "criterion's macros make public items")]

mod support;

use std::time::Duration;

use criterion::{Criterion, criterion_group, criterion_main};
use npemu_dataplane::settings::Settings;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::wire::quick_start::{Function, IpOption, RateCode};
use npemu_dataplane::wire::{Shim, adpm, mcp, mlcp, oq, rcp, vcp, xcp};
use npemu_dataplane::{Ecn, Params, Schemes, checksum, protocol};
use support::{
    Saturated, Stages, full_link, measure, median, number, one_cloud, one_sample_a_delay, udp_frame,
};

const IP: usize = 14;
const RTT: Nanos = Nanos::from_millis(100);

/// The smallest UDP frame, with `extra` bytes behind its fixed IP header and then changed by `edit`.
fn frame_with(extra: &[u8], edit: impl FnOnce(&mut [u8])) -> Vec<u8> {
    let mut frame = udp_frame(64);
    frame.splice(IP + 20..IP + 20, extra.iter().copied());
    let ip = &mut frame[IP..];
    ip[3] += extra.len() as u8;
    ip[10..12].fill(0);
    edit(ip);
    let sum = checksum::of(&ip[..usize::from(ip[0] & 15) * 4]);
    ip[10..12].copy_from_slice(&sum.to_be_bytes());
    frame
}

fn with_ecn(ecn: Ecn) -> Vec<u8> {
    frame_with(&[], |ip| ip[1] = ecn as u8)
}

fn with_shim<S: Shim>(shim: S) -> Vec<u8> {
    let mut bytes = vec![0; S::LEN];
    shim.write(protocol::UDP, &mut bytes);
    frame_with(&bytes, |ip| ip[9] = S::PROTOCOL)
}

/// Each case's name, whose first word is the scheme, its parameters and its frame.
fn cases() -> Vec<(&'static str, Params, Vec<u8>)> {
    let defaults = Params::default;
    // The link is lightly loaded, so these move the scales until the hooks have marking to do.
    let adpm = || defaults().with("eta0", 0.001).with("eta", 0.002);
    let overloaded = defaults().with("high", 0.0).with("overload", 0.0);

    let rcp = || with_shim(rcp::Header { rate: rcp::Header::NO_LIMIT, rtt: RTT });
    let xcp = xcp::Header { x: Nanos(1000), rtt: RTT, delta: xcp::Header::NO_LIMIT };
    let mut probe = [0; oq::Header::LEN];
    oq::Header::request(oq::Probe::Queue, 64, protocol::UDP).write(&[], &mut probe);
    let request = IpOption { function: Function::Request, rate: RateCode::MAX, ttl: 9, nonce: 7 };
    vec![
        ("oq", defaults(), frame_with(&probe, |ip| ip[9] = oq::PROTOCOL)),
        ("bmcc", adpm(), with_ecn(adpm::UNMARKED)),
        ("bmcc modified", adpm().with("modified", true), with_ecn(adpm::UNMARKED)),
        ("mcp", defaults(), with_shim(mcp::Header::from_bits(0b1101))),
        ("rcp", defaults(), rcp()),
        ("qi-rcp", defaults(), rcp()),
        ("piqi-rcp", defaults(), rcp()),
        ("xcp", defaults(), with_shim(xcp)),
        ("vcp", overloaded, with_ecn(vcp::Load::Low.ecn())),
        ("mlcp", defaults(), with_shim(mlcp::Header { rtt: RTT, ..Default::default() })),
        ("quick-start data", defaults(), udp_frame(64)),
        ("quick-start requests", defaults(), frame_with(&request.to_ipv4(), |ip| ip[0] += 2)),
    ]
}

fn without_and_with(name: &str, params: Params) -> [Settings; 2] {
    let (scheme, mut hooked) = (name.split(' ').next().unwrap(), full_link(64));
    hooked.feedback = vec![Schemes::default().configure(scheme, params).unwrap()];
    [full_link(64), hooked].map(one_cloud)
}

/// `added` is the hook's share in per cent.
fn row(name: &str, [without, with]: [f64; 2], added: f64) -> String {
    format!("{name:22}{without:8.1}{with:8.1}{:8.1}{added:7.0} %\n", without * added / 100.0)
}

fn print_table(title: &str, rows: &str) {
    if !rows.is_empty() {
        println!("{title:22}{:>8}{:>8}{:>8}\n{rows}", "without", "with", "added");
    }
}

fn alone(criterion: &mut Criterion) {
    let (mut group, mut rows) = (criterion.benchmark_group("hook-alone"), String::new());
    for (name, params, frame) in cases() {
        let [without, with] = without_and_with(name, params);
        let times = [("without", without), ("with", with)].map(|(which, settings)| {
            let (name, mut stages) = (format!("{name}/{which}"), Stages::new(&settings, &frame));
            measure(&mut group, &name, frame.len() + 4, |packets| stages.time_for(packets))
        });
        if let [Some(without), Some(with)] = times {
            rows += &row(name, [without, with], 100.0 * (with / without - 1.0));
        }
    }
    print_table("data plane, ns", &rows);
}

/// One engine has the hook switched off and on for each sample, so that a host whose speed drifts slows both alike.
fn in_engine(criterion: &mut Criterion) {
    let (mut group, mut rows) = (criterion.benchmark_group("hook-in-engine"), String::new());
    one_sample_a_delay(group.sample_size(20));
    for (name, params, frame) in cases() {
        let (settings, mut running, mut pairs) = (without_and_with(name, params), None, Vec::new());
        measure(&mut group, name, frame.len() + 4, |packets| {
            let start = || Saturated::with(&settings[0], &frame, number, 1, 1);
            let running = running.get_or_insert_with(start);
            let pair = settings.each_ref().map(|settings| running.nanos_under(settings));
            pairs.push(pair);
            Duration::from_secs_f64(pair[1] * packets as f64 / 1e9)
        });
        let middle = |of: fn(&[f64; 2]) -> f64| median(pairs.iter().map(of).collect());
        let added = middle(|[without, with]| 100.0 * (with / without - 1.0));
        if let (Some(without), Some(with), Some(added)) =
            (middle(|pair| pair[0]), middle(|pair| pair[1]), added)
        {
            rows += &row(name, [without, with], added);
        }
    }
    print_table("microengine, ns", &rows);
}

criterion_group! { name = benches; config = support::criterion(); targets = alone, in_engine }
criterion_main!(benches);
