//! The flags of `sim` and `live` that make or change a scenario.

use std::path::{Path, PathBuf};

use npemu_config::Node;
use npemu_dataplane::Schemes;
use npemu_endhost::Protocols;
use npemu_lab::Scenario;

use crate::clouds::profiles;
use crate::error::Result;
use crate::output::note;

const AS_IN_RUN: &str = "Clouds as in `run` (with any of these, rate and RTT have no default)";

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
    /// The step of the time series [default: about a thousandth of the duration]
    #[arg(long, value_name = "TIME")]
    sample: Option<String>,
    /// The root of every random stream [default: 1]
    #[arg(long, value_name = "N")]
    seed: Option<String>,
    /// Set any key, like queue.discipline=codel, params.ecn=true or memory=8GB
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Take the clouds, paths and seed from this configuration
    #[arg(short, long, value_name = "FILE", conflicts_with = "scenario", help_heading = AS_IN_RUN)]
    config: Option<PathBuf>,
    /// Start from a typical link; flows go up it, or down with --set direction=b-to-a
    #[arg(long, value_name = "NAME", value_parser = profiles(), ignore_case = true, help_heading = AS_IN_RUN)]
    profile: Option<String>,
    /// Start from netem's arguments, a tc script or what `tc qdisc show` prints, like "delay 20ms rate 10mbit"
    #[arg(long, value_name = "ARGS", conflicts_with = "profile", help_heading = AS_IN_RUN)]
    netem: Option<String>,
    /// Delay one way, in each direction, like 20ms
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, help_heading = AS_IN_RUN)]
    delay: Option<String>,
    /// Vary the delay uniformly within this much either way, keeping order
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, help_heading = AS_IN_RUN)]
    jitter: Option<String>,
}

impl Settings {
    /// The scenario in `file`, or else the configuration or the dumbbell, with the flags applied and the
    /// `sweeps` added.
    pub(super) fn scenario(&self, file: Option<&Path>, sweeps: &[String]) -> Result<Scenario> {
        let as_in_run = assignments([
            ("profile", &self.profile),
            ("netem", &self.netem),
            ("delay", &self.delay),
            ("jitter", &self.jitter),
        ]);
        let others = assignments([
            ("protocol", &self.protocol),
            ("rate", &self.rate),
            ("rtt", &self.rtt),
            ("flows", &self.flows),
            ("queue", &self.queue),
            ("loss", &self.loss),
            ("feedback", &self.feedback),
            ("duration", &self.duration),
            ("warmup", &self.warmup),
            ("sample", &self.sample),
            ("seed", &self.seed),
        ]);
        let all = [&as_in_run[..], &others, &self.set].concat();
        let is_configuration = self.config.is_some() || !as_in_run.is_empty();
        let mut scenario = match file {
            Some(file) => Scenario::read(file)?,
            None if is_configuration => Scenario::of_configuration(self.config.as_deref())?,
            None => Scenario::dumbbell(),
        };
        warn_of_own_rtt(&scenario, file.is_some(), &[&all[..], sweeps].concat());
        warn_of_replaced(&all, sweeps);
        if is_configuration {
            scenario.set_together(&all)?;
        } else {
            all.iter().try_for_each(|assignment| scenario.set(assignment))?;
        }
        sweeps.iter().try_for_each(|axis| scenario.sweep(axis))?;
        Ok(scenario)
    }
}

/// `KEY=VALUE` for each flag that was given.
fn assignments<const N: usize>(flags: [(&str, &Option<String>); N]) -> Vec<String> {
    flags.iter().filter_map(|(key, value)| Some(format!("{key}={}", value.as_ref()?))).collect()
}

/// The first of `keys` that is part of the dotted key of one of `assignments`.
fn first_of<'k>(keys: &[&'k str], assignments: &[String]) -> Option<&'k str> {
    let key = |assignment: &String| {
        let mut parts = assignment.split_once('=')?.0.split('.');
        parts.find_map(|part| keys.iter().copied().find(|key| *key == part.trim()))
    };
    assignments.iter().find_map(key)
}

/// A cloud's delay is part of a flow's `rtt`, so a new one does not show.
fn warn_of_own_rtt(scenario: &Scenario, is_file: bool, changes: &[String]) {
    let mut flows = scenario.document().root().list("flow").iter().filter_map(Node::as_table);
    if let Some(key) = first_of(&["profile", "netem", "delay"], changes)
        && first_of(&["rtt"], changes).is_none()
        && flows.any(|flow| flow.node("rtt").is_some())
    {
        let fix = if is_file { "remove it from the file".into() } else { format!("add --{key}") };
        note(format_args!(
            "warning: the flows keep their `rtt` whatever the cloud's delay; for the delay to be the \
             round trip, {fix}, or else give --rtt"
        ));
    }
}

/// A sweep is applied last, and a profile or netem's arguments replace all impairments.
fn warn_of_replaced(changes: &[String], sweeps: &[String]) {
    if let Some(swept) = first_of(&["profile", "netem"], sweeps)
        && let Some(key) = first_of(&["rate", "queue", "loss", "delay", "jitter"], changes)
    {
        note(format_args!(
            "warning: the sweep of `{swept}` replaces the cloud's `{key}`; to keep that, give it \
             afterwards as a sweep of one value, like --sweep {key}=VALUE"
        ));
    }
}
