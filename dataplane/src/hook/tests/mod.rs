//! The built-in hooks. Expected values are worked out by hand from the papers' equations.

mod clouds;
mod load_factors;
mod probes;
mod rates;

use etherparse::{IpNumber, Ipv4Header, Ipv4HeaderSlice, Ipv6Header, TcpHeader};

use crate::units::{BitRate, Nanos};
use crate::wire::Shim;
use crate::{Ecn, Frame, Framing, Hook, LinkState, Params, Schemes, Seed, Verdict, protocol};

const fn ms(millis: u64) -> Nanos {
    Nanos::from_millis(millis)
}

#[track_caller]
fn assert_near(value: f64, expected: f64) {
    assert!((value - expected).abs() <= 1e-6 * expected.abs(), "{value} is not {expected}");
}

/// The headers of a TCP packet.
#[derive(Clone, Default)]
struct Spec {
    ipv6: bool,
    multicast: bool,
    ecn: u8,
    sequence: u32,
    /// Eight bytes of IPv4 or hop-by-hop option.
    option: Option<[u8; 8]>,
    /// A protocol number and a header.
    shim: Option<(u8, Vec<u8>)>,
}

impl Spec {
    const TTL: u8 = 64;

    fn with<S: Shim>(shim: S) -> Self {
        let mut bytes = vec![0; S::LEN];
        shim.write(protocol::TCP, &mut bytes);
        Self { shim: Some((S::PROTOCOL, bytes)), ..Self::default() }
    }

    fn both_versions(self) -> [Self; 2] {
        [false, true].map(|ipv6| Self { ipv6, ..self.clone() })
    }

    fn option_at(&self) -> usize {
        if self.ipv6 { 44 } else { 20 }
    }

    fn shim_at(&self) -> usize {
        let (fixed, option) = if self.ipv6 { (40, 16) } else { (20, 8) };
        fixed + self.option.map_or(0, |_| option)
    }

    /// The IP packet.
    fn build(&self) -> Vec<u8> {
        let (next, mut rest) = self.shim.clone().unwrap_or((protocol::TCP, Vec::new()));
        rest.extend(TcpHeader::new(1, 2, self.sequence, 100).to_bytes());
        let header = if self.ipv6 {
            if let Some(option) = self.option {
                rest = [&[next, 1, 1, 0][..], &option, &[1, 2, 0, 0], &rest].concat();
            }
            let header = Ipv6Header {
                traffic_class: self.ecn,
                payload_length: rest.len() as u16,
                next_header: IpNumber(self.option.map_or(next, |_| 0)),
                hop_limit: Self::TTL,
                source: [0x20; 16],
                destination: [
                    if self.multicast { 0xff } else { 0x2e },
                    0x2e,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    1,
                ],
                ..Ipv6Header::default()
            };
            header.to_bytes().to_vec()
        } else {
            let to = [if self.multicast { 239 } else { 10 }, 1, 1, 2];
            let mut header =
                Ipv4Header::new(0, Self::TTL, IpNumber(next), [10, 0, 0, 1], to).unwrap();
            header.ecn = self.ecn.try_into().unwrap();
            header.options = self.option.map(Into::into).unwrap_or_default();
            header.set_payload_len(rest.len()).unwrap();
            header.header_checksum = header.calc_header_checksum();
            header.to_bytes().to_vec()
        };
        [header, rest].concat()
    }
}

fn ecn_of(packet: &[u8]) -> Ecn {
    Ecn::from_bits(if packet[0] >> 4 == 6 { packet[1] >> 4 } else { packet[1] })
}

/// Whether the packet has an IPv4 header with a right checksum.
fn checksum_holds(packet: &[u8]) -> Option<bool> {
    let header = Ipv4HeaderSlice::from_slice(packet).ok()?.to_header();
    Some(header.header_checksum == header.calc_header_checksum())
}

/// One hook on a link whose state the test dictates.
struct Router {
    hook: Box<dyn Hook>,
    link: LinkState,
    deadline: Nanos,
}

impl Router {
    fn new(scheme: &str, mbit: u64) -> Self {
        Self::with(scheme, mbit, Params::default())
    }

    fn with(scheme: &str, mbit: u64, params: Params) -> Self {
        let mut hook = Schemes::default().configure(scheme, params).unwrap().build();
        let mut link = LinkState { capacity: BitRate::from_mbit(mbit), ..LinkState::default() };
        // A hook may be added to a link that has long been in use.
        link.counters.offered.bytes = 1 << 40;
        hook.start(&link, Seed(1).rng());
        Self { deadline: hook.interval().unwrap(), hook, link }
    }

    /// Other traffic arrives.
    fn load(&mut self, bytes: u64) -> &mut Self {
        self.link.counters.offered.bytes += bytes;
        self
    }

    fn wait(&mut self, time: Nanos) -> &mut Self {
        let until = self.link.now + time;
        while self.deadline <= until {
            self.link.now = self.deadline;
            self.hook.end_interval(&self.link);
            self.deadline += self.hook.interval().unwrap();
        }
        self.link.now = until;
        self
    }

    /// A packet of `len` bytes arrives and departs at once. `None` if it is dropped.
    fn pass(&mut self, spec: &Spec, len: u32) -> Option<Vec<u8>> {
        let mut packet = spec.build();
        let mut frame = Frame::new(&mut packet[..], len, Framing::RawIp);
        self.link.counters.offered.add(len);
        if self.hook.arrive(&mut frame, &self.link) == Verdict::Drop {
            return None;
        }
        self.hook.depart(&mut frame, &self.link);
        assert_ne!(checksum_holds(&packet), Some(false));
        Some(packet)
    }

    /// What becomes of `shim` in an IPv4 packet of `len` bytes.
    fn shim<S: Shim>(&mut self, shim: S, len: u32) -> S {
        let spec = Spec::with(shim);
        S::parse(&self.pass(&spec, len).unwrap()[spec.shim_at()..]).unwrap()
    }

    fn gauge(&self, name: &str) -> f64 {
        let mut found = None;
        self.hook.gauges(&mut |key, value| found = found.or((key == name).then_some(value)));
        found.unwrap_or_else(|| panic!("no gauge {name}"))
    }
}

#[test]
fn parameters_that_contradict_each_other_are_refused_with_a_fix() {
    let fix = |scheme, params| Schemes::default().configure(scheme, params).unwrap_err().fix;
    assert_eq!(fix("mcp", Params::default().with("high", 0.4)), "raise high or lower medium");
    assert_eq!(
        fix("mlcp", Params::default().with("interval", "100ms")),
        "use 80ms, or a multiple of 200ms up to 1.4s"
    );
}
