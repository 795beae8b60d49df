//! The subcommands, a file each.

mod attach;
mod check;
mod ctl;
mod demo;
mod doctor;
mod manual;
mod measure;
mod probe;
mod proxy;
mod recv;
mod replay;
mod reproduce;
mod run;
mod send;
mod shell;
mod sim;

use npemu_dataplane::Schemes;

use crate::error::Result;
pub(crate) use manual::name_page;
pub(crate) use send::offer_protocols;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Send traffic through a real microengine and show what it measures; needs no root
    Demo(demo::Args),
    /// Pass a capture file through the clouds in virtual time, exact to the nanosecond
    Replay(replay::Args),
    /// Run the emulator between two ports
    Run(Box<run::Args>),
    /// Impair an interface that is in use, here or in a namespace or container
    Attach(Box<attach::Args>),
    /// Change or watch a running emulator
    Ctl(ctl::Args),
    /// Run a command behind the emulator, in namespaces of its own; needs no root
    Shell(shell::Args),
    /// Forward local TCP and UDP ports to a service through the emulator; needs no root
    Proxy(Box<proxy::Args>),
    /// Check a configuration and say what it means, or print flags as TOML
    Check(check::Args),
    /// Check this machine and its ports, and print the commands that mend what is wrong
    Doctor(doctor::Args),
    /// Test what lies between two ports: loss, order, delay error and highest rate
    Measure(measure::Args),
    /// Send flows or a file to `npemu recv` with any of the congestion control protocols
    Send(send::Args),
    /// Receive the flows of `npemu send`
    Recv(recv::Args),
    /// List each hop's capacity, available bandwidth, queue and loss
    Probe(probe::Args),
    /// Simulate clouds and end hosts in virtual time: a scenario file, or a dumbbell given by flags
    Sim(Box<sim::Args>),
    /// Run what `sim` runs in real time, with the kernel's TCP and your own programs too; needs no root
    Live(Box<sim::live::Args>),
    /// Run the papers' experiments and compare the results with the published ones
    Reproduce(reproduce::Args),
    /// Write the man pages and shell completions, for packagers
    #[command(hide = true)]
    Manual(manual::Args),
}

impl Command {
    pub(crate) fn run(self, schemes: &Schemes) -> Result {
        match self {
            Self::Demo(args) => demo::run(&args),
            Self::Replay(args) => replay::run(&args, schemes),
            Self::Run(args) => run::run(&args, schemes),
            Self::Attach(args) => attach::run(&args, schemes),
            Self::Ctl(args) => ctl::run(args, schemes),
            Self::Check(args) => check::run(args, schemes),
            Self::Doctor(args) => doctor::run(&args),
            Self::Shell(args) => shell::run(&args, schemes),
            Self::Proxy(args) => proxy::run(&args, schemes),
            Self::Measure(args) => measure::run(&args),
            Self::Send(args) => send::run(&args, schemes),
            Self::Recv(args) => recv::run(&args),
            Self::Probe(args) => probe::run(&args),
            Self::Sim(args) => sim::run(&args, schemes, None),
            Self::Live(args) => sim::run(&args.sim, schemes, Some(&args.flags)),
            Self::Reproduce(args) => reproduce::run(&args, schemes),
            Self::Manual(args) => manual::run(&args, schemes),
        }
    }
}
