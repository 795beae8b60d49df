//! The control thread's handle on the running engines.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use core_affinity::CoreId;
use npemu_dataplane::settings::Settings;
use npemu_dataplane::units::Nanos;
use npemu_dataplane::{Direction, Planner, TooLarge};
use npemu_nic_io::{Audit, Handover, Lane, PortError, Warmer};

use crate::clock::Clock;
use crate::engine::{Engine, Idle};
use crate::fate::{Tap, TapId};
use crate::picks::Picks;
use crate::snapshot::{LaneSnapshot, Snapshot};
use crate::waker::Waker;
use crate::worker::{MAX_TAPS, Request, Rings, Worker};

/// How long the engines are given, at the end, to take what waits at the ports.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(1);

/// A recording looks at every packet while they come no more often than this.
const PICKED_GAP: Nanos = Nanos::from_micros(50);

/// How the engines run.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EngineOptions {
    /// One core for both directions, or one for each. With none, one engine runs unpinned.
    pub cores: Vec<usize>,
    /// What they do while nothing is due.
    pub idle: Idle,
    /// The time that the ports themselves take. Frames are handed over this much before they are due.
    pub allowance: Nanos,
    /// The longest that a packet waits for the rest of its offload frame, at a port that joins them. It is late by that.
    pub join_wait: Nanos,
    /// How often [`Engines::sample`] will be called, if at all.
    #[doc(hidden)]
    pub sample: Option<Nanos>,
}

impl EngineOptions {
    /// Room for what a direction picks during one sample.
    #[doc(hidden)]
    pub fn picks(&self) -> Picks {
        let exact = |sample: Nanos| (sample.0 / PICKED_GAP.0).clamp(64, 20_000);
        self.sample.map_or_else(Picks::default, |sample| Picks::new(exact(sample) as usize))
    }

    /// The cores that this thread may run on.
    pub fn allowed_cores() -> Vec<usize> {
        core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect()
    }

    /// Refuses cores that cannot be used. [`Engines::start`] does so too, but by then the ports are open.
    pub fn check(&self) -> Result<(), EngineError> {
        // A core kept from the scheduler by `isolcpus` is outside the mask, yet can be pinned to.
        let can_pin = |id| thread::spawn(move || pin(id)).join().unwrap_or(false);
        match self.cores[..] {
            [first, second] if first == second => Err(EngineError::CoreList),
            [_, _, _, ..] => Err(EngineError::CoreList),
            _ => self.cores.iter().find(|&&id| !can_pin(id)).map_or(Ok(()), |&core| {
                Err(EngineError::NoSuchCore { core, allowed: Self::allowed_cores() })
            }),
        }
    }
}

fn pin(id: usize) -> bool {
    id < rustix::thread::CpuSet::MAX_CPU && core_affinity::set_for_current(CoreId { id })
}

