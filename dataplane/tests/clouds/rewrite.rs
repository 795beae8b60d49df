use etherparse::{Ipv4Header, Ipv6Header, TcpHeader, UdpHeader};
use npemu_dataplane::settings::{Comparison, Field, Layer, Quantity, Rule, Write};
use npemu_dataplane::units::BitRate;
use npemu_dataplane::{Framing, Rng};

use super::*;

const LINKS: [&[u8]; 4] = [
    &[],
    &[0x81, 0, 0, 5],
    &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6],
    &[0x88, 0x47, 0, 1, 0, 9, 0, 2, 1, 9],
];

/// A packet that is built afresh, with whole checksums, for each comparison.
#[derive(Clone, Debug)]
struct Sample {
    link: usize,
    ipv6: bool,
    tcp: bool,
    options: bool,
    source: [u8; 16],
    dscp: u8,
    port: u16,
    payload: Vec<u8>,
}

impl Sample {
    fn random(rng: &mut Rng) -> Self {
        let [ipv6, tcp, options] = [(); 3].map(|()| rng.below(2) == 0);
        let source = [(); 16].map(|()| rng.bits() as u8);
        let payload = (0..30 + rng.below(9)).map(|_| rng.bits() as u8).collect();
        Self {
            link: rng.below(4) as usize,
            ipv6,
            tcp,
            options,
            source,
            dscp: 0,
            port: 5001,
            payload,
        }
    }

    fn transport(&self) -> Vec<u8> {
        let (v4, payload) = (*self.source.first_chunk().unwrap(), &self.payload);
        let mut tcp = TcpHeader::new(5000, self.port, 1, 2);
        tcp.checksum = match self.ipv6 {
            true => tcp.calc_checksum_ipv6_raw(self.source, [9; 16], payload).unwrap(),
            false => tcp.calc_checksum_ipv4_raw(v4, [9; 4], payload).unwrap(),
        };
        let mut udp = UdpHeader::without_ipv4_checksum(5000, self.port, payload.len()).unwrap();
        udp.checksum = match self.ipv6 {
            true => udp.calc_checksum_ipv6_raw(self.source, [9; 16], payload).unwrap(),
            false => udp.calc_checksum_ipv4_raw(v4, [9; 4], payload).unwrap(),
        };
        [&if self.tcp { tcp.to_bytes().to_vec() } else { udp.to_bytes().to_vec() }[..], payload]
            .concat()
    }

    fn frame(&self) -> Vec<u8> {
        let (transport, protocol) = (self.transport(), if self.tcp { 6 } else { 17 });
        let (ether_type, ip) = if self.ipv6 {
            let extensions: &[u8] = if self.options {
                &[60, 0, 1, 4, 0, 0, 0, 0, protocol, 0, 1, 4, 0, 0, 0, 0]
            } else {
                &[]
            };
            let header = Ipv6Header {
                traffic_class: self.dscp << 2 | 1,
                flow_label: 0xf_ffff.try_into().unwrap(),
                payload_length: (extensions.len() + transport.len()) as u16,
                next_header: if self.options { 0 } else { protocol }.into(),
                hop_limit: 64,
                source: self.source,
                destination: [9; 16],
            };
            ([0x86, 0xdd], [&header.to_bytes()[..], extensions].concat())
        } else {
            let mut header = Ipv4Header::new(
                0,
                64,
                protocol.into(),
                *self.source.first_chunk().unwrap(),
                [9; 4],
            )
            .unwrap();
            header.options = if self.options { &[1, 148, 4, 0, 0, 1, 1, 0][..] } else { &[] }
                .try_into()
                .unwrap();
            header.set_payload_len(transport.len()).unwrap();
            header.dscp = self.dscp.try_into().unwrap();
            header.header_checksum = header.calc_header_checksum();
            ([8, 0], header.to_bytes().to_vec())
        };
        // MPLS names no EtherType, and the padding at the end is in no checksum.
        [
            &[2; 12],
            LINKS[self.link],
            &ether_type[..if self.link == 3 { 0 } else { 2 }],
            &ip,
            &transport,
            &[0xee; 3],
        ]
        .concat()
    }

    fn layer(&self) -> (Layer, u32) {
        if self.tcp { (Layer::Tcp, 20) } else { (Layer::Udp, 8) }
    }
}

fn field(name: &str) -> Field {
    Field::NAMED.iter().find(|it| it.0 == name).unwrap().1
}

fn plain() -> Sample {
    Sample {
        link: 0,
        ipv6: false,
        tcp: false,
        options: false,
        ..Sample::random(&mut Seed(1).rng())
    }
}

struct Rewriter(Offline);

