//! The bytes on the wire, read by etherparse or compared with the documented layout.

use etherparse::{NetSlice, SlicedPacket, TcpOptionElement, TransportSlice};
use npemu_dataplane::settings::Trigger;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::wire::adpm;
use npemu_endhost::{MAX_HEADER, Protocol, Receiver};

use crate::path::{Path, V4, V6, link, sender};

/// The packets of a transfer of 9001 bytes that loses its fifth packet.
fn capture(protocol: Protocol, ends: [&str; 2]) -> Vec<Vec<u8>> {
    let mut link = link(10, 40, 100, protocol.hook());
    link.conditions.loss = Some(Trigger::List([5].into()).into());
    let mut path = Path::over(link);
    path.log = Some(Vec::new());
    let data = (0..9001u32).map(|at| (at * 7) as u8).collect();
    path.add(sender(protocol, &[], ends, Some(9001), 1), Some(data)).run_until(60.0);
    path.log.unwrap()
}

#[test]
fn every_checksum_is_right_and_full_packets_have_the_configured_size() {
    for (protocol, ends) in
        Protocol::ALL.iter().copied().flat_map(|protocol| [(protocol, V4), (protocol, V6)])
    {
        let packets = capture(protocol, ends);
        assert_eq!(packets.iter().map(Vec::len).max(), Some(1000), "{protocol}");
        for packet in &packets {
            let net = SlicedPacket::from_ip(packet).unwrap().net.unwrap();
            let payload = net.ip_payload_ref().unwrap();
            let shim_len = match payload.ip_number.0 {
                253 => 16 + 8 * usize::from(payload.payload[5]),
                254 => payload.payload[1].into(),
                _ => 0,
            };
            let tcp = etherparse::TcpSlice::from_slice(&payload.payload[shim_len..]).unwrap();
            let expected = match &net {
                NetSlice::Ipv4(ip) => {
                    assert_eq!(
                        ip.header().header_checksum(),
                        ip.header().to_header().calc_header_checksum()
                    );
                    tcp.calc_checksum_ipv4(ip.header().source(), ip.header().destination())
                }
                NetSlice::Ipv6(ip) => {
                    tcp.calc_checksum_ipv6(ip.header().source(), ip.header().destination())
                }
                NetSlice::Arp(_) => panic!("not IP"),
            };
            assert_eq!(Ok(tcp.checksum()), expected, "{protocol}");
        }
    }
}

#[test]
fn the_handshake_and_the_sack_blocks_are_standard_tcp() {
    use TcpOptionElement::*;
    let packets = capture(Protocol::Sack, V4);
    let segments =
        packets.iter().map(|packet| match SlicedPacket::from_ip(packet).unwrap().transport {
            Some(TransportSlice::Tcp(tcp)) => {
                let options =
                    tcp.options_iterator().map(Result::unwrap).filter(|option| *option != Noop);
                (tcp.sequence_number(), tcp.acknowledgment_number(), options.collect::<Vec<_>>())
            }
            other => panic!("{other:?}"),
        });
    let segments: Vec<_> = segments.collect();
    assert_eq!(
        segments[0].2,
        [MaximumSegmentSize(960), WindowScale(14), SelectiveAcknowledgementPermitted]
    );
    let after = |packets: u32| segments[0].0.wrapping_add(1 + 960 * packets);
    let (_, acknowledged, options) =
        segments[2..].iter().find(|segment| !segment.2.is_empty()).unwrap();
    assert_eq!(
        (*acknowledged, &options[..]),
        (after(3), &[SelectiveAcknowledgement((after(4), after(5)), [None; 3])][..])
    );
}

