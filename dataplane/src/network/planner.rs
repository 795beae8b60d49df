//! Turns settings into changes that a running [`Pipeline`](crate::Pipeline) can take without allocating.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::footprint::Footprint;
use super::{Reading, link_seed, new_links};
use crate::filter::Classifier;
use crate::link::{Link, LinkChange, MAX_LINKS, Origin, Route, RouteTable, TooLarge};
use crate::packet::{Direction, LinkId};
use crate::rng::Seed;
use crate::settings::{Cloud, Conditions, LinkSettings, Path, Settings};
use crate::stats::{LinkHistory, LinkState};
use crate::units::Nanos;

/// The most gauges of one hook or discipline.
const MAX_GAUGES: usize = 8;

#[derive(Default)]
pub(crate) struct Paths {
    /// Picks one of `routes`. Without it, everything takes the `only` route.
    pub(crate) classifier: Option<Classifier>,
    pub(crate) routes: Vec<Route>,
    pub(crate) only: Route,
}

impl Paths {
    /// A packet that matches no path passes unchanged.
    #[inline]
    pub(crate) fn route(&self, path: Option<usize>) -> Route {
        path.map(|path| self.routes[path]).unwrap_or_default()
    }
}

/// What differs between two settings, for one direction.
#[derive(Default)]
pub struct Change {
    #[expect(clippy::vec_box, reason = "the pipeline takes each link without allocating")]
    pub(crate) added: Vec<Box<Link>>,
    pub(crate) changed: Vec<(LinkId, LinkChange)>,
    pub(crate) routes: RouteTable,
    pub(crate) paths: Paths,
}

/// Remembers what the two pipelines have been told.
///
/// A cloud keeps its number for the whole run. A removed one is taken off all paths, and goes on serving the
/// packets that had already set out through it.
#[derive(Debug, Default)]
pub struct Planner {
    seed: Seed,
    /// Every cloud that there has been, by number.
    clouds: Vec<Cloud>,
    numbers: HashMap<String, LinkId>,
    /// The numbers of those that have not been removed.
    present: HashSet<LinkId>,
    /// Each route's place, which is the same in both directions' tables.
    known: HashMap<Vec<LinkId>, Route>,
    tables: [RouteTable; 2],
}

impl Planner {
    /// The changes, by [`Direction::index`], that lead to `settings`. After an error nothing has changed.
    ///
    /// # Panics
    /// If a path names a cloud that is not in `settings`.
    pub fn plan(&mut self, settings: &Settings) -> Result<[Change; 2], TooLarge> {
        let mut numbers = self.numbers.clone();
        let mut ids = Vec::new();
        for cloud in &settings.clouds {
            let next = LinkId(numbers.len() as u16);
            ids.push(*numbers.entry(cloud.name.clone()).or_insert(next));
            if numbers.len() > MAX_LINKS {
                return Err(TooLarge);
            }
        }
        if self.outgrows_memory(settings, &ids) {
            return Err(TooLarge);
        }
        let everything = [Path::new(None, (0..ids.len()).collect())];
        let paths = if settings.paths.is_empty() { &everything[..] } else { &settings.paths };
        let routes = self.add_routes(paths, &ids)?;
        self.numbers = numbers;

        let filters: Vec<_> = paths.iter().map(|path| path.filter.as_ref()).collect();
        let mut changes = self.tables.clone().map(|table| {
            let classifier = filters[0].is_some().then(|| Classifier::new(&filters));
            Change {
                routes: table,
                paths: Paths { classifier, routes: routes.clone(), only: routes[0] },
                ..Change::default()
            }
        });
        let mut wanted: Vec<Cloud> = self.clouds.iter().map(retired).collect();
        for (cloud, id) in settings.clouds.iter().zip(&ids) {
            match wanted.get_mut(id.index()) {
                Some(known) => known.clone_from(cloud),
                None => wanted.push(cloud.clone()),
            }
        }
        share_rules(&mut wanted);
        let present: HashSet<LinkId> = ids.into_iter().collect();
        let (known, new) = wanted.split_at(self.clouds.len());
        let origins: Vec<_> = new.iter().map(|_| Origin::default()).collect();
        for (direction, change) in Direction::BOTH.into_iter().zip(&mut changes) {
            change.added = new_links(known.len(), new, &origins, direction, settings.seed);
        }
        for (number, cloud) in known.iter().enumerate() {
            let id = LinkId(number as u16);
            let returns = present.contains(&id) && !self.present.contains(&id);
            self.plan_cloud(id, cloud, settings.seed, returns, &mut changes);
        }
        (self.clouds, self.seed, self.present) = (wanted, settings.seed, present);
        Ok(changes)
    }

