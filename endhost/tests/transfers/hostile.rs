//! Damaged, truncated and forged packets are counted and do no harm.

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Params, Rng, Seed};
use npemu_endhost::probe::{self, Prober};
use npemu_endhost::{Connection, Identity, MAX_HEADER, Protocol, Receiver, Sender, Settings};

use crate::path::{V4, V6, params, sender};

/// Changes a few bytes, and hides the packet's end so that no checksum gives the change away.
fn mangle(rng: &mut Rng, packet: &[u8]) -> (Vec<u8>, usize) {
    let mut packet = packet.to_vec();
    let length_at = if packet[0] >> 4 == 6 { 5 } else { 3 };
    packet[length_at] = packet[length_at].wrapping_add(1);
    for _ in 0..=rng.below(3) {
        // Shims, sequence numbers and options are nearer the end.
        let at = rng.below(packet.len() as u64).max(rng.below(packet.len() as u64)) as usize;
        packet[at] = [rng.bits() as u8, 0, 0xff, packet[at].wrapping_add(1)][rng.below(4) as usize];
    }
    if rng.below(4) == 0 {
        packet.truncate(rng.below(packet.len() as u64) as usize);
    }
    (packet, 70_000)
}

#[test]
fn mangled_packets_never_panic_either_end_or_spoil_its_state() {
    let prober = Prober::new([10, 0, 0, 1].into(), [10, 0, 0, 2].into(), 1).unwrap();
    for (protocol, seed) in
        Protocol::ALL.iter().copied().flat_map(|protocol| (0..8).map(move |seed| (protocol, seed)))
    {
        let mut rng = Seed(seed).child(protocol.name()).rng();
        let bytes = (seed % 3 == 0).then_some(40_000);
        let mut sender = sender(protocol, &[], [V4, V6][seed as usize % 2], bytes, seed);
        let mut receiver = Receiver::new(seed);
        let (mut now, mut header) = (Nanos::ZERO, [0; MAX_HEADER]);
        for _ in 0..60 {
            let mut acks = Vec::new();
            for _ in 0..8 {
                let Some(data) = sender.poll_transmit(now, &mut header) else { break };
                let whole = (header[..data.stored_len].to_vec(), data.wire_len);
                for (packet, wire_len) in [whole.clone(), mangle(&mut rng, &whole.0)]
                    .iter()
                    .skip((rng.below(6) == 0).into())
                {
                    _ = (
                        Identity::of(packet),
                        prober.read(packet),
                        probe::respond(packet, &mut header),
                    );
                    receiver.handle_packet(now, packet, *wire_len);
                    acks.extend(
                        receiver
                            .poll_transmit(now, &mut header)
                            .map(|ack| header[..ack.stored_len].to_vec()),
                    );
                }
            }
            now += Nanos::from_millis(rng.below(300));
            for ack in acks {
                let (forged, wire_len) = mangle(&mut rng, &ack);
                sender.handle_packet(now, &forged, wire_len);
                sender.handle_packet(now, &ack, ack.len());
            }
            let status = sender.status();
            assert!(
                status.window.is_finite() && status.window >= 0.0,
                "{protocol}, seed {seed}: {status:?}"
            );
        }
    }
}

#[test]
fn a_receiver_takes_no_data_from_a_host_that_missed_the_syn_ack_or_from_beyond_its_window() {
    let (mut sender, mut receiver) =
        (sender(Protocol::Sack, &[], V4, None, 1), Receiver::new(1).with_window(1500));
    let (now, mut header) = (Nanos::ZERO, [0; MAX_HEADER]);
    let syn = sender.poll_transmit(now, &mut header).unwrap();
    receiver.handle_packet(now, &header, syn.wire_len);
    let answer = receiver.poll_transmit(now, &mut header).unwrap();
    sender.handle_packet(now, &header, answer.wire_len);
    let [first, second] =
        [(); 2].map(|()| sender.poll_transmit(now, &mut header).map(|_| header).unwrap());
    let mut blind = first;
    blind[28] ^= 0x40;
    let taken = [blind, second, first, second]
        .map(|packet| receiver.handle_packet(now, &packet[..40], 1000).is_some());
    assert_eq!((taken, receiver.status().discarded), ([false, false, true, true], 2));
}

#[test]
fn bad_settings_are_refused_with_their_fix() {
    let refusal = |protocol, pairs| Settings::new(protocol, params(pairs)).unwrap_err();
    assert!(refusal(Protocol::Sack, &[("tau1", "1")]).fix.contains("ssthresh"));
    assert_eq!(refusal(Protocol::Bmcc, &[("beta_min", "0.9")]).key, "beta_min");
    assert_eq!(refusal(Protocol::Mcp, &[("max_rate", "1kbit")]).key, "min_rate");
    assert_eq!(refusal(Protocol::Rcp, &[("min_rate", "0bit")]).key, "min_rate");
    assert!("reno".parse::<Protocol>().unwrap_err().to_string().contains("newreno, sack"));

    let settings = Settings::new(Protocol::Xcp, Params::default()).unwrap();
    let refusal = |ends: [&str; 2], packet_size| {
        let [source, destination] = ends.map(|end| end.parse().unwrap());
        let connection = Connection::new(source, destination, packet_size);
        Sender::new(&settings, connection).unwrap_err().to_string()
    };
    assert!(refusal(V6, 76).contains("use 77 to 65535"));
    assert!(refusal([V4[0], V6[1]], 1000).contains("two IPv4 or two IPv6"));
}
