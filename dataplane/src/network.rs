//! Links joined by routes, run in order of logical time.

use std::sync::Arc;

use crate::alarms::Alarms;
use crate::counters::DropCause;
use crate::driver::{Driver, LinkId};
use crate::headers::Found;
use crate::link::{Link, LinkChange, Origin, SHORTEST_RUN};
use crate::link_state::LinkState;
use crate::packet::{Direction, Packet};
use crate::rng::Seed;
use crate::settings::Cloud;
use crate::slab::{Advise, Slab};
use crate::timeline::{BUCKETS, Timeline};
use crate::units::Nanos;

/// Marks the end of a route.
const EXIT: LinkId = LinkId(u16::MAX);
/// The most links in a network, and the most entries in its route table.
pub(crate) const MOST: usize = u16::MAX as usize;

/// A network has no room for more links or routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "one run can use at most 65,535 links and 65,535 steps of different paths; use fewer, or restart"
)]
#[non_exhaustive]
pub struct TooLarge;

/// A sequence of links within a [`Network`]. The default has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route(pub(crate) u16);

/// All routes end to end. Entries are only ever added, so a packet's place stays valid through any change.
#[derive(Clone, Debug)]
pub(crate) struct RouteTable(Vec<LinkId>);

impl Default for RouteTable {
    fn default() -> Self {
        Self(vec![EXIT])
    }
}

impl RouteTable {
    pub(crate) fn add(
        &mut self,
        links: impl ExactSizeIterator<Item = LinkId>,
    ) -> Result<Route, TooLarge> {
        let start = self.0.len();
        if start + links.len() >= MOST {
            return Err(TooLarge);
        }
        self.0.extend(links.chain([EXIT]));
        Ok(Route(start as u16))
    }

    /// In a table whose routes are this one's reversed: what is left after the link at `step`.
    pub(crate) fn way_back(&self, step: u16) -> Route {
        let (before, after) = self.0.split_at(usize::from(step).min(self.0.len()));
        let crossed = before.iter().rev().take_while(|link| **link != EXIT).count();
        match after.iter().position(|link| *link == EXIT) {
            Some(ahead) => Route((usize::from(step) + ahead - crossed) as u16),
            // The other direction has already taken a change that this one has yet to.
            None => Route::default(),
        }
    }
}

/// What the links share: the store of their lists, and the delay lines.
pub(crate) struct Lines {
    pub(crate) slab: Slab,
    pub(crate) routes: RouteTable,
    /// Packets on their way to another link.
    transit: Timeline,
    /// Packets on their way out. They affect nothing else, so they can wait for a slow port.
    exit: Timeline,
}

impl Lines {
    /// Holds a packet until its time, for the link at its step.
    #[inline(always)]
    pub(crate) fn push(&mut self, packet: Packet, now: Nanos) {
        let (line, slab) = self.line_to(packet.step);
        line.push(slab, packet, now);
    }

    /// As [`push`](Self::push), for packets that are all at one step.
    #[inline]
    pub(crate) fn push_all(&mut self, packets: &[Packet], now: Nanos) {
        let Some(first) = packets.first() else { return };
        let (line, slab) = self.line_to(first.step);
        line.push_all(slab, packets, now);
    }

    /// The same, if they are also in order of time.
    #[inline]
    pub(crate) fn push_sorted(&mut self, packets: &[Packet], now: Nanos) {
        let Some(first) = packets.first() else { return };
        let (line, slab) = self.line_to(first.step);
        line.push_sorted(slab, packets, now);
    }

    #[inline(always)]
    fn line_to(&mut self, step: u16) -> (&mut Timeline, &mut Slab) {
        let leaving = self.routes.0[usize::from(step)] == EXIT;
        (if leaving { &mut self.exit } else { &mut self.transit }, &mut self.slab)
    }

    pub(crate) fn pop_burst(&mut self, time: Nanos, out: &mut [Packet]) -> usize {
        self.exit.pop_burst(&mut self.slab, time, out)
    }

    /// Holds a packet until its time, and then brings it to the slot stage of the link that it is in.
    pub(crate) fn push_for_slot(&mut self, mut packet: Packet, now: Nanos) {
        packet.headers.found |= Found::AWAITS_SLOT;
        self.transit.push(&mut self.slab, packet, now);
    }
}

/// One value that a hook or a queue discipline reports.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Gauge {
    /// Where it runs.
    pub link: LinkId,
    /// The scheme or discipline.
    pub source: &'static str,
    /// What is measured.
    pub name: &'static str,
    /// The value.
    pub value: f64,
}

