//! The test bed of one run: `hosts == ports [clouds] ports == hosts`, with a veth pair at each `==`.

use std::collections::BTreeMap;
use std::io;

use npemu_dataplane::Direction;
use npemu_dataplane::units::Nanos;
use npemu_lab::live::{
    Fidelity, FlowStatus, Happening, Layout, RealFlow, Sent, Stack, Testbed, What,
};
use npemu_microengine::Histogram;
use npemu_nic_io::Endpoint;
use npemu_os::sandbox::{Reaper, Sandbox};

use super::cannot;
use super::kernel::Kernel;
use super::poller::{Poller, Token};
use super::program::Program;
use super::site::{self, LARGE_RING, SMALL_RING, while_doing};
use super::verdict::Findings;
use crate::error::Result;
use crate::testbed::network::Network;

const ETHERNET_MTU: u32 = 1500;

/// Whose packets a pair of endpoints takes in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pair {
    /// The hosts of npemu's own flows. All other pairs are ports.
    OwnHosts,
    Own,
    Kernel {
        group: usize,
    },
    Program {
        flow: u32,
    },
}

pub(super) struct Bed {
    /// Dropped before the programs, which it ends.
    _reaper: Option<Reaper>,
    programs: BTreeMap<u32, Program>,
    kernel: Kernel,
    /// Those of side A and side B.
    endpoints: BTreeMap<Pair, [Endpoint; 2]>,
    networks: Vec<(Pair, Network)>,
    poller: Poller,
    may_sleep: bool,
    layout: Layout,
    clouds_late: Histogram,
    hosts_late: Histogram,
    /// The time from each wait to the next packet, whether spent asleep or looking.
    idle: Nanos,
    idle_since: Option<Nanos>,
}

impl Bed {
    pub(super) fn new(sandbox: Sandbox, layout: Layout, may_sleep: bool) -> Result<Self> {
        let mut pairs = vec![Pair::Own];
        for (group, its) in layout.groups.iter().enumerate() {
            match its.stack {
                Some(Stack::Linux { .. }) => pairs.push(Pair::Kernel { group }),
                Some(Stack::Program { .. }) => {
                    pairs.extend(its.flows.clone().map(|flow| Pair::Program { flow }));
                }
                None => {}
            }
        }
        let networks = pairs.into_iter().map(|pair| Ok((pair, Network::new()?)));
        let networks = networks.collect::<Result<Vec<_>>>()?;
        let inhabited = networks.iter().filter(|(pair, _)| matches!(pair, Pair::Program { .. }));
        let inhabited: Vec<_> = inhabited.flat_map(|(_, hosts)| [&hosts.a, &hosts.b]).collect();
        let reaper = (!inhabited.is_empty()).then(|| Reaper::start(&inhabited)).transpose();
        let mut bed = Self {
            _reaper: reaper.map_err(cannot("start the process that clears up"))?,
            programs: BTreeMap::new(),
            kernel: Kernel::default(),
            endpoints: BTreeMap::new(),
            networks,
            poller: Poller::new().map_err(cannot("watch sockets"))?,
            may_sleep,
            layout,
            clouds_late: Histogram::default(),
            hosts_late: Histogram::default(),
            idle: Nanos::ZERO,
            idle_since: None,
        };
        (0..bed.networks.len()).try_for_each(|at| bed.furnish(sandbox, at))?;
        Ok(bed)
    }

    /// Connects the hosts of network number `at`, and starts what waits there for the run.
    fn furnish(&mut self, sandbox: Sandbox, at: usize) -> Result<()> {
        let (pair, network) = &self.networks[at];
        let mut groups = self.layout.groups.iter().enumerate();
        let group = groups.find(|(number, group)| match pair {
            Pair::Kernel { group } => group == number,
            Pair::Program { flow } => group.flows.contains(flow),
            Pair::Own | Pair::OwnHosts => false,
        });
        let longest = self.layout.groups.iter().map(|group| group.packet_size);
        let (mtu, ring) = match (pair, group) {
            (Pair::Program { .. }, Some((_, group))) => (group.packet_size, SMALL_RING),
            _ => (longest.fold(ETHERNET_MTU, u32::max), LARGE_RING),
        };
        self.endpoints.insert(*pair, site::open_ports(network, mtu, ring)?);
        match (*pair, group.and_then(|group| Some((group, group.1.stack.as_ref()?)))) {
            (_, Some((group, Stack::Linux { algorithm, ecn }))) => {
                self.kernel.add_group(group, (algorithm, *ecn), network, &self.poller)?;
            }
            (Pair::Program { flow }, Some(((_, group), Stack::Program { command, server }))) => {
                let name = format!("{}.{}", group.name, flow - group.flows.start);
                let scripts = (command.as_str(), server.as_deref());
                let program = Program::new(sandbox, network, (name, group.direction), scripts)?;
                self.programs.insert(flow, program);
            }
            _ => _ = self.endpoints.insert(Pair::OwnHosts, site::open_hosts(network, ring)?),
        }
        Ok(())
    }

    fn end_idling(&mut self) {
        if let Some(since) = self.idle_since.take() {
            self.idle += self.now() - since;
        }
    }

    /// Sends from the endpoint on the side that packets going `way` come from.
    fn send(
        &mut self,
        pair: Pair,
        way: Direction,
        header: site::Header,
        packet: &[u8],
    ) -> io::Result<()> {
        self.end_idling();
        let endpoints = self.endpoints.get_mut(&pair).expect("every flow has its endpoints");
        endpoints[way.index()].send(&header, packet).map_err(while_doing("send a packet"))
    }

