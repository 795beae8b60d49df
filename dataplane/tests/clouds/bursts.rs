//! The short cuts for bursts, against the same clouds taking one packet at a time.

use npemu_dataplane::settings::*;
use npemu_dataplane::units::{BitRate, ByteSize, QueueSize};
use npemu_dataplane::wire::quick_start::{Function, IpOption, RateCode};
use npemu_dataplane::wire::{Shim, mcp, mlcp, oq, rcp, xcp};
use npemu_dataplane::{
    Driver, DropCause, Framing, HeapBuffers, Hook, IcmpReply, LinkId, Marks, Packet, Params,
    Pipeline, Planner, Reading, Rng, Schemes, protocol,
};

use super::accounting::{maybe, pick, random_conditions};
use super::*;

/// A link with a user's hook takes no short cut.
struct Bystander;

impl Hook for Bystander {}

fn random_link(rng: &mut Rng, scheme: &str) -> LinkSettings {
    let mut now = maybe(rng, random_conditions).unwrap_or_default();
    if rng.below(6) > 0 {
        let mut rate = Rate::from(BitRate(20_000_003 + rng.below(2) * rng.below(1 << 44)));
        maybe(rng, |rng| rate.counts = pick(rng, [Counts::Ip, Counts::Wire]));
        maybe(rng, |rng| rate.overhead = pick(rng, [-70, 18]));
        now.rate = Some(rate);
    }
    let sizes = [QueueSize::Packets(50), QueueSize::Bytes(ByteSize(200_000))];
    now.queue = QueueLimit::Size(pick(rng, sizes));
    now.delay = Nanos(rng.below(2) * rng.below(9 * MS));
    maybe(rng, |rng| now.hop.insert(Hop::default()).mtu = maybe(rng, |_| 400));
    maybe(rng, |rng| {
        let jitter = Jitter::new(Distribution::Uniform, Nanos(rng.below(MS)));
        now.jitter.insert(jitter).keep_order = rng.below(2) == 0;
    });
    now.rewrite = maybe(rng, |rng| {
        let when = [Comparison::bytes(Layer::Udp, 2, &[0, 1], None)];
        let write = [Write::bytes(Layer::Udp, 8, &vec![7; 1 + rng.below(24) as usize], None)];
        [Rule::new(&when[..rng.below(2) as usize], &write)].into()
    });
    let mut link = LinkSettings::from(now);
    let params = match scheme {
        "none" => return link,
        "bmcc" if rng.below(2) == 0 => Params::default().with("modified", true),
        "xcp" | "mlcp" => Params::default(),
        _ => Params::default().with("interval", "3ms"),
    };
    link.feedback.push(Schemes::default().configure(scheme, params).unwrap());
    link
}

fn shim<S: Shim>(shim: S) -> (u8, Vec<u8>) {
    let mut bytes = vec![0; S::LEN];
    shim.write(protocol::UDP, &mut bytes);
    (S::PROTOCOL, bytes)
}

/// Checksums are left stale; an update keeps them as wrong as they were.
fn random_frame(rng: &mut Rng) -> Vec<u8> {
    let mut frame = udp(60 + (rng.below(2) * rng.below(900)) as usize, rng.below(2) as u16);
    let (rtt, mut probe) = (Nanos(rng.below(9 * MS)), vec![0; oq::Header::LEN]);
    oq::Header::request(pick(rng, oq::Probe::ALL), 64, protocol::UDP).write(&[], &mut probe);
    let request = IpOption { function: Function::Request, rate: RateCode::MAX, ttl: 9, nonce: 7 };
    let extras = [
        (protocol::UDP, Vec::new()),
        (protocol::UDP, request.to_ipv4().to_vec()),
        (protocol::OQ, probe),
        shim(rcp::Header { rate: rcp::Header::NO_LIMIT, rtt }),
        shim(xcp::Header { x: Nanos(1000), rtt, delta: xcp::Header::NO_LIMIT }),
        shim(mcp::Header::from_bits(rng.bits() as u8)),
        shim(mlcp::Header { rtt, ..Default::default() }),
    ];
    let (next, extra) = pick(rng, extras);
    frame[14] += if next == protocol::UDP { extra.len() as u8 / 4 } else { 0 };
    frame.splice(34..34, extra);
    let total = frame.len() as u16 - 14;
    frame[16..18].copy_from_slice(&total.to_be_bytes());
    (frame[15], frame[19], frame[23]) = (rng.below(4) as u8, rng.bits() as u8, next);
    // What a hop must not forward, or must leave alone.
    let oddities =
        [(22, &[1][..]), (23, &[2]), (26, &[169, 254]), (30, &[224, 0, 0]), (0, &[255; 6])];
    if let Some((at, bytes)) = oddities.get(rng.below(60) as usize) {
        frame[*at..at + bytes.len()].copy_from_slice(bytes);
    }
    frame
}

