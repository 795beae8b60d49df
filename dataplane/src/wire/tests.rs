//! Every format against bytes written out from its documented layout.

use std::fmt::Debug;

use etherparse::PacketBuilder;

use super::quick_start::{Function, IpOption, RateCode, Response};
use super::*;
use crate::units::BitRate;
use crate::{Ecn, Params};

fn has_layout<S: Shim + Debug + PartialEq>(shim: S, bytes: &[u8]) {
    let mut written = vec![0xee; S::LEN];
    shim.write(protocol::TCP, &mut written);
    assert_eq!(written, bytes);
    assert_eq!(S::parse(bytes), Some(shim));
    assert_eq!(S::parse(&bytes[..S::LEN - 1]), None, "cut short");
    for (at, what) in [(1, "length"), (2, "format")] {
        let mut other = bytes.to_vec();
        other[at] += 4;
        assert_eq!(S::parse(&other), None, "another {what}");
    }
}

#[test]
fn xcp_has_its_documented_layout() {
    let header = xcp::Header { x: Nanos(80_000), rtt: Nanos::from_millis(40), delta: -2 };
    has_layout(header, &[6, 16, 1, 0, 0, 1, 0x38, 0x80, 0, 0, 0x9c, 0x40, 0xff, 0xff, 0xff, 0xfe]);
}

#[test]
fn rcp_has_its_documented_layout() {
    let header = rcp::Header { rate: 12_500_000, rtt: Nanos::from_millis(120) };
    has_layout(header, &[6, 12, 2, 0, 0, 0xbe, 0xbc, 0x20, 0, 1, 0xd4, 0xc0]);
}

#[test]
fn an_rtt_neither_rounds_to_unknown_nor_wraps() {
    assert_eq!([Nanos(0), Nanos(1), Nanos::from_secs(36_000)].map(micros), [0, 1, u32::MAX]);
}

#[test]
fn mcp_has_its_documented_layout() {
    use mcp::{Header, Utilisation};
    let header = |utilisation, fairing, this_path| Header { utilisation, fairing, this_path };
    has_layout(header(Utilisation::High, true, false), &[6, 4, 3, 0b0110]);
    has_layout(header(Utilisation::Medium, false, true), &[6, 4, 3, 0b1001]);
}

#[test]
fn mlcp_has_its_documented_layout() {
    use mlcp::{Header, Interval, Level, Signal};
    let interval = Interval::covering(Nanos::from_millis(500));
    let signal = Signal { level: Level::of(0.96), interval };
    has_layout(Header { signal, rtt: Nanos::from_millis(40) }, &[6, 8, 4, 0x73, 0, 0, 0x9c, 0x40]);
    assert_eq!(Signal::from_bits(0x03), None);
}

#[test]
fn mlcp_levels_and_intervals_begin_at_their_edges() {
    use mlcp::{Interval, Level, Region};
    let loads = [0.0, 0.159, 0.16, 0.79, 0.8, 0.95, 0.999, 1.0, 1.03, 1.199, 1.2, 9.0];
    assert_eq!(loads.map(|load| Level::of(load).number()), [1, 1, 2, 5, 6, 7, 7, 8, 9, 14, 15, 15]);
    assert_eq!(Level::of(0.4).region(), Region::Low { load_factor: 0.48 });
    assert_eq!([0.9, 0.97].map(|load| Level::of(load).region()), [Region::High, Region::Full]);
    assert_eq!(Level::of(1.0).region(), Region::Overload { severity: 0.0 });
    assert_eq!(Level::of(1.5).region(), Region::Overload { severity: 1.0 });
    let lengths = [1, 80, 81, 1201, 9000].map(|ms| Interval::covering(Nanos::from_millis(ms)));
    assert_eq!(lengths.map(Interval::length), [80, 80, 200, 1400, 1400].map(Nanos::from_millis));
}

#[test]
fn vcp_codes_are_the_ecn_bits() {
    use vcp::Load::{High, Low, Overload};
    assert_eq!([Low, High, Overload].map(|load| load.ecn() as u8), [0b01, 0b10, 0b11]);
    let read = [0, 1, 2, 3].map(|bits| vcp::Load::from_ecn(Ecn::from_bits(bits)));
    assert_eq!(read, [None, Some(Low), Some(High), Some(Overload)]);
}

