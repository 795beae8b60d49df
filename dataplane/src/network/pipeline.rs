//! One direction of the emulator: picks each packet's path and runs it through the clouds.

use std::mem;

use super::planner::{Change, Paths, Planner};
use super::{Network, Reading};
use crate::link::{Route, TooLarge};
use crate::packet::{Direction, Driver, IcmpReply, LinkId, Marks, Packet};
use crate::settings::Settings;
use crate::stats::LinkState;
use crate::units::Nanos;
use crate::wire::Frame;

/// Every cloud's link in one direction, with the paths through them. Driven as a [`Network`] is.
pub struct Pipeline {
    network: Network,
    paths: Paths,
    /// Calls of `tend` so far.
    tended: usize,
}

impl Pipeline {
    /// A pipeline with no clouds, which does not allocate while it holds at most `packets`.
    /// `advise` is shown the descriptors' memory before it is touched, so that it can ask for huge pages.
    pub fn with_capacity(packets: usize, advise: fn(&mut [mem::MaybeUninit<Packet>])) -> Self {
        Self {
            network: Network::with_capacity(packets, advise),
            paths: Paths::default(),
            tended: 0,
        }
    }

    /// A pipeline for virtual time: it grows as needed, and its links are numbered as `settings.clouds` are.
    pub fn new(
        settings: &Settings,
        direction: Direction,
        driver: &mut impl Driver,
    ) -> Result<Self, TooLarge> {
        let mut pipeline = Self::with_capacity(0, |_| {});
        pipeline.apply(&mut Planner::default().plan(settings)?[direction.index()], driver);
        Ok(pipeline)
    }

    /// Puts `change` in force now, and leaves in it what is to be freed. A pipeline must be given all of one
    /// [`Planner`]'s changes for its direction, each once and in order.
    pub fn apply(&mut self, change: &mut Change, driver: &mut impl Driver) {
        self.advance(self.network.now(), driver);
        for link in change.added.drain(..) {
            self.network.add_link(link);
        }
        for (id, link) in &mut change.changed {
            self.network.change_link(*id, link, driver);
        }
        mem::swap(&mut self.network.lines.routes, &mut change.routes);
        mem::swap(&mut self.paths, &mut change.paths);
    }

    /// See [`Network::advance`].
    #[inline]
    pub fn advance(&mut self, now: Nanos, driver: &mut impl Driver) {
        self.network.advance(now, driver);
    }

    /// Brings one link up to date, each in turn. This changes no result, but a live driver that calls it often
    /// spares the first packet after a silence from running all the intervals and ramp steps since.
    pub fn tend(&mut self, driver: &mut impl Driver) {
        let mut ids = self.network.link_ids();
        self.tended = if self.tended + 1 < ids.len() { self.tended + 1 } else { 0 };
        if let Some(id) = ids.nth(self.tended) {
            self.network.link(id, driver);
        }
    }

    /// Takes a packet from the port. Advance to its time first.
    #[inline(always)]
    pub fn inject(&mut self, mut packet: Packet, driver: &mut impl Driver) {
        let route = self.route(&mut packet, driver);
        self.network.inject(packet, route, driver);
    }

    /// As [`inject`](Self::inject) for each of `packets`, which all arrive now, but quicker.
    pub fn inject_burst(&mut self, packets: &mut [Packet], driver: &mut impl Driver) {
        let now = self.network.now();
        let Some(classifier) = &self.paths.classifier else {
            let only = self.paths.only;
            packets.iter_mut().for_each(|packet| (packet.step, packet.time) = (only.0, now));
            return self.network.inject_together(packets, only, driver);
        };
        for packet in packets.iter_mut() {
            let bytes = driver.head(packet);
            let path = Frame::visit(
                packet,
                bytes,
                #[inline(always)]
                |frame| classifier.classify(frame),
            );
            (packet.step, packet.time) = (self.paths.route(path).0, now);
        }
        self.network.inject_mixed(packets, driver);
    }

    #[inline(always)]
    fn route(&self, packet: &mut Packet, driver: &mut impl Driver) -> Route {
        match &self.paths.classifier {
            None => self.paths.only,
            Some(classifier) => {
                let bytes = driver.head(packet);
                let path = classifier.classify(&Frame::of(packet, bytes));
                self.paths.route(path)
            }
        }
    }

    /// Takes a reply from the opposite pipeline. It goes back through the clouds that its cause had crossed.
    pub fn inject_reply(
        &mut self,
        reply: IcmpReply,
        buffer: u32,
        len: u32,
        driver: &mut impl Driver,
    ) {
        let mut packet = Packet::new(reply.time, buffer, len, reply.framing);
        packet.mark(Marks::GENERATED);
        let route: Route = self.network.lines.routes.way_back(reply.step);
        self.network.inject(packet, route, driver);
    }

    /// See [`Network::pop`].
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Packet> {
        self.network.pop()
    }

    /// Moves the packets whose last delay ends by `time`, which may lie ahead, to the start of `out`, and counts them.
    pub fn pop_burst(&mut self, time: Nanos, out: &mut [Packet]) -> usize {
        self.network.lines.pop_burst(time, out)
    }

    /// See [`Network::next_deadline`].
    #[inline]
    pub fn next_deadline(&self) -> Nanos {
        self.network.next_deadline()
    }

    /// See [`Network::in_flight`].
    pub fn in_flight(&self) -> u64 {
        self.network.in_flight()
    }

    /// See [`Network::abandon`].
    pub fn abandon(&mut self, driver: &mut impl Driver) {
        self.network.abandon(driver);
    }

    /// Fills `reading`. One from [`Planner::reading`] has room enough, so that nothing is allocated.
    pub fn read(&mut self, reading: &mut Reading, driver: &mut impl Driver) {
        self.fill(reading, |network, id| *network.link(id, driver));
    }

    /// As [`read`](Self::read), but it wakes no idle hook. In virtual time that could move the hook's intervals.
    #[doc(hidden)]
    pub fn peek(&mut self, reading: &mut Reading, driver: &mut impl Driver) {
        self.fill(reading, |network, id| *network.peek(id, driver));
    }

    fn fill(
        &mut self,
        reading: &mut Reading,
        mut state: impl FnMut(&mut Network, LinkId) -> LinkState,
    ) {
        reading.links.clear();
        reading.histories.clear();
        reading.gauges.clear();
        for id in self.network.link_ids() {
            reading.links.push(state(&mut self.network, id));
            reading.histories.push(self.network.history(id));
            self.network.gauges(id, |gauge| reading.gauges.push(gauge));
        }
        reading.in_flight = self.in_flight();
    }
}