impl Rewriter {
    fn new() -> Self {
        Self(Offline::new(&Settings::default()).unwrap())
    }

    fn with(&mut self, when: &[Comparison], write: &[Write]) -> &mut Self {
        self.0
            .change(Nanos(0), &wan(|now| now.rewrite = Some([Rule::new(when, write)].into())))
            .unwrap();
        self
    }

    fn partial(&mut self, stored: &[u8], wire_len: usize) -> Vec<u8> {
        self.0.push_partial(Nanos(0), Direction::AToB, stored, wire_len as u32, Framing::Ethernet);
        self.0.take().remove(0).bytes
    }

    fn pass(&mut self, frame: &[u8]) -> Vec<u8> {
        self.partial(frame, frame.len())
    }
}

#[test]
fn incremental_checksums_equal_whole_ones_behind_every_kind_of_header() {
    let (mut rng, mut rewriter) = (Seed(2).rng(), Rewriter::new());
    for _ in 0..2000 {
        let before = Sample::random(&mut rng);
        let (other, (layer, header)) = (Sample::random(&mut rng), before.layer());
        let mut after =
            Sample { source: other.source, dscp: 46, port: rng.bits() as u16, ..before.clone() };
        let len = 1 + rng.below(16) as usize;
        let at = rng.below((before.payload.len() - len + 1) as u64) as usize;
        let (value, mask) = (&other.payload[..len], &other.source[..len]);
        for (byte, (value, mask)) in after.payload[at..].iter_mut().zip(value.iter().zip(mask)) {
            *byte = *byte & !mask | value & mask;
        }
        let source = u128::from_be_bytes(other.source);
        let writes = [
            Write::bytes(layer, header + at as u32, value, Some(mask)),
            Write::bytes(layer, 2, &after.port.to_be_bytes(), None),
            Write::field(field("ip.dscp"), 46, None),
            match before.ipv6 {
                true => Write::field(field("ipv6.src"), source, None),
                false => Write::field(field("ipv4.src"), source >> 96, None),
            },
        ];
        let when = [Comparison::bytes(layer, 2, &[0x13, 0x80], Some(&[0xff, 0xf0]))];
        assert_eq!(
            rewriter.with(&when, &writes).pass(&before.frame()),
            after.frame(),
            "{before:?}"
        );
        // A rule within the transport layer alone takes a shorter way.
        let after = Sample { source: before.source, dscp: 0, ..after };
        assert_eq!(
            rewriter.with(&when, &writes[..2]).pass(&before.frame()),
            after.frame(),
            "{before:?}"
        );
    }
}

#[test]
fn a_bad_checksum_stays_as_bad_and_a_udp_zero_stays_zero() {
    let mut rewriter = Rewriter::new();
    rewriter.with(&[], &[Write::field(field("udp.dport"), 53, None)]);
    let unsummed =
        |sample: Sample| [&sample.frame()[..40], &[0, 0], &sample.frame()[42..]].concat();
    assert_eq!(rewriter.pass(&unsummed(plain())), unsummed(Sample { port: 53, ..plain() }));
    rewriter.with(&[], &[Write::field(field("ipv4.src"), 0x0102_0304, None)]);
    let mut moved = plain();
    moved.source[..4].copy_from_slice(&[1, 2, 3, 4]);
    let damages: [fn(&mut [u8]); 3] =
        [|frame| frame[50] ^= 4, |frame| frame[22] ^= 1, |frame| frame[40..42].fill(0)];
    for damage in damages {
        let [mut before, mut after] = [plain().frame(), moved.frame()];
        damage(&mut before);
        damage(&mut after);
        assert_eq!(rewriter.pass(&before), after);
    }
}

#[test]
fn a_udp_checksum_that_comes_to_zero_is_sent_as_all_ones() {
    let mut sample = plain();
    sample.payload[..2].fill(0);
    let before = sample.frame();
    let after = Rewriter::new()
        .with(&[], &[Write::bytes(Layer::Udp, 8, &before[40..42], None)])
        .pass(&before);
    assert_eq!(after[40..42], [0xff, 0xff]);
}

#[test]
fn a_rule_that_fails_a_comparison_or_reaches_past_the_packet_writes_nothing() {
    let (frame, end, mut rewriter) =
        (plain().frame(), 8 + plain().payload.len() as u32, Rewriter::new());
    let ttl = || Write::field(field("ip.ttl"), 1, None);
    let port = |port| Comparison::field(field("udp.dport"), port, None);
    assert_ne!(
        rewriter
            .with(&[port(5001)], &[ttl(), Write::bytes(Layer::Udp, end - 1, &[1], None)])
            .pass(&frame),
        frame
    );
    assert_eq!(
        rewriter
            .with(&[port(5001)], &[ttl(), Write::bytes(Layer::Udp, end, &[1], None)])
            .pass(&frame),
        frame
    );
    assert_eq!(rewriter.with(&[port(5001), port(5002)], &[ttl()]).pass(&frame), frame);
    assert_eq!(
        rewriter.with(&[], &[ttl(), Write::bytes(Layer::Tcp, 0, &[1], None)]).pass(&frame),
        frame
    );
}

