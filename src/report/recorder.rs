//! Samples running engines, on a thread of its own.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};

use npemu_control::stats::{Stats, Traffic};
use npemu_control::{Controller, Sample};
use npemu_dataplane::Direction;
use npemu_dataplane::units::Nanos;
use npemu_microengine::{EngineOptions, Picks};

use super::recording::{Faults, Lane, Recording};
use crate::error::{Failure, Result};

pub(crate) struct Recorder {
    /// Dropping it has the thread take its last sample.
    stop: Sender<()>,
    thread: JoinHandle<Recording>,
}

impl Recording {
    /// Has engines that start with these `options` pick packets for it.
    pub(crate) fn prepare(&self, options: &mut EngineOptions) {
        options.sample = Some(self.sample);
    }
}

impl Recorder {
    /// The engines were started with `options`, which `recording` has [prepared](Recording::prepare).
    pub(crate) fn start(
        controller: Controller,
        options: &EngineOptions,
        mut recording: Recording,
    ) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let mut spare = [options.picks(), options.picks()];
        let record = move || {
            let (step, mut before) = (recording.sample, <[Traffic; 2]>::default());
            loop {
                let rest = step - Nanos(controller.elapsed().0 % step.0);
                let is_last = stopped.recv_timeout(rest.into()) != Err(RecvTimeoutError::Timeout);
                // If the engines have crashed, the run says so, and what was recorded until then is kept.
                let Ok(sample) = controller.sample(spare) else { return recording };
                (spare, before) = add(&mut recording, sample, &before);
                if is_last {
                    return recording;
                }
            }
        };
        let thread = thread::Builder::new().name("recorder".into()).spawn(record);
        let thread = thread.map_err(|error| {
            Failure::running(format_args!("cannot start the recording: {error}"))
        })?;
        Ok(Self { stop, thread })
    }

    /// Call it while the engines still run.
    pub(crate) fn finish(self) -> Result<Recording> {
        drop(self.stop);
        self.thread
            .join()
            .map_err(|_| Failure::running("the recording crashed; this is a bug in npemu"))
    }
}

/// Returns the picks for another use, and the totals for the next call.
fn add(
    recording: &mut Recording,
    sample: Sample,
    before: &[Traffic; 2],
) -> ([Picks; 2], [Traffic; 2]) {
    let Sample { snapshot, picks, changes } = sample;
    let Stats { a_to_b, b_to_a, .. } = Stats::new(&snapshot, ["", ""]);
    let totals = [a_to_b, b_to_a];
    let lanes = Direction::BOTH.map(|direction| {
        let at = direction.index();
        let (lane, now, then) = (&snapshot.lanes[at], &totals[at], &before[at]);
        let faults = Faults {
            late: now.lateness.since(&then.lateness).worst,
            stall: now.stalls.since(&then.stalls).worst,
            lost: now.unasked_loss().map(|(_, count)| count).sum(),
        };
        Lane {
            direction,
            // The links' clock is a little behind the worker's.
            now: lane.clouds.links.first().map_or(lane.time, |link| link.now),
            reading: &lane.clouds,
            picks: &picks[at],
            sent_bytes: lane.counters.transmitted.bytes,
            faults: Some(faults),
        }
    });
    recording.add(&snapshot.cloud_names, &lanes);
    changes.into_iter().for_each(|(time, what)| recording.add_change(time, what));
    (picks, totals)
}