    /// Removed clouds stay, so settings that each fit could still fill the memory one after another.
    fn outgrows_memory(&self, settings: &Settings, ids: &[LinkId]) -> bool {
        let kept: HashSet<usize> = ids.iter().map(|id| id.index()).collect();
        let removed = self.clouds.iter().enumerate().filter(|(number, _)| !kept.contains(number));
        let removed: Vec<&Cloud> = removed.map(|(_, cloud)| cloud).collect();
        !removed.is_empty() && {
            let after = Footprint::from_iter(removed.into_iter().chain(&settings.clouds)).size();
            after > Footprint::LIMIT.max(Footprint::from_iter(&self.clouds).size())
        }
    }

    fn add_routes(&mut self, paths: &[Path], ids: &[LinkId]) -> Result<Vec<Route>, TooLarge> {
        let (mut known, [mut forward, mut back]) = (self.known.clone(), self.tables.clone());
        let mut routes = Vec::new();
        for path in paths {
            let links: Vec<LinkId> = path.clouds.iter().map(|&cloud| ids[cloud]).collect();
            routes.push(match known.get(&links) {
                Some(route) => *route,
                None => {
                    back.add(links.iter().rev().copied())?;
                    let route = forward.add(links.iter().copied())?;
                    *known.entry(links).or_insert(route)
                }
            });
        }
        (self.known, self.tables) = (known, [forward, back]);
        Ok(routes)
    }

    /// A cloud that `returns` after being removed starts afresh.
    fn plan_cloud(
        &self,
        id: LinkId,
        cloud: &Cloud,
        seed: Seed,
        returns: bool,
        changes: &mut [Change; 2],
    ) {
        let origin = Origin::default();
        for (direction, change) in Direction::BOTH.into_iter().zip(changes) {
            let link = cloud.link(direction);
            let old = self.clouds[id.index()].link(direction);
            if old != link || seed != self.seed || returns {
                let (old, seed) =
                    ((!returns).then_some(old), link_seed(seed, &cloud.name, direction));
                change
                    .changed
                    .push((id, LinkChange::new(old, Arc::new(link.clone()), seed, &origin)));
            }
        }
    }

    /// The name of every cloud that there has been, in the order of their [`LinkId`]s.
    pub fn cloud_names(&self) -> impl Iterator<Item = &str> {
        self.clouds.iter().map(|cloud| cloud.name.as_str())
    }

    /// An empty reading with room for either pipeline.
    pub fn reading(&self) -> Reading {
        let sources = |link: &LinkSettings| link.feedback.len() + usize::from(link.aqm.is_some());
        let sources: usize = self
            .clouds
            .iter()
            .map(|cloud| sources(&cloud.a_to_b).max(sources(&cloud.b_to_a)))
            .sum();
        // Writing to the pages here keeps their faults off the engine.
        let mut links =
            vec![LinkState { now: Nanos::NEVER, ..LinkState::default() }; self.clouds.len()];
        links.clear();
        let blank = LinkHistory { until: Nanos::NEVER, ..LinkHistory::default() };
        let mut histories = vec![blank; self.clouds.len()];
        histories.clear();
        Reading { links, histories, gauges: Vec::with_capacity(MAX_GAUGES * sources), in_flight: 0 }
    }
}

/// Gives links with equal rewrite rules one copy of them, which then stays in the cache.
fn share_rules(clouds: &mut [Cloud]) {
    /// Rules have no hash, so only this many kinds are compared with.
    const MAX_SHARED: usize = 16;
    let mut shared = Vec::new();
    let links = clouds.iter_mut().flat_map(|cloud| [&mut cloud.a_to_b, &mut cloud.b_to_a]);
    for rules in links.filter_map(|link| link.conditions.rewrite.as_mut()) {
        match shared.iter().find(|known| *known == rules) {
            Some(known) => *rules = Arc::clone(known),
            None if shared.len() < MAX_SHARED => shared.push(Arc::clone(rules)),
            None => {}
        }
    }
}

/// A removed cloud must not keep packets for ever, so one that can stall loses its rate.
fn retired(cloud: &Cloud) -> Cloud {
    let mut cloud = cloud.clone();
    for link in [&mut cloud.a_to_b, &mut cloud.b_to_a] {
        if link.all_conditions().any(Conditions::stalls) {
            (link.schedule, link.conditions.rate) = (None, None);
        }
    }
    cloud
}
