//! The one owner of a run's engines and settings.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use npemu_config::{Config, Document, Edit, Files, Loader, MemoryFiles, Outage};
use npemu_dataplane::Direction;
use npemu_dataplane::units::Nanos;
use npemu_microengine::{Clock, EngineOptions, Engines, FateLog, Picks, Snapshot, Tap, TapId};
use npemu_nic_io::{Audit, Lane};
use serde::{Deserialize, Serialize};

use crate::changes;
use crate::error::{Error, Result};
use crate::feed::{Feed, Log};
use crate::outages::Outages;
use crate::pool::Pool;
use crate::stats::{Alarms, MissedRecords, Stats};

/// What a run starts from, besides its ports.
#[non_exhaustive]
pub struct Launch {
    /// The first settings.
    pub config: Config,
    /// What loaded them, and loads their successors.
    pub loader: Loader,
    /// The pool that the ports were opened with.
    pub pool: Pool,
    /// Where the engines run.
    pub engines: EngineOptions,
    /// Where each packet's fate goes.
    pub log: Option<FateLog>,
    /// What came with the ports to check their counts.
    pub audit: Audit,
}

impl Launch {
    /// One unpinned engine and no log.
    pub fn new(config: Config, loader: Loader, pool: Pool) -> Self {
        Self {
            config,
            loader,
            pool,
            engines: EngineOptions::default(),
            log: None,
            audit: Audit::default(),
        }
    }
}

/// How a client has asked the run to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Stop {
    /// Once the packets in flight have left.
    Drain,
    /// Without them.
    Now,
}

/// What is to be said of a change that is in force.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Changed {
    /// What may not do what the user expects, and was not so before.
    pub warnings: Vec<String>,
}

/// What a recording takes from a run at a time.
pub struct Sample {
    /// The totals.
    pub snapshot: Snapshot,
    /// What each direction picked since the last sample.
    pub picks: [Picks; 2],
    /// When settings changed since then, and how.
    pub changes: Vec<(Nanos, String)>,
}

/// A handle on a run, for any thread. Each method returns once the engines have done what it asks.
#[derive(Clone)]
pub struct Controller(Arc<Shared>);

struct Shared {
    /// Held from the start of a change to its end, so that changes are made one after another.
    settings: Mutex<(Config, Loader, Outages)>,
    /// Held only to talk to the engines, so that loading a large trace holds up no statistics.
    engines: Mutex<Phase>,
    stop: Mutex<Option<Stop>>,
    alarms: Mutex<Alarms>,
    /// Those that no sample has taken yet, if the run is recorded.
    changes: Option<Mutex<Vec<(Nanos, String)>>>,
    outcome: OnceLock<Result<Stats>>,
    pool: Pool,
    ports: [String; 2],
    clock: Clock,
    missed_by_log: Arc<AtomicU64>,
    missed_by_captures: Arc<AtomicU64>,
    missed_by_proxy: [AtomicU64; 2],
}

enum Phase {
    Running(Box<Engines>),
    Ended(Option<Box<Snapshot>>),
}

