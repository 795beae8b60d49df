//! The simulator against ns-2 (Debian: `ns2`), and how its cost grows: `cargo bench --bench sim`.
//!
//! Both run as whole processes. `NS2_SCRIPT` names another script that takes the arguments of `sim.tcl`.

use std::process::{Command, ExitCode};
use std::time::Instant;

use npemu_dataplane::Schemes;
use npemu_lab::{Plan, Scenario};

/// Scheme, Mbit/s, RTT in ms, flows, queue in packets, seconds.
type Dumbbell = (&'static str, u32, u32, u32, u32, u32);

const DUMBBELLS: [Dumbbell; 9] = [
    ("sack", 10, 40, 2, 50, 100),
    ("sack", 45, 40, 10, 225, 100),
    ("sack", 100, 100, 20, 400, 100),
    ("sack-red", 10, 40, 5, 100, 100),
    ("sack-red", 45, 80, 10, 450, 100),
    ("sack-red", 100, 40, 50, 500, 60),
    ("xcp", 10, 40, 3, 100, 100),
    ("xcp", 45, 80, 10, 450, 100),
    ("xcp", 100, 40, 50, 500, 60),
];

/// The fastest of so many runs counts.
const RUNS: usize = 5;

/// Asks this program to simulate the dumbbell with the settings that follow.
const CHILD: &str = "--simulate";

struct Outcome {
    utilisation: f64,
    mean_queue: f64,
    /// Zero for ns-2.
    peak_kilobytes: f64,
    seconds: f64,
}

/// Prints `NAME VALUE` pairs, as the script does.
fn simulate(assignments: &[String]) {
    let mut scenario = Scenario::dumbbell();
    assignments.iter().for_each(|assignment| scenario.set(assignment).unwrap());
    let summary =
        Plan::new(scenario, &Schemes::default()).unwrap().simulate(0, &mut ()).unwrap().summary;
    println!("utilisation {}", summary.utilisation.unwrap());
    println!("mean_queue_packets {}", summary.mean_queue_packets);
    print!("{}", std::fs::read_to_string("/proc/self/status").unwrap_or_default());
}

/// One run, or `None` if the program is missing.
fn measure(command: &mut Command) -> Option<Outcome> {
    let start = Instant::now();
    let output = command.output().ok()?;
    let seconds = start.elapsed().as_secs_f64();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8_lossy(&output.stdout);
    let value =
        |name| text.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().ok();
    Some(Outcome {
        utilisation: value("utilisation")?,
        mean_queue: value("mean_queue_packets")?,
        peak_kilobytes: value("VmHWM:").unwrap_or(0.0),
        seconds,
    })
}

fn fastest(outcomes: impl IntoIterator<Item = Outcome>) -> Option<Outcome> {
    outcomes.into_iter().min_by(|a, b| a.seconds.total_cmp(&b.seconds))
}

fn npemu_once(settings: &str) -> Outcome {
    let mut command = Command::new(std::env::current_exe().unwrap());
    measure(command.arg(CHILD).args(settings.split_whitespace())).unwrap()
}

fn npemu(settings: &str) -> Outcome {
    fastest((0..RUNS).map(|_| npemu_once(settings))).unwrap()
}

fn settings((scheme, mbit, rtt, flows, queue, seconds): Dumbbell) -> String {
    // ns-2 averages over ten round trips, each taken as three link delays and at least 100 ms.
    let average = 10 * (3 * rtt / 2).max(100);
    let scheme = match scheme {
        "sack-red" => format!(
            "params.ecn=true queue={{discipline=adaptive-red,ecn=true,gentle_from=10%,time_constant={average}ms}}"
        ),
        protocol => format!("protocol={protocol}"),
    };
    format!(
        "{scheme} rate={mbit}mbit rtt={rtt}ms flows={flows} queue.limit={queue}p duration={seconds}s warmup=25%"
    )
}

/// Whether all dumbbells agree.
fn against_ns2() -> bool {
    let own = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/sim.tcl");
    let script = std::env::var("NS2_SCRIPT").unwrap_or_else(|_| own.to_owned());
    println!(
        "scheme    Mbit/s  RTT  flows  queue  utilisation   mean queue     seconds     faster"
    );
    println!("{:38}ns-2  npemu   ns-2  npemu   ns-2  npemu", "");
    let mut all_agree = true;
    for dumbbell @ (scheme, mbit, rtt, flows, queue, seconds) in DUMBBELLS {
        let numbers = [mbit, rtt, flows, queue, seconds].map(|number| number.to_string());
        // Taking turns shows both the same changes in a shared host's speed.
        let turns = (0..RUNS).map_while(|_| {
            let theirs = measure(Command::new("ns").args([&script, scheme]).args(&numbers))?;
            Some((theirs, npemu_once(&settings(dumbbell))))
        });
        let (theirs, ours): (Vec<_>, Vec<_>) = turns.unzip();
        let (Some(theirs), Some(ours)) = (fastest(theirs), fastest(ours)) else {
            println!("skipped: ns is not installed");
            break;
        };
        let agrees = (ours.utilisation - theirs.utilisation).abs() <= 0.03
            && (ours.mean_queue - theirs.mean_queue).abs() <= (0.25 * theirs.mean_queue).max(3.0);
        all_agree &= agrees;
        println!(
            "{scheme:9} {mbit:6} {rtt:4} {flows:6} {queue:6} {:6.3} {:6.3} {:6.1} {:6.1} {:6.2} {:6.3} {:6.1}x  {}",
            theirs.utilisation,
            ours.utilisation,
            theirs.mean_queue,
            ours.mean_queue,
            theirs.seconds,
            ours.seconds,
            theirs.seconds / ours.seconds,
            if agrees { "agrees" } else { "DIFFERS" },
        );
    }
    all_agree
}

fn growth() {
    println!("\nprotocol  flows  Mbit/s  duration  seconds  peak MB");
    for protocol in ["sack", "bmcc"] {
        for (flows, mbit, duration) in
            [(10, 20, 50), (10, 20, 500), (100, 20, 50), (100, 200, 50), (1000, 200, 50)]
        {
            let Outcome { seconds, peak_kilobytes, .. } = npemu(&format!(
                "protocol={protocol} flows={flows} rate={mbit}mbit duration={duration}s \
                 rtt={{from=40ms,to=120ms}} start={{from=0s,to=1s}}"
            ));
            let megabytes = peak_kilobytes / 1000.0;
            println!("{protocol:8} {flows:6} {mbit:7} {duration:8}s {seconds:8.3} {megabytes:8.1}");
        }
    }
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments.first().is_some_and(|first| first == CHILD) {
        simulate(&arguments[1..]);
        return ExitCode::SUCCESS;
    }
    let agrees = against_ns2();
    growth();
    if agrees { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