/// Any topology of links.
///
/// A driver calls [`advance`](Self::advance) as time goes on, [`inject`](Self::inject)s packets, and
/// [`pop`](Self::pop)s those that are due. How often it does so changes no packet's time.
pub struct Network {
    #[expect(clippy::vec_box, reason = "a change hands over links that another thread allocated")]
    links: Vec<Box<Link>>,
    alarms: Alarms,
    pub(crate) lines: Lines,
    now: Nanos,
}

impl Default for Network {
    /// A network that grows as needed.
    fn default() -> Self {
        Self::with_capacity(0, |_| {})
    }
}

impl Network {
    /// A network that does not allocate while it holds at most `packets`.
    pub(crate) fn with_capacity(packets: usize, advise: Advise) -> Self {
        let links = if packets == 0 { 0 } else { MOST };
        let lines = Lines {
            slab: Slab::with_capacity(
                packets,
                2 * BUCKETS + MOST + crate::queue::MAX_LISTS,
                advise,
            ),
            routes: RouteTable::default(),
            transit: Timeline::with_capacity(packets),
            exit: Timeline::with_capacity(packets),
        };
        Self {
            links: Vec::with_capacity(links),
            alarms: Alarms::with_capacity(links),
            lines,
            now: Nanos::ZERO,
        }
    }

    /// Adds both links of `cloud`, in the order of [`Direction::index`].
    pub fn add_cloud(&mut self, cloud: &Cloud, seed: Seed) -> Result<[LinkId; 2], TooLarge> {
        if self.links.len() + 2 > MOST {
            return Err(TooLarge);
        }
        let origin = Origin::default();
        Ok(Direction::BOTH.map(|direction| {
            let id = LinkId(self.links.len() as u16);
            self.add_link(new_link(id, cloud, direction, seed, &origin));
            id
        }))
    }

    pub(crate) fn add_link(&mut self, link: Box<Link>) {
        self.alarms.add(LinkId(self.links.len() as u16));
        self.links.push(link);
    }

    /// Adds a route through `links`, which are this network's.
    pub fn add_route(&mut self, links: &[LinkId]) -> Result<Route, TooLarge> {
        self.lines.routes.add(links.iter().copied())
    }

    /// The time that the network has been advanced to.
    #[inline]
    pub fn now(&self) -> Nanos {
        self.now
    }

    /// Sends `packet` along `route`, starting at its `time` or now, whichever is later.
    #[inline(always)]
    pub fn inject(&mut self, mut packet: Packet, route: Route, driver: &mut impl Driver) {
        (packet.step, packet.time) = (route.0, packet.time.max(self.now));
        if packet.time > self.now || self.lines.routes.0[usize::from(route.0)] == EXIT {
            return self.lines.push(packet, self.now);
        }
        self.enter(packet, driver);
    }

    /// Starts to fetch the link that `packet` is about to enter.
    #[inline(always)]
    pub(crate) fn prefetch(&self, packet: &Packet) {
        if let Some(link) = self.links.get(self.lines.routes.0[usize::from(packet.step)].index()) {
            link.prefetch();
        }
    }

    /// Sends packets that are all at the start of one route, now.
    #[inline]
    pub(crate) fn inject_together(
        &mut self,
        packets: &mut [Packet],
        route: Route,
        driver: &mut impl Driver,
    ) {
        let id = self.lines.routes.0[usize::from(route.0)];
        let Some(link) = self.links.get_mut(id.index()) else {
            return self.lines.push_sorted(packets, self.now);
        };
        if packets.len() < SHORTEST_RUN {
            packets.iter().for_each(|packet| link.arrive(*packet, &mut self.lines, driver));
        } else {
            link.arrive_together(self.now, packets, &mut self.lines, driver);
        }
        if link.alarm() < link.armed {
            self.rearm(id);
        }
    }

    #[inline(always)]
    fn enter(&mut self, packet: Packet, driver: &mut impl Driver) {
        let id = self.lines.routes.0[usize::from(packet.step)];
        let link = &mut *self.links[id.index()];
        link.arrive(packet, &mut self.lines, driver);
        // An alarm that rings too soon does no harm, and moving it for every packet would cost more.
        if link.alarm() < link.armed {
            self.rearm(id);
        }
    }

    fn rearm(&mut self, id: LinkId) {
        let link = &mut self.links[id.index()];
        link.armed = link.alarm();
        self.alarms.set(id, link.armed);
    }

    /// Runs everything up to and including `now`.
    #[inline]
    pub fn advance(&mut self, now: Nanos, driver: &mut impl Driver) {
        if self.next_event() <= now {
            self.run_until(now, driver);
        }
        self.now = self.now.max(now);
    }

