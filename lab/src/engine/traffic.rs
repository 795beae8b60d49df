//! Flows, and the groups that make them.

use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Rng, Route, Seed};
use npemu_endhost::{Connection, Receiver, Sender};

use super::cross::CrossSender;
use super::source::{Outsider, Source};
use super::timers::Armed;
use crate::live::RealFlow;
use crate::scenario::flows::Group;
use crate::scenario::paths::ends;
use crate::scenario::traffic::Traffic;

/// One link on a round trip.
#[derive(Clone, Copy)]
pub(super) struct Leg {
    pub(super) route: Route,
    pub(super) cloud: usize,
    pub(super) direction: Direction,
}

/// Both ends of one flow.
pub(super) struct HostPair {
    pub(super) sender: Source,
    pub(super) receiver: Receiver,
    pub(super) armed: Armed,
    /// The receiver's timer.
    pub(super) ack_armed: Armed,
    pub(super) group: usize,
    /// The part of the RTT that its clouds do not take. Data spends it on the way to the first cloud.
    pub(super) access: Nanos,
    pub(super) start: Nanos,
    pub(super) stop: Nanos,
    /// When the last byte was acknowledged.
    pub(super) end: Option<Nanos>,
    /// IP bytes that have reached the receiver.
    pub(super) delivered: u64,
    /// Its place is free for another flow.
    pub(super) retired: bool,
}

/// A group while it runs.
pub(super) struct RunningGroup<'a> {
    pub(super) group: &'a Group,
    /// The links of the data, then those of the ACKs.
    pub(super) legs: Vec<Leg>,
    pub(super) delivered: u64,
    index: usize,
    seed: Seed,
    gaps: Rng,
    made: u64,
}

impl<'a> RunningGroup<'a> {
    pub(super) fn new(group: &'a Group, index: usize, seed: Seed, routes: &[[Route; 2]]) -> Self {
        let leg = |direction: Direction| {
            move |&cloud: &usize| Leg { route: routes[cloud][direction.index()], cloud, direction }
        };
        let back = group.path.iter().rev().map(leg(group.direction.reverse()));
        let legs = group.path.iter().map(leg(group.direction)).chain(back).collect();
        // Streams go by name, so that a group's traffic does not depend on the other groups or its protocol.
        let seed = seed.child("flow").child(&group.name);
        Self { group, legs, delivered: 0, index, seed, gaps: seed.child("gaps").rng(), made: 0 }
    }

    /// The time until the next Poisson arrival.
    pub(super) fn gap(&mut self, mean: Nanos) -> Nanos {
        Nanos((mean.0 as f64 * self.gaps.exponential()) as u64)
    }

    /// Makes the next flow of the group. `serial` counts the flows of all groups.
    pub(super) fn flow(&mut self, serial: u64) -> HostPair {
        let (group, index) = (self.group, self.made);
        self.made += 1;
        let seed = self.seed.numbered(index);
        let [size, rtt, packet, start, stop] = &mut [0, 1, 2, 3, 4].map(|n| seed.numbered(n).rng());
        let [from, to] = ends(self.index, serial, group.direction);
        let (packet_size, start) =
            (group.packet_size.value(index, packet), group.start.value(index, start));
        let bytes = group.size.map(|law| law.draw(size));
        let sender = match &group.settings {
            Traffic::Own(settings) => {
                let connection = Connection::new(from.into(), to.into(), packet_size as usize)
                    .with_bytes(bytes)
                    .with_seed(seed.numbered(5).0);
                Source::Own(
                    Sender::new(settings, connection).expect("the least packet size was tried"),
                )
            }
            Traffic::Cross(cross) => {
                let rng = seed.numbered(5).rng();
                Source::Cross(CrossSender::new(*cross, [from, to], packet_size, start, rng))
            }
            Traffic::Real(_) => Source::Real(Outsider {
                request: Some(RealFlow { group: self.index, bytes, packet_size }),
                ..Outsider::default()
            }),
        };
        HostPair {
            sender,
            receiver: Receiver::new(seed.numbered(6).0).with_ack_delay(group.ack_delay),
            ack_armed: Armed::IDLE,
            armed: Armed::IDLE,
            group: self.index,
            access: group.rtt.value(index, rtt) - group.cloud_rtt,
            start,
            stop: group.stop.value(index, stop),
            end: None,
            delivered: 0,
            retired: false,
        }
    }
}