    /// Serves the sockets and programs that are ready, until a flow ends.
    fn serve(&mut self) -> io::Result<Option<Happening>> {
        while let Some(token) = self.poller.next() {
            let ended = match token {
                Token::Listener(group) => {
                    self.kernel.accept(group as usize, &self.poller)?;
                    None
                }
                Token::Receiver(flow) => {
                    self.kernel.read(flow);
                    None
                }
                Token::Sender(flow) => self.kernel.write(flow).map(|status| (flow, status)),
                Token::Program(flow) => {
                    let done = self.programs.get_mut(&flow).map_or(Ok(false), Program::reap)?;
                    done.then(|| (flow, FlowStatus::default()))
                }
            };
            if let Some((flow, status)) = ended {
                return Ok(Some(Happening { flow, time: self.now(), what: What::Ended(status) }));
            }
        }
        Ok(None)
    }

    /// The packet that has waited longest, unless it is of no flow, like the reset after a connection's end.
    fn next_packet(&mut self, packet: &mut Vec<u8>) -> Option<Happening> {
        loop {
            let endpoints = self.endpoints.iter_mut().flat_map(|(pair, both)| {
                Direction::BOTH.into_iter().zip(both).map(move |(way, one)| (*pair, way, one))
            });
            let waiting =
                endpoints.filter_map(|(pair, way, one)| Some((one.arrival()?, pair, way, one)));
            let (arrival, pair, way, endpoint) = waiting.min_by_key(|(arrival, ..)| *arrival)?;
            let Some(header) = site::receive(endpoint, packet) else { continue };
            let flow = match pair {
                Pair::OwnHosts | Pair::Own => site::flow_of(&header),
                Pair::Kernel { group } => self.kernel.flow_of(group, way, packet),
                Pair::Program { flow } => self.programs.get_mut(&flow).map(|program| {
                    program.bytes[way.index()] += packet.len() as u64;
                    flow
                }),
            };
            let what = match pair {
                Pair::OwnHosts => What::Delivered(way.reverse()),
                _ => What::Entered(way),
            };
            if let Some(flow) = flow {
                return Some(Happening { flow, time: self.poller.since_start(arrival), what });
            }
        }
    }
}

impl Testbed for Bed {
    fn begin(&mut self) -> io::Result<()> {
        self.poller.start_clock();
        Ok(())
    }

    fn now(&self) -> Nanos {
        self.poller.now()
    }

    fn wait(&mut self, until: Nanos) -> io::Result<()> {
        if self.endpoints.values_mut().flatten().all(|one| one.arrival().is_none()) {
            self.idle_since = self.idle_since.or(Some(self.now()));
            if self.may_sleep {
                self.poller.sleep(until, self.endpoints.values().flatten())?;
            }
        }
        // npemu's own flows have nothing but endpoints.
        if self.networks.len() > 1 { self.poller.look() } else { Ok(()) }
    }

    fn transmit(&mut self, sent: Sent, packet: &[u8]) -> io::Result<()> {
        self.hosts_late.record(self.now() - sent.due);
        self.send(Pair::OwnHosts, sent.direction, site::header_for_flow(sent.flow), packet)
    }

    fn deliver(&mut self, sent: Sent, packet: &[u8]) -> io::Result<()> {
        let Sent { group, flow, direction, due, .. } = sent;
        self.clouds_late.record(self.now() - due);
        let for_kernel = site::header_for_kernel(direction, packet);
        let (pair, header) = match self.layout.groups[group].stack {
            None => (Pair::Own, site::header_for_flow(flow)),
            Some(Stack::Linux { .. }) => (Pair::Kernel { group }, for_kernel),
            Some(Stack::Program { .. }) => (Pair::Program { flow }, for_kernel),
        };
        self.send(pair, direction.reverse(), header, packet)
    }

    fn receive(&mut self, packet: &mut Vec<u8>) -> io::Result<Option<Happening>> {
        Ok(self.serve()?.or_else(|| self.next_packet(packet)).inspect(|_| self.end_idling()))
    }

    fn start(&mut self, flow: u32, request: RealFlow) -> io::Result<()> {
        match self.programs.get_mut(&flow) {
            Some(program) => {
                program.start(flow, &self.poller).map_err(while_doing("start a command"))
            }
            None => self.kernel.start(flow, request, &self.poller),
        }
    }

    fn stop(&mut self, flow: u32) {
        match self.programs.get_mut(&flow) {
            Some(program) => program.stop(),
            None => self.kernel.stop(flow),
        }
    }

    fn status(&mut self, flow: u32) -> Option<FlowStatus> {
        self.kernel.status(flow)
    }

    fn finish(&mut self) -> Fidelity {
        self.end_idling();
        let mut findings = Findings::new(1.0 - self.idle.0 as f64 / self.now().0.max(1) as f64);
        self.programs.values_mut().for_each(|program| program.finish(&mut findings));
        // What an endpoint could not send, its interface counts too.
        let others = self.networks.iter().filter(|(pair, _)| *pair != Pair::Own);
        let lost = self.endpoints.values_mut().flatten().map(Endpoint::lost).sum::<u64>()
            + others.map(|(_, network)| site::dropped_by_hosts(network)).sum::<u64>();
        findings.loss(lost, self.clouds_late.count().max(self.hosts_late.count()));
        findings.lateness("clouds", &self.clouds_late);
        findings.lateness("hosts", &self.hosts_late);
        self.kernel.finish(&mut findings);
        findings.verdict()
    }
}
