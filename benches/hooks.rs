//! What each hook adds to a packet that carries its scheme's header: in the data plane alone, and in a whole
//! microengine. Both use the cloud of the `engine` benchmark, and compare with the same frames without the hook.

#![allow(missing_docs, reason = "criterion's macros make public items")]

mod support;

use criterion::{Criterion, criterion_group, criterion_main};
use npemu_dataplane::settings::Settings;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::wire::quick_start::{Function, IpOption, RateCode};
use npemu_dataplane::wire::{Shim, adpm, mcp, mlcp, oq, rcp, vcp, xcp};
use npemu_dataplane::{Ecn, Params, Schemes, checksum, protocol};
use npemu_nic_io::memory::Stamp;
use support::{Saturated, Stages, full_link, measure, measure_engines, one_cloud, udp_frame};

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

/// Gives each frame its own IP identification, so that no branch on ADPM's hash can be learnt.
fn number(frame: &mut [u8], stamp: Stamp) {
    frame[IP + 4..IP + 6].copy_from_slice(&(stamp.index as u16).to_be_bytes());
}

/// Runs every case through `time`, which returns nanoseconds a packet, and prints a table.
fn compare(title: &str, mut time: impl FnMut(&str, &Settings, &[u8]) -> Option<f64>) {
    let mut table = String::new();
    for (name, params, frame) in cases() {
        let (plain, mut hooked) = (one_cloud(full_link(64)), full_link(64));
        let scheme = name.split(' ').next().unwrap();
        hooked.feedback = vec![Schemes::default().configure(scheme, params).unwrap()];
        let without = time(&format!("{name}/without"), &plain, &frame);
        let with = time(&format!("{name}/with"), &one_cloud(hooked), &frame);
        if let (Some(without), Some(with)) = (without, with) {
            let (added, percent) = (with - without, 100.0 * (with / without - 1.0));
            table += &format!("{name:22}{without:8.1}{with:8.1}{added:8.1}{percent:7.0} %\n");
        }
    }
    if !table.is_empty() {
        println!("{title:22}{:>8}{:>8}{:>8}\n{table}", "without", "with", "added");
    }
}

fn hooks(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("hook-alone");
    compare("data plane, ns", |name, settings, frame| {
        let mut stages = Stages::new(settings, frame);
        measure(&mut group, name, frame.len() + 4, |packets| stages.time_for(packets))
    });
    group.finish();

    let mut group = criterion.benchmark_group("hook-in-engine");
    compare("microengine, ns", |name, settings, frame| {
        let start = || Saturated::with(settings, frame, number, 1, 1);
        measure_engines(&mut group, name, frame.len() + 4, start)
    });
}

criterion_group! { name = benches; config = support::criterion(); targets = hooks }
criterion_main!(benches);