    #[inline]
    fn next_event(&self) -> Nanos {
        self.alarms.first().0.min(self.lines.transit.next_time())
    }

    #[inline(never)]
    fn run_until(&mut self, now: Nanos, driver: &mut impl Driver) {
        let now = now.min(Nanos::NEVER - Nanos(1));
        while self.next_event() <= now {
            let (alarm, id) = self.alarms.first();
            if alarm <= self.lines.transit.next_time() {
                self.links[id.index()].catch_up(alarm, &mut self.lines, driver);
                self.rearm(id);
            } else if let Some(mut packet) = self.lines.transit.pop(&mut self.lines.slab, now) {
                if packet.headers.found.contains(Found::AWAITS_SLOT) {
                    packet.headers.found.remove(Found::AWAITS_SLOT);
                    let id = self.lines.routes.0[usize::from(packet.step)];
                    self.links[id.index()].take_slot(packet, &mut self.lines, driver);
                } else {
                    self.enter(packet, driver);
                }
            }
        }
    }

    /// The next packet that has come to the end of its route. Its `time` is when it did.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<Packet> {
        self.lines.exit.pop(&mut self.lines.slab, self.now)
    }

    /// No packet comes out before this time. [`Nanos::NEVER`] if none ever will, unless more are injected.
    #[inline]
    pub fn next_deadline(&self) -> Nanos {
        self.next_event().min(self.lines.exit.next_time())
    }

    /// A link as it is now.
    pub fn link(&mut self, id: LinkId, driver: &mut impl Driver) -> &LinkState {
        self.advance(self.now, driver);
        let link = &mut self.links[id.index()];
        link.catch_up(self.now, &mut self.lines, driver);
        if link.alarm() != link.armed {
            self.rearm(id);
        }
        &self.links[id.index()].state
    }

    /// The peak backlog of a link as of the last call of [`link`](Self::link). It starts again from the backlog.
    pub fn take_peak_backlog(&mut self, link: LinkId) -> u64 {
        let state = &mut self.links[link.index()].state;
        std::mem::replace(&mut state.counters.peak_backlog, state.backlog.packets)
    }

    /// Reports the gauges of a link, as of the last call of [`link`](Self::link).
    pub fn gauges(&self, link: LinkId, mut report: impl FnMut(Gauge)) {
        self.links[link.index()]
            .gauges(|source, name, value| report(Gauge { link, source, name, value }));
    }

    pub(crate) fn link_ids(&self) -> impl ExactSizeIterator<Item = LinkId> + use<> {
        (0..self.links.len() as u16).map(LinkId)
    }

    pub(crate) fn change_link(
        &mut self,
        id: LinkId,
        change: &mut LinkChange,
        driver: &mut impl Driver,
    ) {
        self.links[id.index()].change(change, self.now, &mut self.lines, driver);
        self.rearm(id);
    }

    /// The packets inside, those due but not yet popped included.
    pub fn in_flight(&self) -> u64 {
        let delayed = self.lines.transit.len() + self.lines.exit.len();
        delayed as u64 + self.links.iter().map(|link| link.held()).sum::<u64>()
    }

    /// Drops every packet inside, as [`DropCause::Shutdown`].
    pub fn abandon(&mut self, driver: &mut impl Driver) {
        for id in self.link_ids() {
            self.link(id, driver);
            self.links[id.index()].abandon(&mut self.lines, driver);
            self.rearm(id);
        }
        let Lines { slab, transit, exit, .. } = &mut self.lines;
        while let Some(mut packet) =
            transit.pop(slab, Nanos::NEVER).or_else(|| exit.pop(slab, Nanos::NEVER))
        {
            packet.time = self.now;
            driver.discard(&packet, None, DropCause::Shutdown);
        }
    }
}

/// The seed of one direction of a cloud.
pub(crate) fn link_seed(seed: Seed, cloud: &str, direction: Direction) -> Seed {
    seed.child(cloud).child(direction.name())
}

pub(crate) fn new_link(
    id: LinkId,
    cloud: &Cloud,
    direction: Direction,
    seed: Seed,
    origin: &Origin,
) -> Box<Link> {
    let settings = Arc::new(cloud.link(direction).clone());
    let seed = link_seed(seed, &cloud.name, direction);
    let mut link = Box::new(Link::new(id, seed, Arc::clone(&settings)));
    link.adopt(&mut LinkChange::new(None, settings, seed, origin), Nanos::ZERO);
    link
}
