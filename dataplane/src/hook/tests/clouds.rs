//! Hooks on real links: in series, combined, and under bad input.

use super::probes::{asking, carrying, request};
use super::*;
use crate::settings::{Cloud, Conditions, LinkSettings, Settings};
use crate::wire::oq::{self, Probe, UNKNOWN};
use crate::wire::quick_start::IpOption;
use crate::wire::{mcp, mlcp, rcp, xcp};
use crate::{Direction, Offline};

fn cloud(name: &str, mbit: Option<u64>, schemes: &[&str]) -> Cloud {
    let rate = mbit.map(|mbit| BitRate::from_mbit(mbit).into());
    let mut link = LinkSettings::from(Conditions { rate, ..Conditions::default() });
    let configure =
        |scheme: &&str| Schemes::default().configure(scheme, Params::default()).unwrap();
    link.feedback = schemes.iter().map(configure).collect();
    Cloud::new(name, link)
}

fn cross(clouds: &[Cloud], spec: &Spec) -> Vec<u8> {
    let mut emulator = Offline::new(&Settings::new(Seed(1), clouds.to_vec())).unwrap();
    emulator.push_partial(Nanos(1), Direction::AToB, &spec.build(), 100, Framing::RawIp);
    let outcome = emulator.finish().remove(0);
    assert_eq!(outcome.dropped, None);
    outcome.bytes
}

#[test]
fn each_oq_cloud_answers_for_the_ttl_that_reaches_it_multicast_too() {
    let clouds = [("a", Some(10)), ("b", None), ("c", Some(30))]
        .map(|(name, mbit)| cloud(name, mbit, &["oq"]));
    for (req_ttl, capacity) in
        [(65, UNKNOWN), (64, 10_000), (63, UNKNOWN), (62, 30_000), (61, UNKNOWN)]
    {
        for multicast in [false, true] {
            for spec in (Spec { multicast, ..asking(Probe::Link, req_ttl) }).both_versions() {
                let header = oq::Header::parse(&cross(&clouds, &spec)[spec.shim_at()..]).unwrap();
                assert_eq!(header.data, [capacity; 2], "req_ttl {req_ttl}");
            }
        }
    }
}

#[test]
fn quick_starts_ttl_diff_survives_only_if_every_hop_takes_part() {
    let (hop, bridge) =
        (cloud("a", Some(100), &["oq", "quick-start"]), cloud("b", Some(50), &["quick-start"]));
    let legacy = cloud("c", None, &["oq"]);
    for (clouds, ttl_diff) in [([hop.clone(), bridge], 64), ([hop, legacy], 63)] {
        let packet = cross(&clouds, &carrying(request(8), false));
        assert_eq!(IpOption::parse(&packet[20..]).unwrap().ttl_diff(packet[8]), ttl_diff);
    }
}

#[test]
fn hooks_on_one_cloud_each_serve_their_own_part_of_a_packet() {
    let all: Vec<_> = Schemes::default().names().collect();
    for ipv6 in [false, true] {
        let shim = Spec::with(rcp::Header { rate: rcp::Header::NO_LIMIT, rtt: Nanos::ZERO }).shim;
        let spec = Spec { shim, ..carrying(request(15), ipv6) };
        let packet = cross(&[cloud("all", Some(100), &all)], &spec);
        assert_eq!(IpOption::parse(&packet[spec.option_at()..]).unwrap().rate.bits(), 11);
        assert_eq!(rcp::Header::parse(&packet[spec.shim_at()..]).unwrap().rate, 625_000);
    }
}

#[test]
fn damaged_and_forged_packets_harm_no_hook_and_no_checksum_at_any_capacity() {
    let all: Vec<_> = Schemes::default().names().collect();
    let settings = |mbit| Settings::new(Seed(1), vec![cloud("all", Some(mbit), &all)]);
    let mut emulator = Offline::new(&settings(1)).unwrap();
    let rtt = ms(40);
    let specs = [
        Spec::with(xcp::Header { x: ms(1), rtt, delta: xcp::Header::NO_LIMIT }),
        Spec::with(rcp::Header { rate: rcp::Header::NO_LIMIT, rtt }),
        Spec::with(mcp::Header::default()),
        Spec::with(mlcp::Header { rtt, ..mlcp::Header::default() }),
        asking(Probe::Queue, Spec::TTL),
        Spec::default(),
    ];
    let (mut rng, mut now, mut sent) = (Seed(4).rng(), Nanos::ZERO, Vec::new());
    for round in 0..10_000 {
        now += Nanos(rng.below(2_000_000));
        if round % 250 == 0 {
            emulator.change(now, &settings([0, 1, 10, 400_000][rng.below(4) as usize])).unwrap();
            let gauges = emulator.read(Direction::AToB).gauges;
            assert!(gauges.iter().all(|gauge| gauge.value.is_finite()), "{gauges:?}");
            let mut rtts = gauges.iter().filter(|gauge| gauge.name.ends_with("rtt_seconds"));
            assert!(rtts.all(|gauge| (0.001..=10.0).contains(&gauge.value)), "{gauges:?}");
        }
        let option = carrying(request(9), rng.below(2) == 0);
        let mut spec = Spec { shim: specs[rng.below(6) as usize].shim.clone(), ..option };
        (spec.ecn, spec.option) = (rng.below(4) as u8, spec.option.filter(|_| rng.below(3) == 0));
        let mut packet = spec.build();
        for _ in 0..rng.below(4) {
            let at = rng.below(packet.len() as u64) as usize;
            packet[at] = [0, 0xff, 0x80, rng.bits() as u8][rng.below(4) as usize];
        }
        if rng.below(4) == 0 {
            packet.truncate(1 + rng.below(packet.len() as u64) as usize);
        }
        emulator.push_partial(now, Direction::AToB, &packet, 1000, Framing::RawIp);
        sent.push(packet);
    }
    let gauges = emulator.read(Direction::AToB).gauges;
    let ignored: Vec<_> = gauges.iter().filter(|gauge| gauge.name == "ignored_headers").collect();
    assert!(ignored.len() == 8 && ignored.iter().all(|gauge| gauge.value > 0.0), "{ignored:?}");
    for outcome in emulator.finish().iter().filter(|outcome| outcome.number > 0) {
        let (before, after) = (&sent[outcome.number as usize - 1], &outcome.bytes);
        assert_eq!(checksum_holds(before), checksum_holds(after), "{before:02x?}");
        if before.len() > 1 && ecn_of(before) == Ecn::NotEct {
            assert_eq!(ecn_of(after), Ecn::NotEct);
        }
    }
}