#[test]
fn fragments_put_together_are_the_rewritten_datagram() {
    let fragments = |sample: &Sample| {
        [(0, 16, true), (16, usize::MAX, false)].map(|(from, to, more)| {
            let transport = sample.transport();
            let part = &transport[from..to.min(transport.len())];
            let mut ip = Ipv4Header::new(
                part.len() as u16,
                64,
                17.into(),
                *sample.source.first_chunk().unwrap(),
                [9; 4],
            )
            .unwrap();
            (ip.more_fragments, ip.fragment_offset) = (more, (from as u16 / 8).try_into().unwrap());
            ip.header_checksum = ip.calc_header_checksum();
            [&[2; 12][..], &[8, 0], &ip.to_bytes(), part].concat()
        })
    };
    let mut rewriter = Rewriter::new();
    let mut pass = |write: Write| {
        fragments(&plain()).map(|it| rewriter.with(&[], std::slice::from_ref(&write)).pass(&it))
    };
    assert_eq!(
        pass(Write::field(field("ipv4.src"), 0x0707_0707, None)),
        fragments(&Sample { source: [7; 16], ..plain() })
    );
    assert_eq!(
        pass(Write::field(field("udp.dport"), 53, None)),
        fragments(&Sample { port: 53, ..plain() })
    );
    assert_eq!(
        pass(Write::bytes(Layer::Ipv4, 22, &[0, 53], None)),
        fragments(&Sample { port: 53, ..plain() })
    );
}

#[test]
fn a_truncated_packet_becomes_the_start_of_the_rewritten_one() {
    let mut rewriter = Rewriter::new();
    rewriter.with(&[], &[Write::field(field("ipv4.src"), 0x0707_0707, None)]);
    let before = Sample { tcp: true, ..plain() };
    let (before, after) = (before.frame(), Sample { source: [7; 16], ..before }.frame());
    // At 51 bytes only half of the checksum is there, and half cannot be updated.
    for stored in (0..before.len()).filter(|&stored| stored != 51) {
        let expected = if stored < 34 { &before } else { &after };
        assert_eq!(rewriter.partial(&before[..stored], before.len()), expected[..stored]);
    }
}

#[test]
fn mangled_frames_keep_their_length_and_unknown_ones_their_bytes() {
    let (mut rng, mut rewriter) = (Seed(3).rng(), Rewriter::new());
    for _ in 0..20_000 {
        let mut frame = Sample::random(&mut rng).frame();
        for _ in 0..rng.below(4) {
            frame[12 + rng.below(60) as usize] =
                [0, 1, 43, 44, 51, 60, 131, 201, 253, 254, rng.bits() as u8]
                    [rng.below(11) as usize];
        }
        frame.truncate(rng.below(200) as usize);
        let layer = Layer::NAMED[rng.below(5) as usize].1;
        let write = Write::bytes(
            layer,
            rng.below(50) as u32,
            &rng.bits().to_be_bytes()[rng.below(8) as usize..],
            None,
        );
        rewriter.with(&[], &[write, Write::field(field("ip.ttl"), 1, None)]);
        assert_eq!(rewriter.partial(&frame, rng.below(200) as usize).len(), frame.len());
        if let Some(ether_type) = frame.get_mut(12..14) {
            ether_type.copy_from_slice(&[0x88, 0xb5]);
            assert_eq!(rewriter.pass(&frame), frame);
        }
    }
}

#[test]
fn a_rule_can_write_the_backlog_and_a_narrow_field_saturates() {
    let writes = [
        Write::live(Layer::Udp, 8, Quantity::BacklogBytes, &[0xff; 2]),
        Write::live(Layer::Udp, 10, Quantity::Backlog, &[0x30]),
    ];
    let settings = wan(|now| {
        (now.rate, now.rewrite) =
            (Some(BitRate(8000).into()), Some([Rule::new(&[], &writes)].into()))
    });
    let written: Vec<_> =
        run(&settings, [(0, 100); 6]).iter().map(|it| it.bytes[42..45].to_vec()).collect();
    assert_eq!(
        written,
        [[0, 0, 0], [0, 0, 0], [0, 100, 0x10], [0, 200, 0x20], [1, 44, 0x30], [1, 144, 0x30]]
    );
}
