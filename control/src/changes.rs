//! Says what a change of settings did, for the record of a run.

use std::collections::BTreeMap;

use npemu_config::{Config, Outage};
use toml::Value;

/// The most characters that stand for one change.
const LONGEST: usize = 200;

/// The keys that differ, as `ctl set` takes them, and the `outages` that begin. Empty if nothing changed.
pub(crate) fn describe(old: &Config, new: &Config, outages: &[Outage]) -> String {
    let (before, after) = (keys(old), keys(new));
    // `queue = "1s"` is short for `queue.limit = "1s"`, and is spelled out when the queue gets another key.
    let was_short = |key: &str, value| {
        key.rsplit_once('.').and_then(|(outer, _)| before.get(outer)) == Some(value)
    };
    let is_within = |inner: &str, outer: &str| {
        inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with('.'))
    };
    let set = after
        .iter()
        .filter(|(key, value)| before.get(*key) != Some(value) && !was_short(key, *value));
    let gone = before.keys().filter(|key| {
        !after.contains_key(*key)
            && !after.keys().any(|other| is_within(other, key) || is_within(key, other))
    });
    let mut parts: Vec<_> = set.map(|(key, value)| format!("{key}={value}")).collect();
    parts.extend(gone.map(|key| format!("no {key}")).take(LONGEST));
    for both in outages.chunk_by(|a, b| a.cloud == b.cloud && a.length == b.length) {
        let Outage { cloud, direction, length, .. } = &both[0];
        let side = if both.len() == 1 { format!(".{}", direction.name()) } else { String::new() };
        parts.push(format!("{cloud}{side}.outage={length}"));
    }
    if parts.is_empty() && old.settings() != new.settings() {
        return "a file that the settings name".to_owned();
    }
    let mut text = parts.join(" ");
    if let Some((at, _)) = text.char_indices().nth(LONGEST) {
        text.replace_range(at.., "…");
    }
    text
}

fn keys(config: &Config) -> BTreeMap<String, String> {
    let (mut root, mut keys) =
        (config.to_toml().parse().unwrap_or_else(|_| toml::Table::new()), BTreeMap::new());
    let clouds = root.remove("cloud");
    let tables = clouds
        .iter()
        .flat_map(|all| all.as_array().map_or(std::slice::from_ref(all), Vec::as_slice));
    for (cloud, table) in config.settings().clouds.iter().zip(tables) {
        add(&cloud.name, table, &mut keys);
    }
    root.iter().for_each(|(key, value)| add(key, value, &mut keys));
    keys
}

fn add(key: &str, value: &Value, keys: &mut BTreeMap<String, String>) {
    match value {
        Value::Table(table) => {
            table.iter().for_each(|(inner, value)| add(&format!("{key}.{inner}"), value, keys))
        }
        Value::String(word) if !word.contains(' ') => _ = keys.insert(key.to_owned(), word.clone()),
        other => _ = keys.insert(key.to_owned(), other.to_string()),
    }
}