type Fate = (u64, Nanos, Marks, Option<DropCause>, Vec<u8>);
type Outcome = (Vec<Fate>, Vec<String>);

#[derive(Default)]
struct Store {
    buffers: HeapBuffers<u64>,
    fates: Vec<Fate>,
}

impl Store {
    fn settle(&mut self, packet: &Packet, cause: Option<DropCause>) {
        let (number, bytes) = (*self.buffers.tag(packet), self.buffers.bytes(packet).to_vec());
        self.fates.push((number, packet.time, packet.marks(), cause, bytes));
        self.buffers.release(packet);
    }
}

impl Driver for Store {
    fn head(&mut self, packet: &Packet) -> &mut [u8] {
        self.buffers.bytes(packet)
    }

    fn duplicate(&mut self, packet: &Packet) -> Option<u32> {
        Some(self.buffers.duplicate(packet))
    }

    fn discard(&mut self, packet: &Packet, _: Option<LinkId>, cause: DropCause) {
        self.settle(packet, Some(cause));
    }

    fn reply(&mut self, _: IcmpReply, _: &[u8]) {}
}

/// Returns the fates, the delivered ones in order, and the counters and gauges after each burst.
fn scenario(seed: u64, scheme: &str, one_by_one: bool) -> Outcome {
    let (mut rng, mut store, mut readings) = (Seed(seed).rng(), Store::default(), Vec::new());
    let (mut planner, mut pipeline) = (Planner::default(), Pipeline::with_capacity(0, |_| {}));
    let schemes = Schemes::default().with("bystander", |_| Ok(Box::new(Bystander)));
    let (mut now, mut number, mut out) = (Nanos::ZERO, 0, [Packet::default(); 40]);
    for burst in 0..=20 {
        now += Nanos(if burst == 20 { 9000 * MS } else { rng.below(5 * MS) });
        pipeline.advance(now, &mut store);
        while let count @ 1.. = pipeline.pop_burst(now, &mut out[..if one_by_one { 1 } else { 40 }])
        {
            out[..count].iter().for_each(|packet| store.settle(packet, None));
        }
        if burst % 8 == 0 {
            let mut link = random_link(&mut rng, scheme);
            link.feedback.extend(
                schemes.configure("bystander", Params::default()).ok().filter(|_| one_by_one),
            );
            let next = Cloud::new("next", conditions(|now| now.delay = Nanos(MS)).into());
            let mut settings = Settings::new(Seed(seed), vec![Cloud::new("wan", link), next]);
            if seed.is_multiple_of(3) {
                let some = Path::new("less 100".parse().ok(), vec![0, 1]);
                settings.paths = vec![some, Path::new(None, vec![0])];
            }
            pipeline.apply(&mut planner.plan(&settings).unwrap()[0], &mut store);
        }
        let mut packets = Vec::new();
        for _ in 0..rng.below(60) {
            let frame = random_frame(&mut rng);
            number += 1;
            let buffer = store.buffers.create(&frame, number);
            packets.push(Packet::new(now, buffer, frame.len() as u32, Framing::Ethernet));
        }
        match one_by_one {
            true => packets.into_iter().for_each(|packet| pipeline.inject(packet, &mut store)),
            false => pipeline.inject_burst(&mut packets, &mut store),
        }
        let mut reading = Reading::default();
        pipeline.read(&mut reading, &mut store);
        readings.push(format!("{reading:?}"));
    }
    pipeline.abandon(&mut store);
    // Stages that drop at one instant do so in turn, rather than packet by packet.
    store.fates.sort_by_key(|(number, time, marks, cause, _)| {
        cause.map(|cause| (*time, *number, marks.bits(), cause as u8))
    });
    (store.fates, readings)
}

