//! What reading the statistics costs a saturated engine.
//!
//! Windows with and without polling take turns on one engine, so that the machine's moods hit both alike. At ten
//! polls a second the cost is below the noise, so it is also measured at a far higher rate and scaled down.

#![allow(missing_docs)]

mod support;

use std::hint::black_box;
use std::thread::sleep;
use std::time::{Duration, Instant};

use npemu_control::stats::Stats;
use npemu_dataplane::settings::{Cloud, Path};
use support::{Saturated, full_link, one_cloud, udp_frame};

const WINDOW: Duration = Duration::from_millis(100);
const ROUNDS: usize = 41;

/// Packets a second, and the polls that were made, in one window with a pause of `gap` after each poll.
fn window(run: &mut Saturated, gap: Option<Duration>) -> (f64, f64) {
    let (began, before, mut polls) = (Instant::now(), run.delivered(), 0.0);
    while began.elapsed() < WINDOW {
        if gap.is_some() {
            black_box(Stats::new(&run.engines.snapshot().unwrap(), ["a", "b"]));
            polls += 1.0;
        }
        sleep(gap.unwrap_or(WINDOW));
    }
    let seconds = began.elapsed().as_secs_f64();
    ((run.delivered() - before) as f64 / seconds, polls / seconds)
}

fn quartiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

fn main() {
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    // Stepping aside narrows a thread's cores, and an engine that it started later would share its core.
    for clouds in [1, 1000] {
        std::thread::spawn(move || measure(clouds)).join().unwrap();
    }
}

fn measure(clouds: usize) {
    let mut settings = one_cloud(full_link(64));
    settings
        .clouds
        .extend((1..clouds).map(|number| Cloud::new(&number.to_string(), full_link(64))));
    settings.paths = vec![Path::new(None, vec![0])];
    let mut run = Saturated::new(&settings, &udp_frame(64));
    run.engines.step_aside();
    for gap in [WINDOW, Duration::from_micros(100)] {
        let rounds = (0..ROUNDS).map(|_| (window(&mut run, None).0, window(&mut run, Some(gap))));
        let (plain, (cost, polls)): (Vec<_>, (Vec<_>, Vec<_>)) = rounds
            .map(|(plain, (polled, polls))| (plain, (100.0 * (1.0 - polled / plain), polls)))
            .unzip();
        let ([low, cost, high], polls) = (quartiles(cost), quartiles(polls)[1]);
        println!(
            "=> {clouds} clouds at {:.1} Mpps: {polls:.0} polls a second cost {cost:.2} % \
                 (quartiles {low:.2} to {high:.2}), which is {:.3} % for ten",
            quartiles(plain)[1] / 1e6,
            cost * 10.0 / polls
        );
    }
}
