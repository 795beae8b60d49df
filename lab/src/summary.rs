//! What one run measured after its warm-up. `None`, or `null` in JSON, stands for a figure that does not apply.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The figures that every run has, by their names in JSON.
pub(crate) const HEADLINES: [&str; 7] = [
    "utilisation",
    "mean_queue_packets",
    "peak_queue_packets",
    "loss",
    "jain",
    "min_max_fairness",
    "mean_fct_seconds",
];

/// The figures of one run. Shares are fractions of 1, and rates count IP headers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The link that the next six figures are of.
    pub bottleneck: String,
    /// The share of its capacity that it used.
    pub utilisation: Option<f64>,
    /// Its queue, averaged over time.
    pub mean_queue_packets: f64,
    /// Its longest queue.
    pub peak_queue_packets: u64,
    /// The share of its packets that it dropped.
    pub loss: f64,
    /// Jain's index over the flows without a size whose data crosses it.
    pub jain: Option<f64>,
    /// The least of their rates over the greatest.
    pub min_max_fairness: Option<f64>,
    /// The mean completion time of all flows with a size.
    pub mean_fct_seconds: Option<f64>,
    /// Both directions of each cloud.
    pub links: Vec<LinkSummary>,
    /// Each `[[flow]]` table.
    pub groups: Vec<GroupSummary>,
}

/// The figures of one direction of a cloud.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkSummary {
    /// The cloud's name, with `.b_to_a` for the way back.
    pub name: String,
    /// Its mean capacity.
    pub capacity_bits_per_second: Option<f64>,
    /// What it sent.
    pub throughput_bits_per_second: f64,
    /// Throughput over capacity.
    pub utilisation: Option<f64>,
    /// Its queue, averaged over time.
    pub mean_queue_packets: f64,
    /// Its longest queue.
    pub peak_queue_packets: u64,
    /// The time that a packet spent in its queue.
    pub mean_queueing_seconds: Option<f64>,
    /// `drops` over `packets`.
    pub loss: f64,
    /// Packets that reached it, and the copies that it made.
    pub packets: u64,
    /// Packets that it dropped, for any cause.
    pub drops: u64,
    /// Packets that it marked in place of a drop.
    pub marks: u64,
}

/// The figures of one `[[flow]]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupSummary {
    /// Its name.
    pub name: String,
    /// Its protocol.
    pub protocol: String,
    /// What reached its receivers, in all.
    pub throughput_bits_per_second: f64,
    /// Jain's index over `flows`.
    pub jain: Option<f64>,
    /// The least of their rates over the greatest.
    pub min_max_fairness: Option<f64>,
    /// Flows that started after the warm-up.
    pub started: u64,
    /// Those of them that finished.
    pub completed: u64,
    /// Their mean time from the SYN to the last ACK.
    pub mean_fct_seconds: Option<f64>,
    /// The median of that time, to three digits.
    pub median_fct_seconds: Option<f64>,
    /// Its 99th percentile, to three digits.
    pub p99_fct_seconds: Option<f64>,
    /// Each flow, unless they are Poisson arrivals.
    pub flows: Vec<FlowSummary>,
}

/// The figures of one flow. Its rates are over the time that it ran.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FlowSummary {
    /// Its round trip without queueing or sending.
    pub rtt_seconds: f64,
    /// What reached its receiver.
    pub throughput_bits_per_second: Option<f64>,
    /// The payload that arrived in order.
    pub goodput_bits_per_second: Option<f64>,
    /// The time from its SYN to its last ACK.
    pub fct_seconds: Option<f64>,
    /// Packets sent again.
    pub retransmits: u64,
    /// Retransmission timeouts.
    pub timeouts: u64,
    /// ACKs that its receiver sent.
    pub acks: u64,
    /// Those that carried feedback.
    pub echoes: u64,
    /// Those at which the feedback had changed.
    pub echo_changes: u64,
}

/// Jain's index, and the least rate over the greatest.
pub(crate) fn fairness<'a>(
    flows: impl IntoIterator<Item = &'a FlowSummary>,
) -> (Option<f64>, Option<f64>) {
    let rates: Vec<f64> =
        flows.into_iter().filter_map(|flow| flow.throughput_bits_per_second).collect();
    let greatest = rates.iter().copied().fold(0.0, f64::max);
    if greatest == 0.0 {
        return (None, None);
    }
    let (sum, squares) =
        (rates.iter().sum::<f64>(), rates.iter().map(|rate| rate * rate).sum::<f64>());
    let least = rates.iter().copied().fold(greatest, f64::min);
    (Some(sum * sum / (rates.len() as f64 * squares)), Some(least / greatest))
}

impl Summary {
    /// Every number by its name in formulas, with NaN for `None`.
    pub(crate) fn flatten(&self) -> BTreeMap<String, f64> {
        let mut numbers = BTreeMap::new();
        add_numbers("", &serde_json::to_value(self).unwrap_or_default(), &mut numbers);
        numbers
    }
}

fn add_numbers(prefix: &str, object: &Value, numbers: &mut BTreeMap<String, f64>) {
    for (key, value) in object.as_object().into_iter().flatten() {
        match value {
            Value::Number(_) | Value::Null => {
                numbers.insert(format!("{prefix}{key}"), value.as_f64().unwrap_or(f64::NAN));
            }
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    let name =
                        item["name"].as_str().map_or_else(|| index.to_string(), str::to_owned);
                    add_numbers(&format!("{prefix}{name}."), item, numbers);
                }
            }
            _ => {}
        }
    }
}