#[test]
fn oq_has_the_layout_of_figure_2() {
    use oq::{Header, Probe};
    let request = Header::request(Probe::Queue, 62, protocol::UDP);
    let header = Header { res_probe: Some(Probe::Link), res_len: 2, res_ttl: 64, ..request };
    let entries = [[800_000, 1], [2, 3]];
    let bytes = [
        [1, 3, 0, 62, 1, 2, 64, 17],
        [0xff; 8],
        [0, 0x0c, 0x35, 0, 0, 0, 0, 1],
        [0, 0, 0, 2, 0, 0, 0, 3],
    ]
    .concat();
    let mut written = [0; 32];
    header.write(&entries, &mut written);
    assert_eq!(written[..], bytes);
    assert_eq!(Header::parse(&bytes), Some(header));
    assert!(header.entries(&bytes).eq(entries));
    assert_eq!(header.entries(&bytes[..31]).count(), 1);
    assert_eq!(Header::parse(&bytes[..15]), None);
    assert_eq!(Header::parse(&bytes[8..]), None, "unknown mode");
}

#[test]
fn quick_start_options_have_the_layouts_of_rfc_4782() {
    let (rate, nonce) = (RateCode::from_bits(11), 0x2000_0001);
    let request = IpOption { function: Function::Request, rate, ttl: 200, nonce };
    let report = IpOption { function: Function::Report, ttl: 0, ..request };
    let response = Response { rate, ttl_diff: request.ttl_diff(64), nonce };
    assert_eq!(request.to_ipv4(), [25, 8, 0x0b, 200, 0x80, 0, 0, 4]);
    assert_eq!(report.to_ipv6(), [0x26, 6, 0x8b, 0, 0x80, 0, 0, 4]);
    assert_eq!(response.to_bytes(), [27, 8, 0x0b, 120, 0x80, 0, 0, 4]);
    assert_eq!(IpOption::parse(&request.to_ipv6()), Some(request));
    assert_eq!(IpOption::parse(&report.to_ipv4()), Some(report));
    assert_eq!(Response::parse(&response.to_bytes()), Some(response));
    assert_eq!(IpOption::parse(&[25, 8, 0x1b, 0, 0, 0, 0, 0]), None, "unknown function");
    assert_eq!(IpOption::parse(&[25, 6, 0x0b, 0, 0, 0, 0, 0]), None, "wrong length");
}

#[test]
fn quick_start_rates_double_from_80_kbit() {
    let rates = [0, 1, 11, 15].map(|bits| RateCode::from_bits(bits).rate().0);
    assert_eq!(rates, [0, 80_000, 81_920_000, 1_310_720_000]);
    let asked = [0, 79_999, 80_000, 100_000_000, u64::MAX].map(BitRate);
    assert_eq!(asked.map(|rate| RateCode::at_most(rate).bits()), [0, 0, 1, 11, 15]);
    assert_eq!(asked.map(|rate| RateCode::at_least(rate).bits()), [0, 1, 1, 12, 15]);
    assert_eq!([0, 2, 15].map(|bits| RateCode::from_bits(bits).nonce_mask()), [0, 15, 0x3fff_ffff]);
}

#[test]
fn the_adpm_hash_reads_the_identification_and_the_sequence_number() {
    // Expected values from SplitMix64 written out in Python.
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    let sequence = 0x0102_0304;
    PacketBuilder::ipv4([1; 4], [2; 4], 64).tcp(1, 2, sequence, 9).write(&mut v4, &[]).unwrap();
    PacketBuilder::ipv6([1; 16], [2; 16], 64).tcp(1, 2, sequence, 9).write(&mut v6, &[]).unwrap();
    v4[4..6].copy_from_slice(&[0x12, 0x34]);
    assert_eq!([&[][..], &v4, &v6].map(adpm::hash_of), [0xe220, 0x9b86, 0xe7a9]);
}

#[test]
fn the_adpm_hash_is_even_with_either_source_alone() {
    for (id_step, sequence_step) in [(1, 0), (0, 960), (0, 987), (1, 1460)] {
        let mut sixteenths = [0; 16];
        for n in 0..16_000 {
            sixteenths[usize::from(adpm::hash(n * id_step, u32::from(n) * sequence_step) >> 12)] +=
                1;
        }
        // Four standard deviations of a fair count.
        assert!(sixteenths.iter().all(|count| (878..=1122).contains(count)), "{sixteenths:?}");
    }
}

#[test]
fn adpm_gives_a_quarter_a_quarter_and_a_half_to_the_three_regions() {
    let scale = adpm::Scale::default();
    let loads = [0.0, 0.15, 0.45, 0.75, 0.875, 1.0, 1.1, 1.2, f64::INFINITY];
    let eighths = [0, 0, 1, 2, 3, 4, 6, 8, 8];
    assert_eq!(loads.map(|load| scale.hashes_below(load)), eighths.map(|eighths| eighths * 8192));
    assert!((scale.level(49_152) - 1.100_003_051_757_8).abs() < 1e-12);
    let crossed = adpm::Scale::from_params(&mut Params::default().with("eta0", 0.8));
    assert_eq!(crossed.unwrap_err().fix, "lower eta0 or raise eta");
}
