//! Which packets a receiver that delays ACKs answers, and when (RFC 5681, section 4.2).

use npemu_dataplane::units::Nanos;
use npemu_endhost::{Feedback, MAX_HEADER, Protocol, Receiver, Sender};

use crate::path::{Path, V4, V6, link, sender};

const DELAY: Nanos = Nanos::from_millis(40);

/// An open connection whose first window, of ten packets, is on its way.
struct Flight {
    sender: Sender,
    receiver: Receiver,
    packets: Vec<([u8; MAX_HEADER], usize, usize)>,
}

impl Flight {
    fn new(protocol: Protocol, bytes: Option<u64>, delay: Nanos) -> Self {
        let sender = sender(protocol, &[("initial_window", "10")], V6, bytes, 1);
        let mut flight =
            Self { sender, receiver: Receiver::new(2).with_ack_delay(delay), packets: Vec::new() };
        flight.send();
        assert!(flight.answers(0, Nanos::ZERO), "a SYN is answered at once");
        flight.packets.clear();
        flight.send();
        flight
    }

    fn send(&mut self) {
        let mut header = [0; MAX_HEADER];
        while let Some(data) = self.sender.poll_transmit(Nanos::ZERO, &mut header) {
            self.packets.push((header, data.stored_len, data.wire_len));
        }
    }

    /// Delivers a packet, and says whether an ACK came back at once.
    fn answers(&mut self, packet: usize, now: Nanos) -> bool {
        let (header, stored, len) = &self.packets[packet];
        self.receiver.handle_packet(now, &header[..*stored], *len);
        self.poll(now)
    }

    fn poll(&mut self, now: Nanos) -> bool {
        let mut header = [0; MAX_HEADER];
        let ack = self.receiver.poll_transmit(now, &mut header);
        ack.map(|ack| self.sender.handle_packet(now, &header[..ack.stored_len], ack.wire_len))
            .is_some()
    }

    /// Those of `packets` that are answered at once.
    fn answered(&mut self, packets: &[usize]) -> Vec<usize> {
        packets.iter().copied().filter(|&packet| self.answers(packet, Nanos::ZERO)).collect()
    }
}

#[test]
fn every_second_packet_is_acknowledged_and_the_last_one() {
    let mut flight = Flight::new(Protocol::Sack, Some(5 * 940), DELAY);
    assert_eq!(flight.answered(&[0, 1, 2, 3, 4]), [1, 3, 4]);
    assert_eq!((flight.sender.status().bytes_acked, flight.receiver.next_deadline()), (4700, None));
}

#[test]
fn a_lone_packet_is_acknowledged_once_when_the_delay_is_over() {
    for (asked, delay) in [(DELAY, DELAY), (Nanos::NEVER, Nanos::from_millis(500))] {
        let mut flight = Flight::new(Protocol::Sack, None, asked);
        assert!(!flight.answers(0, Nanos(7)));
        assert_eq!(flight.receiver.next_deadline(), Some(delay + Nanos(7)));
        let polls = [6, 7, 8].map(|late| flight.poll(delay + Nanos(late)));
        assert_eq!((polls, flight.sender.status().bytes_acked), ([false, true, false], 940));
    }
}

#[test]
fn packets_that_follow_a_hole_fill_one_or_come_twice_do_not_wait() {
    let mut flight = Flight::new(Protocol::Sack, None, DELAY);
    assert_eq!(flight.answered(&[2, 3, 0, 1, 1, 4, 5]), [2, 3, 0, 1, 1, 5]);
}

#[test]
fn a_marked_packet_does_not_wait() {
    let mut flight = Flight::new(Protocol::Sack, None, DELAY);
    // The ECN field of IPv6.
    flight.packets[0].0[1] |= 0x30;
    assert_eq!(flight.answered(&[0, 1, 2]), [0, 2]);
}

#[test]
fn an_ack_for_two_packets_carries_the_sum_of_xcp_s_feedback() {
    let feedback = |deltas: [i32; 4]| {
        let mut flight = Flight::new(Protocol::Xcp, None, DELAY);
        for ((header, stored, _), delta) in flight.packets.iter_mut().zip(deltas) {
            // The last word of the shim, before the 20 bytes of TCP.
            header[*stored - 24..*stored - 20].copy_from_slice(&delta.to_be_bytes());
        }
        assert_eq!(flight.answered(&[0, 1, 2, 3]), [1, 3]);
        flight.sender.status().feedback
    };
    // 300 − 50 bytes a second.
    assert_eq!(feedback([7, 9, 300, -50]), Some(Feedback::RateChange(2000.0)));
    assert_eq!(feedback([i32::MAX; 4]), None, "no router saw them");
}

#[test]
fn no_answer_to_an_oq_request_is_lost() {
    let mut path = Path::over(link(20, 200, 40, Some("oq")));
    path.ack_delay = DELAY;
    path.add(sender(Protocol::Elss, &[], V4, None, 0), None).run_until(3.0);
    let status = path.flows[0].sender.status();
    // Half of 40 packets, and 3/4 of 2.5 MB/s · 0.1 s / 944 B.
    assert!(matches!(
        status.feedback,
        Some(Feedback::Thresholds { max_ssthresh: 20.0, ssthresh: 195.0..200.0 })
    ));
    assert!(status.acks * 3 < path.flows[0].receiver.status().packets * 2);
}