/// Item by item, so that a failure shows the first difference alone.
fn assert_same(quick: &Outcome, slow: &Outcome, seed: u64) {
    assert_eq!(quick.0.len(), slow.0.len(), "seed {seed}");
    quick.0.iter().zip(&slow.0).for_each(|(quick, slow)| assert_eq!(quick, slow, "seed {seed}"));
    quick.1.iter().zip(&slow.1).for_each(|(quick, slow)| assert_eq!(quick, slow, "seed {seed}"));
}

#[test]
fn a_burst_fares_exactly_as_its_packets_would_one_by_one() {
    let schemes = Schemes::default();
    let mut delivered = 0;
    for (seed, scheme) in
        (0..220).zip(schemes.names().chain(["none"]).collect::<Vec<_>>().iter().cycle())
    {
        let (quick, slow) = (scenario(seed, scheme, false), scenario(seed, scheme, true));
        assert_same(&quick, &slow, seed);
        delivered += quick.0.iter().filter(|fate| fate.3.is_none()).count();
    }
    assert!(delivered > 50_000, "only {delivered} packets got through");
}

/// Bursts spread over clouds that also feed each other. Returns each packet's fate, and the counters after each burst.
fn spread(seed: u64, one_by_one: bool) -> Outcome {
    const CLOUDS: usize = 6;
    let (mut rng, mut store, mut readings) = (Seed(seed).rng(), Store::default(), Vec::new());
    let (mut planner, mut pipeline) = (Planner::default(), Pipeline::with_capacity(0, |_| {}));
    let (mut now, mut number) = (Nanos::ZERO, 0);
    let schemes: Vec<_> = Schemes::default().names().chain(["none"]).collect();
    for burst in 0..=40 {
        now += Nanos(if burst == 40 { 9000 * MS } else { rng.below(3) * rng.below(MS) });
        pipeline.advance(now, &mut store);
        if burst % 15 == 0 {
            let mut cloud = |name: usize| {
                let scheme = pick(&mut rng, &schemes);
                let mut link = random_link(&mut rng, scheme);
                // Unequal delays keep two clouds from handing a third their packets at one instant.
                link.conditions.delay += Nanos(1 + 97 * name as u64);
                link.conditions.reorder = None;
                Cloud::new(&name.to_string(), link)
            };
            let mut settings = Settings::new(Seed(seed), (0..CLOUDS).map(&mut cloud).collect());
            let path = |host: usize| {
                let clouds = if host < 2 { vec![host, host + 2] } else { vec![host] };
                Path::new(format!("dst host 10.0.0.{host}").parse().ok(), clouds)
            };
            settings.paths = (0..CLOUDS).map(path).collect();
            pipeline.apply(&mut planner.plan(&settings).unwrap()[0], &mut store);
        }
        let mut packets = Vec::new();
        for _ in 0..rng.below(14) {
            let mut frame = random_frame(&mut rng);
            (frame[33], number) = (rng.below(CLOUDS as u64 + 1) as u8, number + 1);
            let buffer = store.buffers.create(&frame, number);
            packets.push(Packet::new(now, buffer, frame.len() as u32, Framing::Ethernet));
        }
        match one_by_one {
            true => packets.into_iter().for_each(|packet| pipeline.inject(packet, &mut store)),
            false => pipeline.inject_burst(&mut packets, &mut store),
        }
        if burst % 4 == 0 {
            let mut reading = Reading::default();
            pipeline.read(&mut reading, &mut store);
            readings.push(format!("{reading:?}"));
        }
        let promised = pipeline.next_deadline();
        now += Nanos(rng.below(MS / 4));
        pipeline.advance(now, &mut store);
        while let Some(packet) = pipeline.pop() {
            assert!(packet.time >= promised, "seed {seed}");
            store.settle(&packet, None);
        }
    }
    pipeline.abandon(&mut store);
    store.fates.sort_by_key(|(number, time, marks, ..)| (*number, marks.bits(), *time));
    (store.fates, readings)
}

#[test]
fn a_burst_over_many_clouds_fares_exactly_as_its_packets_would_one_by_one() {
    for seed in 0..100 {
        let (quick, slow) = (spread(seed, false), spread(seed, true));
        assert!(quick.0.len() > 150, "seed {seed}");
        assert_same(&quick, &slow, seed);
    }
}