#[test]
fn the_feedback_option_asks_on_the_syn_and_answers_on_acks() {
    let option = |protocol, index: usize| *capture(protocol, V4)[index].last_chunk::<8>().unwrap();
    assert_eq!(option(Protocol::Bmcc, 0), [253, 8, b'n', b'p', 3, 0, 1, 0]);
    assert_eq!(option(Protocol::Vcp, 0), [253, 8, b'n', b'p', 2, 0, 0, 0]);
    assert_eq!(option(Protocol::Rcp, 0), [253, 8, b'n', b'p', 1, 0, 0, 0]);
    assert_eq!(option(Protocol::Mcp, 3), [253, 8, b'n', b'p', 0, 0, 0, 0b1100]);
}

#[test]
fn quick_start_sends_a_request_and_a_report_in_both_ip_versions() {
    // 9001 bytes in 100 ms round up to code 5.
    let v4 = capture(Protocol::QuickStart, V4);
    assert_eq!(
        (v4[0][0], &v4[0][20..23], &v4[2][20..24]),
        (0x47, &[25, 8, 5][..], &[25, 8, 0x85, 0][..])
    );
    assert_eq!(v4[1].last_chunk::<8>().unwrap()[..3], [27, 8, 5]);
    let v6 = capture(Protocol::QuickStart, V6);
    assert_eq!(
        (v6[0][6], &v6[0][40..47], &v6[0][52..56]),
        (0, &[6, 1, 1, 0, 0x26, 6, 5][..], &[1, 2, 0, 0][..])
    );
}

/// The hash of each BMCC packet, given these ECN fields on the way, and the estimate that its ACK carried.
fn estimates(settings: &[(&str, &str)], fields: &[u8]) -> Vec<(u32, Option<u32>)> {
    let settings = [settings, &[("initial_window", "100"), ("pacing", "0")]].concat();
    let (mut sender, mut receiver) =
        (sender(Protocol::Bmcc, &settings, V4, None, 1), Receiver::new(1));
    let (now, mut header) = (Nanos::ZERO, [0; MAX_HEADER]);
    sender.poll_transmit(now, &mut header);
    receiver.handle_packet(now, &header, MAX_HEADER);
    receiver.poll_transmit(now, &mut header);
    sender.handle_packet(now, &header, MAX_HEADER);
    let exchange = |field: &u8| {
        sender.poll_transmit(now, &mut header).unwrap();
        assert_eq!(std::mem::replace(&mut header[1], *field), 0b10);
        let hash = adpm::hash_of(&header[..40]);
        receiver.handle_packet(now, &header[..40], 1000);
        let ack = receiver.poll_transmit(now, &mut header).unwrap();
        (
            hash.into(),
            header[44..]
                .first_chunk()
                .filter(|_| ack.wire_len > 40)
                .map(|value| u32::from_be_bytes(*value)),
        )
    };
    fields.iter().map(exchange).collect()
}

#[test]
fn the_estimate_rises_to_marked_hashes_falls_to_unmarked_ones_and_jumps_at_a_severe_mark() {
    let seen = estimates(&[("echo", "always")], &[0b10, 0b01, 0b01, 0b11, 0b00, 0b10, 0b10]);
    let rank = |packet: usize| seen[packet].0 + 1;
    let expected =
        [0, rank(1), rank(1).max(rank(2)), 65_537, 65_537, rank(5), rank(5).min(rank(6))];
    assert_eq!(seen.iter().map(|(_, echo)| echo.unwrap()).collect::<Vec<_>>(), expected);
    assert_eq!(estimates(&[("modified", "true")], &[0b11])[0].1, Some(0));
}

#[test]
fn an_unchanged_estimate_is_echoed_ever_more_rarely() {
    let fields = [[0b10; 12], [0b11; 12]].concat();
    let carriers = |echo| {
        let seen = estimates(&[("echo", echo)], &fields);
        (1..).zip(seen).filter_map(|(ack, (_, echo))| echo.map(|_| ack)).collect::<Vec<u32>>()
    };
    assert_eq!(carriers("thinning"), [1, 3, 6, 10, 13, 15, 18, 22]);
    assert_eq!(carriers("changes"), [1, 13]);
}
