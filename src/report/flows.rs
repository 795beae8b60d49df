//! The bytes that flows delivered.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::SocketAddr;

use npemu_dataplane::protocol;
use npemu_microengine::{FlowKey, Picks};

/// The most flows that a sample knows by name.
const KEPT: usize = 64;

/// One direction during one sample.
#[derive(Debug, Default)]
pub(super) struct Flows {
    /// Of all that was sent.
    pub(super) bytes: u64,
    /// The largest first.
    pub(super) largest: Vec<(FlowKey, u64)>,
    /// Whether there were more.
    pub(super) is_cut: bool,
}

impl Flows {
    /// Shares the `bytes` that were sent among the flows of the `picks`.
    pub(super) fn new(bytes: u64, picks: &Picks) -> Self {
        let picked: u64 = picks.sent().map(|(_, bytes)| bytes).sum();
        let named = picks.sent().filter_map(|(flow, bytes)| Some((flow?, bytes)));
        let mut flows = Self { bytes, ..Self::default() };
        flows.keep_largest(named);
        for (_, part) in &mut flows.largest {
            *part = (u128::from(*part) * u128::from(bytes) / u128::from(picked.max(1))) as u64;
        }
        flows
    }

    fn keep_largest(&mut self, parts: impl Iterator<Item = (FlowKey, u64)>) {
        let ranked = ranked(parts);
        self.is_cut |= ranked.len() > KEPT;
        self.largest = ranked[..ranked.len().min(KEPT)].to_vec();
    }

    pub(super) fn absorb(&mut self, next: Self) {
        (self.bytes, self.is_cut) = (self.bytes + next.bytes, self.is_cut || next.is_cut);
        let own = std::mem::take(&mut self.largest);
        self.keep_largest(own.into_iter().chain(next.largest));
    }

    /// `None` if it may have been among those that were cut.
    pub(super) fn bytes_of(&self, flow: &FlowKey) -> Option<u64> {
        let found = self.largest.iter().find(|(other, _)| other == flow);
        found.map(|(_, bytes)| *bytes).or((!self.is_cut).then_some(0))
    }
}

/// The sum of each key's `parts`, the largest first.
pub(super) fn ranked<K: Copy + Ord + std::hash::Hash>(
    parts: impl Iterator<Item = (K, u64)>,
) -> Vec<(K, u64)> {
    let mut sums = HashMap::new();
    parts.for_each(|(key, bytes)| *sums.entry(key).or_insert(0) += bytes);
    let mut ranked: Vec<_> = sums.into_iter().collect();
    ranked.sort_unstable_by_key(|&(key, bytes)| (Reverse(bytes), key));
    ranked
}

/// Like `tcp 10.0.0.1:40000 > 10.0.0.2:80`.
pub(super) fn name(flow: &FlowKey) -> String {
    let [source, destination] = [0, 1].map(|end| match flow.ports {
        Some(ports) => SocketAddr::new(flow.addresses[end], ports[end]).to_string(),
        None => flow.addresses[end].to_string(),
    });
    let protocol = match flow.protocol {
        protocol::TCP => "tcp".to_owned(),
        protocol::UDP => "udp".to_owned(),
        protocol::ICMP | protocol::ICMPV6 => "icmp".to_owned(),
        number => format!("protocol {number}"),
    };
    format!("{protocol} {source} > {destination}")
}
