//! Clouds, their two links, and the keys of a link.

use std::collections::HashSet;

use npemu_dataplane::Feedback;
use npemu_dataplane::settings::{Cloud, LinkSettings};

use super::context::{Context, Stepped};
use super::given::Given;
use super::{advice, rate, schedule, timeline};
use crate::edit::spelled_out_hooks;
use crate::error::Result;
use crate::keys::{CLOUD, DIRECTIONS, LINK};
use crate::limits::{CLOUDS, HOOKS, NAME};
use crate::merge::overlay;
use crate::tree::{Node, Table};

/// Catches a file that lacks its `[[cloud]]` line.
pub(crate) fn refuse_cloud_keys(root: &Table) -> Result<()> {
    match root.entries.iter().find(|(key, _)| CLOUD.has(&key.name)) {
        None => Ok(()),
        Some((key, _)) => Err(key.origin.error(
            format!("`{}` is a key of a cloud, but is not in one", key.name),
            "put it under a [[cloud]] line; a cloud's own lists start like [[cloud.rewrite]]",
        )),
    }
}

pub(crate) fn clouds(root: &Table, context: &mut Context<'_>) -> Result<Vec<Cloud>> {
    let mut names = HashSet::new();
    let decode = |table: &Table| {
        if let Some(key) = ["seed", "version", "pool"].into_iter().find(|key| table.has(key)) {
            let problem = format!("`{key}` is not a key of a cloud");
            return Err(table.error(
                key,
                problem,
                "put it at the top of the file, before any table",
            ));
        }
        if table.has("outage") {
            let fix = "give it a step, like schedule = [{ at = \"10s\", outage = \"5s\" }], or use `npemu ctl set`";
            return Err(table.error("outage", "an outage needs a time to start at", fix));
        }
        Given::new(table, CLOUD)?;
        let name = name(table.require("name", "\"wan\"")?)?;
        if !names.insert(name.clone()) {
            let problem = format!("there is a cloud called `{name}` already");
            return Err(table.error("name", problem, "give each cloud its own name"));
        }
        let cloud = cloud(&name, table, context)?;
        context.footprint.add_cloud(&cloud);
        let fix = "use fewer clouds, fewer `flows` in fq-codel, or shorter traces";
        context.check_memory(&table.origin, fix).map(|()| cloud)
    };
    root.tables("cloud", CLOUDS)?.into_iter().map(decode).collect()
}

/// Names go into metrics, CSV files and terminals as they are.
fn name(node: &Node) -> Result<String> {
    let name: String = node.read()?;
    let plain = name.starts_with(char::is_alphanumeric)
        && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
        && name.chars().count() <= NAME;
    let fix = format!(
        "use up to {NAME} letters, digits, `-`, `_` and `.`, starting with a letter or digit"
    );
    if plain { Ok(name) } else { Err(node.error("this name is not plain text", fix)) }
}

fn cloud(name: &str, table: &Table, context: &mut Context<'_>) -> Result<Cloud> {
    let keys = [link_keys(table, DIRECTIONS[0])?, link_keys(table, DIRECTIONS[1])?];
    timeline::require_file(&keys)?;
    let (forth, replaced_forth) = link(name, &keys[0], DIRECTIONS[0], context)?;
    let (back, replaced_back) = link(name, &keys[1], DIRECTIONS[1], context)?;
    let (mut links, replaced) = ([forth, back], [replaced_forth, replaced_back]);
    let is_own = |side: usize, key: &str| {
        table.node(DIRECTIONS[side]).and_then(Node::as_table).is_some_and(|own| own.has(key))
    };
    let shaped = [0, 1].map(|side| links[side].all_conditions().any(|now| now.rate.is_some()));
    for (side, link) in links.iter_mut().enumerate() {
        // What is set for both directions and needs a rate goes to the one that has a rate.
        let spare = |key| !shaped[side] && shaped[1 - side] && !is_own(side, key);
        if spare("feedback") {
            link.feedback.retain(|hook| !hook.needs_rate());
        }
        if spare("queue") {
            (link.aqm, link.conditions.queue) = Default::default();
        }
        advice::check(name, link, &keys[side], context)?;
        for key in &replaced[side] {
            // What is set for both directions may still hold in the other.
            if is_own(side, key) || is_own(1 - side, key) || replaced[1 - side].contains(key) {
                advice::warn_of_replaced(name, key, &keys[side], context);
            }
        }
    }
    let [a_to_b, b_to_a] = links;
    // Equal links share one schedule.
    let mut cloud = Cloud::new(name, a_to_b);
    if cloud.b_to_a != b_to_a {
        cloud.b_to_a = b_to_a;
    }
    Ok(cloud)
}

/// The cloud's keys with those of one direction laid over them.
fn link_keys(cloud: &Table, direction: &str) -> Result<Table> {
    let mut link = cloud.clone();
    if let Some(own) = cloud.node(direction).map(Node::table).transpose()? {
        Given::new(own, LINK)?;
        own.entries.iter().for_each(|(key, node)| overlay(&mut link, key, node));
    }
    Ok(link)
}

/// The link, and the keys that its steps replace from the start.
fn link(
    cloud: &str,
    keys: &Table,
    direction: &'static str,
    context: &mut Context<'_>,
) -> Result<(LinkSettings, Vec<String>)> {
    let mut link = LinkSettings::default();
    let replaced = schedule::attach(&mut link, keys, direction, context)?;
    link.aqm = keys
        .node("queue")
        .map(|node| rate::discipline(node, context.schemes))
        .transpose()?
        .flatten();
    if let Some(node) = keys.node("feedback") {
        link.feedback = feedback(node, context)?;
    }
    for (key, from) in std::mem::take(&mut context.stepped_here) {
        let own = keys.node(&key).map(Node::to_string);
        context.stepped.push(Stepped { cloud: cloud.into(), direction, key, own, from });
    }
    Ok((link, replaced))
}

fn feedback(node: &Node, context: &Context<'_>) -> Result<Vec<Feedback>> {
    let mut hooks: Vec<Feedback> = Vec::new();
    for item in spelled_out_hooks(node) {
        let table = item.table()?;
        let scheme = table.require("scheme", "\"bmcc\"")?;
        let names: Vec<_> = context.schemes.names().map(|name| (name, name)).collect();
        let name = scheme.choice(&names)?;
        if hooks.iter().any(|hook| hook.name() == name) {
            return Err(scheme.error(format!("`{name}` is listed twice"), "list it once"));
        }
        if hooks.len() == HOOKS {
            let problem = format!("there are more than {HOOKS} hooks");
            return Err(scheme.error(problem, "spread them over several clouds"));
        }
        let hook = context.schemes.configure(name, table.params(&["scheme"])?);
        hooks.push(hook.map_err(|error| table.blame(error))?);
    }
    Ok(hooks)
}
