//! Links joined by routes, run in order of logical time.

mod alarms;
mod burst;
mod footprint;
mod offline;
mod pipeline;
mod planner;
mod reading;

use std::sync::Arc;

use alarms::Alarms;
pub use footprint::Footprint;
pub use offline::{Offline, Outcome};
pub use pipeline::Pipeline;
pub use planner::{Change, Planner};
pub use reading::{Gauge, Reading};

use crate::delay_line::{BUCKETS, DelayLine};
use crate::link::{EXIT, Lines, Link, LinkChange, MAX_LINKS, Origin, Route, RouteTable, TooLarge};
use crate::packet::{Advise, Direction, Driver, LinkId, Packet, Slab};
use crate::rng::Seed;
use crate::settings::Cloud;
use crate::stats::{DropCause, LinkHistory, LinkState};
use crate::units::Nanos;

/// Any topology of links.
///
/// A driver calls [`advance`](Self::advance) as time goes on, [`inject`](Self::inject)s packets, and
/// [`pop`](Self::pop)s those that are due. How often it does so changes no packet's time.
pub struct Network {
    #[expect(clippy::vec_box, reason = "a change hands over links that another thread allocated")]
    links: Vec<Box<Link>>,
    alarms: Alarms,
    /// Links that a burst has just been spread over, whose alarms are not set yet, and the earliest of those.
    unarmed: Vec<LinkId>,
    unarmed_alarm: Nanos,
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
        let links = if packets == 0 { 0 } else { MAX_LINKS };
        let lines = Lines {
            slab: Slab::with_capacity(
                packets,
                2 * BUCKETS + MAX_LINKS + crate::queue::MAX_LISTS,
                advise,
            ),
            routes: RouteTable::default(),
            transit: DelayLine::with_capacity(packets),
            exit: DelayLine::with_capacity(packets),
        };
        Self {
            links: Vec::with_capacity(links),
            alarms: Alarms::with_capacity(links),
            unarmed: Vec::with_capacity(links),
            unarmed_alarm: Nanos::NEVER,
            lines,
            now: Nanos::ZERO,
        }
    }

    /// Adds both links of `cloud`, in the order of [`Direction::index`].
    pub fn add_cloud(&mut self, cloud: &Cloud, seed: Seed) -> Result<[LinkId; 2], TooLarge> {
        if self.links.len() + 2 > MAX_LINKS {
            return Err(TooLarge);
        }
        let (clouds, origins) = (std::slice::from_ref(cloud), [Origin::default()]);
        Ok(Direction::BOTH.map(|direction| {
            let id = LinkId(self.links.len() as u16);
            for link in new_links(id.index(), clouds, &origins, direction, seed) {
                self.add_link(link);
            }
            id
        }))
    }

    pub(crate) fn add_link(&mut self, mut link: Box<Link>) {
        link.begin_history(self.now);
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
        if packet.time > self.now || self.lines.routes.link_at(route.0) == EXIT {
            return self.lines.push(packet, self.now);
        }
        self.enter(packet, driver);
    }

    #[inline(always)]
    fn enter(&mut self, packet: Packet, driver: &mut impl Driver) {
        let id = self.lines.routes.link_at(packet.step);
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
        if !self.unarmed.is_empty() {
            self.serve_unarmed(now, driver);
        }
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
            } else if let Some(packet) = self.lines.transit.pop(&mut self.lines.slab, now) {
                if packet.returns() {
                    let id = self.lines.routes.link_at(packet.step);
                    self.links[id.index()].take_back(packet, &mut self.lines, driver);
                    self.rearm(id);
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
        self.next_event().min(self.lines.exit.next_time()).min(self.unarmed_alarm)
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

    /// As [`link`](Self::link), but an idle link with a hook stays as its last packet left it.
    pub(crate) fn peek(&mut self, id: LinkId, driver: &mut impl Driver) -> &LinkState {
        self.advance(self.now, driver);
        if self.links[id.index()].is_dormant() {
            &self.links[id.index()].state
        } else {
            self.link(id, driver)
        }
    }

    /// The history of a link up to now. Call [`link`](Self::link) first.
    pub fn history(&self, link: LinkId) -> LinkHistory {
        self.links[link.index()].history(self.now)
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
            self.links[id.index()].drop_held(DropCause::Shutdown, &mut self.lines, driver);
            self.rearm(id);
        }
        let Lines { slab, transit, exit, routes } = &mut self.lines;
        while let Some(mut packet) =
            transit.pop(slab, Nanos::NEVER).or_else(|| exit.pop(slab, Nanos::NEVER))
        {
            packet.time = self.now;
            match packet.returns() {
                true => self.links[routes.link_at(packet.step).index()].discard(
                    packet,
                    DropCause::Shutdown,
                    driver,
                ),
                false => driver.discard(&packet, None, DropCause::Shutdown),
            }
        }
    }
}

/// The seed of one direction of a cloud.
pub(crate) fn link_seed(seed: Seed, cloud: &str, direction: Direction) -> Seed {
    seed.child(cloud).child(direction.name())
}

/// The links of new clouds in one direction, numbered from `first`. Each cloud has one of `origins`.
#[expect(clippy::vec_box, reason = "the network takes each link without allocating")]
fn new_links(
    first: usize,
    clouds: &[Cloud],
    origins: &[Origin],
    direction: Direction,
    seed: Seed,
) -> Vec<Box<Link>> {
    // Made kind by kind, the links lie side by side, and so do their hooks. Far fewer pages are then in use.
    let settings: Vec<_> =
        clouds.iter().map(|cloud| Arc::new(cloud.link(direction).clone())).collect();
    let link = |(at, settings): (usize, _)| {
        let (id, seed) =
            (LinkId((first + at) as u16), link_seed(seed, &clouds[at].name, direction));
        Box::new(Link::new(id, seed, settings, origins[at].clone()))
    };
    let mut links: Vec<_> = settings.into_iter().enumerate().map(link).collect();
    links.iter_mut().for_each(|link| link.set_up());
    links
}
