//! The test bed of `npemu live`: namespaces, sockets, the kernel's TCP and the user's programs.

mod bed;
mod capacity;
mod kernel;
mod poller;
mod program;
mod site;
mod verdict;

use npemu_dataplane::units::Nanos;
use npemu_lab::live::{Layout, Stack};
use npemu_lab::{Observer, Plan, Record, Series};
use npemu_os::sandbox::Sandbox;

use crate::error::{Failure, Result};
use crate::output::note;
use crate::session::IdleFlag;
use bed::Bed;

/// Each takes three namespaces and two rings.
const MAX_SITES: usize = 64;
const MAX_PACKET: u32 = 9000;

/// This machine, found fit for a plan.
pub(crate) struct Machine {
    sandbox: Sandbox,
    idle: IdleFlag,
}

impl Machine {
    /// Refuses a plan of which any run cannot be done here, and warns of one that is too large.
    /// No other thread may be running, now or when a run starts.
    pub(crate) fn prepare(plan: &Plan, idle: IdleFlag) -> Result<Self> {
        let sandbox = Sandbox::enter().map_err(Failure::running)?;
        let (mut checked, mut packet_rates) = (Vec::new(), Vec::new());
        for run in 0..plan.runs() {
            let layout = plan.layout(run)?;
            check_size(&layout)?;
            for group in &layout.groups {
                let Some(stack) = group.stack.clone().filter(|it| !checked.contains(it)) else {
                    continue;
                };
                match &stack {
                    Stack::Linux { algorithm, ecn } => kernel::check(&group.name, algorithm, *ecn),
                    Stack::Program { command, server } => server
                        .iter()
                        .chain([command])
                        .try_for_each(|it| program::check(&group.name, it)),
                }?;
                checked.push(stack);
            }
            packet_rates.push(layout.packet_rate);
        }
        if let Some(warning) = capacity::warning(&packet_rates)? {
            note(format_args!("warning: {warning}"));
        }
        Ok(Self { sandbox, idle })
    }

    /// Builds a test bed, does one run on it and clears it away.
    pub(crate) fn run(
        &self,
        plan: &Plan,
        run: usize,
        keep_series: bool,
        observer: &mut dyn Observer,
    ) -> Result<(Record, Series)> {
        let mut bed = Bed::new(self.sandbox, plan.layout(run)?, self.idle == IdleFlag::Sleep)?;
        Ok(plan.run_live(run, keep_series, &mut bed, observer)?)
    }
}

/// How long these runs take in all.
pub(crate) fn duration(runs: &[(&Plan, usize)]) -> Result<Nanos> {
    runs.iter().try_fold(Nanos::ZERO, |sum, (plan, run)| Ok(sum + plan.layout(*run)?.duration))
}

fn check_size(layout: &Layout) -> Result<()> {
    if let Some(group) = layout.groups.iter().find(|group| group.packet_size > MAX_PACKET) {
        return Err(Failure::usage(format_args!(
            "`{}` has packets of {} bytes\n  fix: use a packet_size of at most {MAX_PACKET} in a live run",
            group.name, group.packet_size
        )));
    }
    let sites = layout.groups.iter().map(|group| match group.stack {
        None => 0,
        Some(Stack::Linux { .. }) => 1,
        Some(Stack::Program { .. }) => group.flows.len(),
    });
    match sites.sum() {
        ..=MAX_SITES => Ok(()),
        sites => Err(Failure::usage(format_args!(
            "each program and each group of kernel flows has hosts of its own, and this makes {sites}\n  \
             fix: use at most {MAX_SITES}; one group can have any number of kernel flows"
        ))),
    }
}

fn cannot(action: &str) -> impl Fn(std::io::Error) -> Failure {
    move |cause| Failure::running(format_args!("cannot {action}: {cause}"))
}