/// Why the engines could not start, could not do as asked, or stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum EngineError {
    /// Too many cores, or one twice.
    #[error("give one core for both directions, or two different cores for one direction each")]
    CoreList,
    /// A core that the process cannot use.
    #[error("cannot run on core {core}; choose from {allowed:?}")]
    NoSuchCore {
        /// The core asked for.
        core: usize,
        /// The cores to choose from.
        allowed: Vec<usize>,
    },
    /// The settings have too many clouds or paths.
    #[error(transparent)]
    TooLarge(#[from] TooLarge),
    /// No room for another tap.
    #[error("at most {MAX_TAPS} logs and captures can run at once; end one first")]
    TooManyTaps,
    /// A port failed.
    #[error(transparent)]
    Port(#[from] PortError),
    /// A thread or descriptor could not be made.
    #[error("cannot start a microengine: {0}")]
    Start(#[from] io::Error),
    /// An engine's thread panicked.
    #[error("a microengine crashed; this is a bug in npemu or in a hook")]
    Crashed,
}

impl EngineError {
    /// Whether the fault lies in what the user typed rather than in the machine.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::CoreList | Self::NoSuchCore { .. } | Self::TooLarge(_))
    }
}

type BothPicks = [Option<Box<Picks>>; 2];

/// Running microengines. Each method returns once the engines have done what it asks.
pub struct Engines {
    rings: [Arc<Rings>; 2],
    threads: Vec<JoinHandle<Vec<Worker>>>,
    halt: Arc<AtomicBool>,
    planner: Planner,
    clock: Clock,
    cores: Vec<Option<usize>>,
    taps: Vec<TapId>,
    taps_made: u64,
    warmers: [Warmer; 2],
    audit: Audit,
    has_stopped: bool,
}

impl Engines {
    /// Starts forwarding between the ports of `lanes`, A to B and then B to A.
    pub fn start(
        lanes: [Lane; 2],
        settings: &Settings,
        options: &EngineOptions,
    ) -> Result<Self, EngineError> {
        Self::start_tapped(lanes, settings, options, None)
    }

    /// As [`start`](Self::start), with a tap on each direction that sees the very first packet.
    pub fn start_tapped(
        lanes: [Lane; 2],
        settings: &Settings,
        options: &EngineOptions,
        taps: Option<[Box<dyn Tap>; 2]>,
    ) -> Result<Self, EngineError> {
        options.check()?;
        let mut cores: Vec<_> = options.cores.iter().copied().map(Some).collect();
        cores.resize(cores.len().max(1), None);
        let wakers =
            cores.iter().map(|_| Waker::new().map(Arc::new)).collect::<io::Result<Vec<_>>>()?;
        let rings =
            [0, 1].map(|lane| Arc::new(Rings::new(Arc::clone(&wakers[lane % wakers.len()]))));

        let warmers = lanes.each_ref().map(|lane| lane.frames.warmer());
        let mut planner = Planner::default();
        let mut taps = taps.into_iter().flatten();
        let mut crews: Vec<Vec<Worker>> = cores.iter().map(|_| Vec::new()).collect();
        for ((lane, direction), mut change) in
            lanes.into_iter().zip(Direction::BOTH).zip(planner.plan(settings)?)
        {
            let (own, opposite) = (&rings[direction.index()], &rings[direction.reverse().index()]);
            let mut worker = Worker::new(lane, direction, Arc::clone(own), opposite);
            (worker.allowance, worker.join_wait) = (options.allowance, options.join_wait);
            worker.prepare(&mut change, taps.next().map(|tap| (TapId(0), tap)), options.picks());
            crews[direction.index() % cores.len()].push(worker);
        }

        let (halt, clock) = (Arc::default(), Clock::start());
        let taps = vec![TapId(0)];
        let mut engines = Self {
            rings,
            threads: Vec::new(),
            halt,
            planner,
            clock,
            cores,
            taps,
            taps_made: 0,
            warmers,
            audit: Audit::default(),
            has_stopped: false,
        };
        for (number, (workers, waker)) in crews.into_iter().zip(wakers).enumerate() {
            let fds = workers
                .iter()
                .flat_map(|worker| worker.receiver.fds())
                .map(|fd| fd.try_clone_to_owned());
            let sleep_on = (options.idle == Idle::Sleep).then(|| fds.collect()).transpose()?;
            let engine =
                Engine { workers, clock, waker, halt: Arc::clone(&engines.halt), sleep_on };
            let core = engines.cores[number];
            engines.threads.push(thread::Builder::new().name(format!("engine{number}")).spawn(
                move || {
                    // `check` has tried this already.
                    _ = core.map(pin);
                    engine.run()
                },
            )?);
        }
        Ok(engines)
    }

    /// Moves the calling thread, and those that it starts later, off the engines' cores if there is another.
    pub fn step_aside(&self) {
        if let Ok(mut others) = rustix::thread::sched_getaffinity(None) {
            self.cores.iter().flatten().for_each(|&core| others.unset(core));
            // With no core left the kernel refuses, and the thread stays where it is.
            _ = rustix::thread::sched_setaffinity(None, &others);
        }
    }

    /// The engines' clock.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// The name of every cloud that there has been, by the numbers in [`Fate::cloud`](crate::Fate::cloud).
    pub fn cloud_names(&self) -> impl Iterator<Item = &str> {
        self.planner.cloud_names()
    }

    fn ask(&mut self, requests: [Request; 2]) -> Result<[Request; 2], EngineError> {
        for (rings, request) in self.rings.iter().zip(requests) {
            rings.requests.push(request).map_err(|_| EngineError::Crashed)?;
            rings.waker.wake();
        }
        let [first, second] = self.rings.each_ref().map(|rings| {
            loop {
                match rings.answers.pop() {
                    Some(answer) => return Ok(answer),
                    None if self.threads.iter().any(JoinHandle::is_finished) => {
                        return Err(EngineError::Crashed);
                    }
                    // An engine must not make a system call to wake this thread, so it is polled.
                    None => thread::sleep(Duration::from_micros(20)),
                }
            }
        });
        Ok([first?, second?])
    }

    /// Puts `settings` in force in both directions. After an error nothing has changed.
    pub fn apply(&mut self, settings: &Settings) -> Result<(), EngineError> {
        let changes = self.planner.plan(settings)?;
        self.ask(changes.map(|change| Request::Apply(Box::new(change)))).map(drop)
    }

    /// The counters as they are now.
    pub fn snapshot(&mut self) -> Result<Snapshot, EngineError> {
        self.read([None, None]).map(|(snapshot, _)| snapshot)
    }

    /// A snapshot, and what was picked since the last sample. The engines go on with `spare`.
    #[doc(hidden)]
    pub fn sample(&mut self, mut spare: [Picks; 2]) -> Result<(Snapshot, [Picks; 2]), EngineError> {
        spare.iter_mut().for_each(Picks::clear);
        let (snapshot, picks) = self.read(spare.map(|picks| Some(Box::new(picks))))?;
        Ok((snapshot, picks.map(|picks| *picks.unwrap_or_default())))
    }

    fn read(&mut self, spare: BothPicks) -> Result<(Snapshot, BothPicks), EngineError> {
        let empty = || LaneSnapshot { clouds: self.planner.reading(), ..LaneSnapshot::default() };
        let requests = spare.map(|picks| Request::Read(Box::new(empty()), picks));
        let [Request::Read(first, forth), Request::Read(second, back)] = self.ask(requests)? else {
            return Err(EngineError::Crashed);
        };
        let cloud_names = self.cloud_names().map(str::to_owned).collect();
        let mut lanes = [*first, *second];
        for (side, lane) in lanes.iter_mut().enumerate() {
            lane.audit = self.audit.amend(side, &mut lane.rx, &mut lane.tx);
        }
        Ok((Snapshot { lanes, cloud_names, cores: self.cores.clone() }, [forth, back]))
    }

    /// Has the counters include what `audit` finds, as [`Self::tend_audit`] runs it.
    pub fn set_audit(&mut self, audit: Audit) {
        self.audit = audit;
    }

    /// Holds the ports' counts against their interfaces', if that is due. Call it every few milliseconds.
    pub fn tend_audit(&mut self) -> Result<(), EngineError> {
        self.with_audit(|audit, engines| audit.tend(|| engines.handovers()))
    }

    fn with_audit<T>(&mut self, work: impl FnOnce(&mut Audit, &mut Self) -> T) -> T {
        let mut audit = std::mem::take(&mut self.audit);
        let result = work(&mut audit, self);
        self.audit = audit;
        result
    }

    fn handovers(&mut self) -> Result<[(Handover, Handover); 2], EngineError> {
        match self.ask([(); 2].map(|()| Request::Handovers(Default::default())))? {
            [Request::Handovers(first), Request::Handovers(second)] => Ok([first, second]),
            _ => Err(EngineError::Crashed),
        }
    }

    /// Adds a tap to each direction.
    pub fn add_tap(&mut self, taps: [Box<dyn Tap>; 2]) -> Result<TapId, EngineError> {
        if self.taps.len() == MAX_TAPS {
            return Err(EngineError::TooManyTaps);
        }
        self.taps_made += 1;
        let id = TapId(self.taps_made);
        self.taps.push(id);
        self.ask(taps.map(|tap| Request::Tap(id, Some(tap)))).map(|_| id)
    }

    /// Removes and drops a tap.
    pub fn remove_tap(&mut self, id: TapId) -> Result<(), EngineError> {
        self.taps.retain(|other| *other != id);
        self.ask([Request::Tap(id, None), Request::Tap(id, None)]).map(drop)
    }

    /// Takes the frames that wait at the ports, and no more. Those in flight still leave at their times.
    pub fn stop_receiving(&mut self) -> Result<(), EngineError> {
        if std::mem::replace(&mut self.has_stopped, true) {
            return Ok(());
        }
        let (handed, began) = (self.handovers()?.map(|(rx, _)| rx.frames), Instant::now());
        let is_behind = |((rx, _), handed): ((Handover, _), u64)| rx.passed() < handed;
        while began.elapsed() < BACKLOG_PATIENCE
            && self.handovers()?.into_iter().zip(handed).any(is_behind)
        {
            thread::sleep(Duration::from_millis(1));
        }
        self.ask(handed.map(Request::StopReceiving)).map(drop)
    }

    /// Whether nothing more will come in and nothing more can leave.
    pub fn is_spent(&self) -> bool {
        self.rings.iter().all(|rings| rings.is_spent())
    }

    /// Whether port A is a source that has ended, and all that it brought has left.
    pub fn is_played_out(&self) -> bool {
        self.rings[0].is_spent()
    }

    /// Touches memory that the engines will soon need, so that they need not wait for it. Call it every few
    /// milliseconds, from another core.
    pub fn warm_pool(&mut self) {
        self.warmers.iter_mut().for_each(Warmer::touch_ahead);
    }

    /// Reports a port that has failed, once, or an engine that has crashed.
    pub fn check(&self) -> Result<(), EngineError> {
        match self.rings.iter().find_map(|rings| rings.failure.pop()) {
            Some(error) => Err(error.into()),
            None if self.threads.iter().any(JoinHandle::is_finished) => Err(EngineError::Crashed),
            None => Ok(()),
        }
    }

    /// Stops receiving, drops what is still in flight, and returns the last counters.
    pub fn abandon(&mut self) -> Result<Snapshot, EngineError> {
        self.stop_receiving()?;
        self.ask([Request::Abandon, Request::Abandon])?;
        self.with_audit(|audit, engines| audit.conclude(|| engines.handovers()))?;
        self.snapshot()
    }

    /// Ends the threads and closes the ports. A recording is kept only if this is called.
    pub fn finish(mut self) -> Result<(), EngineError> {
        self.join()?.iter_mut().try_for_each(|worker| Ok(worker.transmitter.finish()?))
    }

    fn join(&mut self) -> Result<Vec<Worker>, EngineError> {
        self.halt.store(true, Ordering::Release);
        self.rings.iter().for_each(|rings| rings.waker.wake());
        let crews: Vec<_> = self.threads.drain(..).map(JoinHandle::join).collect();
        let crews: Result<Vec<_>, _> = crews.into_iter().collect();
        Ok(crews.map_err(|_| EngineError::Crashed)?.into_iter().flatten().collect())
    }
}

impl Drop for Engines {
    fn drop(&mut self) {
        _ = self.join();
    }
}
