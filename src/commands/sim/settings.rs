//! The flags of `sim` and `live` that make or change a scenario.

use std::path::Path;

use npemu_dataplane::Schemes;
use npemu_endhost::Protocols;
use npemu_lab::Scenario;

use crate::error::Result;

#[derive(clap::Args)]
#[group(skip)]
#[command(
    next_help_heading = "Settings (defaults are the dumbbell's; with a file, these change it)"
)]
pub(super) struct Settings {
    #[arg(long, value_name = "NAME", help = format!("One of {} [default: sack]", Schemes::default().protocol_names().join(", ")))]
    protocol: Option<String>,
    /// The bottleneck's rate [default: 10mbit]
    #[arg(long)]
    rate: Option<String>,
    /// The round trip without queueing [default: 40ms]
    #[arg(long, value_name = "TIME")]
    rtt: Option<String>,
    /// How many flows [default: 1]
    #[arg(long, value_name = "N")]
    flows: Option<String>,
    /// The bottleneck's queue: 225p, 1MB or 20ms [default: 100ms]
    #[arg(long, value_name = "SIZE")]
    queue: Option<String>,
    /// Random loss in each direction, like 0.1%
    #[arg(long, value_name = "PERCENT")]
    loss: Option<String>,
    /// The bottleneck's hooks [default: the protocol's own]
    #[arg(long, value_name = "SCHEME")]
    feedback: Option<String>,
    /// The simulated time [default: 100s]
    #[arg(long, value_name = "TIME")]
    duration: Option<String>,
    /// The start of the run that the figures leave out, like 25s or 5% [default: 0s]
    #[arg(long, value_name = "TIME")]
    warmup: Option<String>,
    /// The root of every random stream [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// Set any key, like queue.discipline=codel, params.ecn=true or memory=8GB
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl Settings {
    /// The scenario in `file`, or the dumbbell, with the flags applied and the `sweeps` added.
    pub(super) fn scenario(&self, file: Option<&Path>, sweeps: &[String]) -> Result<Scenario> {
        let mut scenario = file.map_or_else(|| Ok(Scenario::dumbbell()), Scenario::read)?;
        let Settings {
            protocol,
            rate,
            rtt,
            flows,
            queue,
            loss,
            feedback,
            duration,
            warmup,
            seed,
            set,
        } = self;
        let keys = [
            "protocol", "rate", "rtt", "flows", "queue", "loss", "feedback", "duration", "warmup",
            "seed",
        ];
        let values = [protocol, rate, rtt, flows, queue, loss, feedback, duration, warmup, seed];
        let flags = keys
            .iter()
            .zip(values)
            .filter_map(|(key, value)| Some(format!("{key}={}", value.as_ref()?)));
        for assignment in flags.chain(set.iter().cloned()) {
            scenario.set(&assignment)?;
        }
        sweeps.iter().try_for_each(|axis| scenario.sweep(axis))?;
        Ok(scenario)
    }
}