/// A client's thread that panicked must not take the run with it. What these locks guard is replaced whole.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Controller {
    /// Starts forwarding between the `ports` of these names, and moves the calling thread off the engines'
    /// cores. The [`Log`] is there if `launch` has one.
    pub fn start(
        lanes: [Lane; 2],
        ports: [String; 2],
        launch: Launch,
    ) -> Result<(Self, Option<Log>)> {
        let Launch { config, loader, pool, engines, log, audit } = launch;
        let missed_by_log = Arc::default();
        let (taps, feed) = log.as_ref().map(|_| Feed::fates(&missed_by_log)).unzip();
        let changes = engines.sample.map(|_| Mutex::default());
        let mut engines = Engines::start_tapped(lanes, config.settings(), &engines, taps)?;
        engines.set_audit(audit);
        engines.step_aside();
        let controller = Self(Arc::new(Shared {
            settings: Mutex::new((config, loader, Outages::default())),
            clock: engines.clock(),
            engines: Mutex::new(Phase::Running(Box::new(engines))),
            stop: Mutex::new(None),
            alarms: Mutex::default(),
            changes,
            outcome: OnceLock::new(),
            pool,
            ports,
            missed_by_log,
            missed_by_captures: Arc::default(),
            missed_by_proxy: Default::default(),
        }));
        let log = log.zip(feed).map(|(log, feed)| {
            let controller = controller.clone();
            Log::start(log, feed, controller.clock(), move || controller.cloud_names())
        });
        Ok((controller, log.transpose()?))
    }

    fn engines<T, E: Into<Error>>(
        &self,
        ask: impl FnOnce(&mut Engines) -> std::result::Result<T, E>,
    ) -> Result<T> {
        match &mut *lock(&self.0.engines) {
            Phase::Running(engines) => ask(engines).map_err(Into::into),
            Phase::Ended(_) => Err(Error::failed("the run has ended")),
        }
    }

    /// The totals now, or the last ones if the run has ended.
    pub fn stats(&self) -> Result<Stats> {
        let snapshot = match &mut *lock(&self.0.engines) {
            Phase::Running(engines) => engines.snapshot()?,
            Phase::Ended(last) => {
                *last.clone().ok_or_else(|| Error::failed("the run has ended"))?
            }
        };
        let mut stats = Stats::new(&self.with_proxy_loss(snapshot), self.ports());
        stats.missed_records = MissedRecords {
            log: self.0.missed_by_log.load(Ordering::Relaxed),
            capture: self.0.missed_by_captures.load(Ordering::Relaxed),
        };
        Ok(stats)
    }

    /// How long the engines have run.
    #[doc(hidden)]
    pub fn elapsed(&self) -> Nanos {
        self.0.clock.now()
    }

    /// For a run whose engines were told to expect it. They go on with `spare`.
    #[doc(hidden)]
    pub fn sample(&self, spare: [Picks; 2]) -> Result<Sample> {
        let (snapshot, picks) = self.engines(|engines| engines.sample(spare))?;
        let changes = self.0.changes.iter().flat_map(|changes| std::mem::take(&mut *lock(changes)));
        Ok(Sample { snapshot: self.with_proxy_loss(snapshot), picks, changes: changes.collect() })
    }

    /// Notes that settings have just changed, if the run is recorded and there is anything to say.
    fn note_change(&self, describe: impl FnOnce() -> String) {
        let Some(changes) = &self.0.changes else { return };
        let (now, what) = (self.elapsed(), describe());
        lock(changes).extend((!what.is_empty()).then_some((now, what)));
    }

    /// Counts datagrams or connections that a proxy in front of the ports had no room for.
    pub fn count_proxy_loss(&self, direction: Direction, count: u64) {
        self.0.missed_by_proxy[direction.index()].fetch_add(count, Ordering::Relaxed);
    }

    fn with_proxy_loss(&self, mut snapshot: Snapshot) -> Snapshot {
        for (lane, missed) in snapshot.lanes.iter_mut().zip(&self.0.missed_by_proxy) {
            lane.rx.proxy_overruns = missed.load(Ordering::Relaxed);
        }
        snapshot
    }

    /// The settings in force, as a configuration file.
    pub fn show(&self) -> String {
        lock(&self.0.settings).0.to_toml()
    }

    /// Puts `document` in force in place of the settings. Without a seed of its own it keeps the run's.
    pub fn replace(&self, mut document: Document, files: &dyn Files) -> Result<Changed> {
        let (config, loader, outages) = &mut *lock(&self.0.settings);
        if document.root().node("seed").is_none() {
            document.set(&Edit::parse(&format!("seed={}", config.settings().seed.0))?)?;
        }
        self.enforce(loader.load(document, files)?, Vec::new(), config, outages)
    }

    /// Puts the settings in force as `edit` leaves them. They can name the files in use, and `new_files`.
    pub(crate) fn edit(
        &self,
        new_files: &MemoryFiles,
        edit: impl FnOnce(&mut Document) -> npemu_config::Result<()>,
    ) -> Result<Changed> {
        let (config, loader, outages) = &mut *lock(&self.0.settings);
        let mut document = config.document().clone();
        edit(&mut document)?;
        let new_outages = document.take_outages()?;
        let mut files = config.files().clone();
        new_files.iter().for_each(|(path, text)| files.insert(path, text));
        let new = loader.load(document, &files)?;
        let surprises = new.warnings_of_change(config);
        let mut changed = self.enforce(new, new_outages, config, outages)?;
        changed.warnings.extend(surprises);
        Ok(changed)
    }

    /// Gives the engines `config`, with the outages that are not over and the `new` ones.
    fn apply(&self, config: &Config, new: &[Outage], outages: &mut Outages) -> Result<()> {
        let mut next = outages.and(new, config.settings());
        let shared = Arc::downgrade(&self.0);
        let ring = move || {
            let Some(controller) = shared.upgrade().map(Self) else { return };
            let (config, _, outages) = &mut *lock(&controller.0.settings);
            // The engines have taken these settings before, so this fails only if they are gone.
            _ = controller.apply(config, &[], outages);
            controller.note_change(|| "an outage ends".to_owned());
        };
        next.set_alarm(ring)
            .map_err(|error| Error::failed(format!("cannot time the outage: {error}")))?;
        self.engines(|engines| engines.apply(&next.over(config.settings())))?;
        *outages = next;
        Ok(())
    }

    fn enforce(
        &self,
        new: Config,
        new_outages: Vec<Outage>,
        config: &mut Config,
        outages: &mut Outages,
    ) -> Result<Changed> {
        let tight = self.0.pool.admit(config, &new)?;
        self.apply(&new, &new_outages, outages)?;
        self.note_change(|| changes::describe(config, &new, &new_outages));
        let fresh = new.warnings().iter().filter(|warning| !config.warnings().contains(warning));
        let resized = new.pool().is_some() && new.pool() != config.pool();
        let fixed = resized.then(|| {
            format!("the packet pool stays as it is ({}) until npemu is restarted", self.0.pool)
        });
        let warnings = fresh.cloned().chain(tight).chain(fixed).collect();
        *config = new;
        Ok(Changed { warnings })
    }

    /// Reports a port that has failed, once, or an engine that has crashed.
    /// Call it every few milliseconds: it also keeps fresh memory ready for them, and audits the ports.
    pub fn check(&self) -> Result<()> {
        self.engines(|engines| {
            engines.warm_pool();
            engines.check().and_then(|()| engines.tend_audit())
        })
    }

    /// A line for each way of losing frames unasked that has turned up since the last call.
    pub fn alarms(&self) -> Vec<String> {
        let snapshot = self.engines(Engines::snapshot).map(|taken| self.with_proxy_loss(taken));
        snapshot
            .map(|snapshot| lock(&self.0.alarms).fresh(&snapshot, self.ports()))
            .unwrap_or_default()
    }

    /// Whether port A is a source that has ended, and all that it brought has left.
    pub fn is_played_out(&self) -> bool {
        self.engines(|engines| Result::Ok(engines.is_played_out())).unwrap_or(true)
    }

    /// Whether nothing more will come in and nothing more can leave.
    pub fn is_spent(&self) -> bool {
        self.engines(|engines| Result::Ok(engines.is_spent())).unwrap_or(true)
    }

    /// Whether a client has asked the run to end. It is for the owner of the run to end it.
    pub fn stop_asked(&self) -> Option<Stop> {
        *lock(&self.0.stop)
    }

    /// Takes no more frames from the ports. Those in flight still leave at their times.
    pub fn stop_receiving(&self) -> Result<()> {
        self.engines(Engines::stop_receiving)
    }

    /// Drops what is still in flight, ends the engines and closes the ports.
    pub fn end(&self) -> Result<()> {
        let mut phase = lock(&self.0.engines);
        let Phase::Running(engines) = &mut *phase else { return Ok(()) };
        let (last, failure) = match engines.abandon() {
            Ok(last) => (Some(Box::new(last)), engines.check()),
            Err(error) => (None, Err(error)),
        };
        if let Phase::Running(engines) = std::mem::replace(&mut *phase, Phase::Ended(last)) {
            failure.and(engines.finish())?;
        }
        Ok(())
    }

    /// Tells the clients that asked for the stop how it went. Call it when all is cleaned up.
    pub fn announce(&self, outcome: Result<Stats>) {
        _ = self.0.outcome.set(outcome);
    }

    /// Asks the owner of the run to end it, and waits until that is done.
    pub(crate) fn stop(&self, how: Stop) -> Result<Stats> {
        {
            let mut stop = lock(&self.0.stop);
            *stop = stop.max(Some(how));
        }
        self.0.outcome.wait().clone()
    }

    pub(crate) fn ports(&self) -> [&str; 2] {
        self.0.ports.each_ref().map(String::as_str)
    }

    pub(crate) fn clock(&self) -> Clock {
        self.0.clock
    }

    pub(crate) fn cloud_names(&self) -> Vec<String> {
        match &*lock(&self.0.engines) {
            Phase::Running(engines) => engines.cloud_names().map(str::to_owned).collect(),
            Phase::Ended(last) => last.iter().flat_map(|last| last.cloud_names.clone()).collect(),
        }
    }

    pub(crate) fn missed_by_captures(&self) -> &Arc<AtomicU64> {
        &self.0.missed_by_captures
    }

    pub(crate) fn add_tap(&self, taps: [Box<dyn Tap>; 2]) -> Result<TapId> {
        self.engines(|engines| engines.add_tap(taps))
    }

    pub(crate) fn remove_tap(&self, tap: TapId) {
        // This fails only if the engines are gone, and the tap with them.
        _ = self.engines(|engines| engines.remove_tap(tap));
    }
}
