//! Schedules: each step names what changes, and the data plane gets whole conditions.

use std::borrow::Cow;
use std::sync::Arc;

use npemu_dataplane::settings::{Conditions, LinkSettings, Schedule, Step};
use npemu_dataplane::units::Nanos;

use super::conditions::condition;
use super::context::Context;
use super::given::Given;
use super::{advice, timeline};
use crate::error::{Origin, Result};
use crate::keys::{self, CONDITIONS, DIRECTIONS, FIXED, STEP};
use crate::limits::{ALL_LISTED, ALL_STEPS, OVERLAPS, STEPS};
use crate::merge::overlay;
use crate::tree::{Key, Node, Table, Value};

/// Gives `link` the conditions and the schedule that `keys` describe. Returns the keys whose amounts
/// are never in force, as steps replace them for good from the start.
pub(super) fn attach(
    link: &mut LinkSettings,
    keys: &Table,
    direction: &str,
    context: &mut Context<'_>,
) -> Result<Vec<String>> {
    let rows = timeline::read(keys, context)?;
    let written = match &rows {
        Some(rows) => rows.steps.iter().collect(),
        None => keys.tables("schedule", STEPS)?,
    };
    let awaited = awaited(keys, &written);
    for (key, node) in &keys.entries {
        condition(&mut link.conditions, &key.name, &or_off(&awaited, &key.name, node), context)?;
    }
    let period = Given::lenient(Cow::Borrowed(keys), FIXED.iter()).optional("repeat")?;
    context.steps += written.len();
    if context.steps > ALL_STEPS {
        let problem = format!("the links together have more than {ALL_STEPS} steps");
        return Err(keys.origin.error(problem, "use fewer or shorter schedules"));
    }

    let mut lasting = keys.clone();
    lasting.entries.retain(|(key, _)| CONDITIONS.has(&key.name));
    let now = link.conditions.clone();
    let mut builder = Builder {
        lasting,
        awaited,
        passing: Vec::new(),
        now,
        steps: Vec::new(),
        at_once: Vec::new(),
        context,
    };
    let mut previous = Nanos::ZERO;
    for step in written {
        previous = builder.add(step, direction, previous)?;
    }
    builder.end_passing(Nanos::NEVER)?;

    let mut replaced = builder.at_once;
    replaced.retain(|name| keys.node(name).is_some_and(|own| has_amount(name, own)));
    let mut steps = builder.steps;
    let at_once = steps.partition_point(|step| step.at == Nanos::ZERO);
    if let Some(step) = steps.drain(..at_once).next_back() {
        link.conditions = step.conditions;
    }
    let Some(last) = steps.last().map(|step| step.at) else { return Ok(replaced) };
    let schedule = Schedule::new(steps, period).ok_or_else(|| {
        let problem = format!("the schedule would repeat before its last change, at {last}");
        keys.error("repeat", problem, format!("use {last} or more"))
    })?;
    link.schedule = Some(Arc::new(schedule));
    Ok(replaced)
}

fn has_amount(name: &str, node: &Node) -> bool {
    match name {
        "queue" => node.as_table().is_none_or(|table| table.has("limit")),
        "hop" => false,
        _ => !node.is_off() && !lacks_amount(name, node),
    }
}

fn lacks_amount(name: &str, node: &Node) -> bool {
    let options =
        keys::setting(name).zip(node.as_table()).filter(|_| !matches!(name, "queue" | "hop"));
    options.is_some_and(|(setting, table)| !table.keys().any(|key| keys::is_amount(setting, key)))
}

/// The settings of which `keys` has only options, and to which one of `steps` gives the amount.
fn awaited(keys: &Table, steps: &[&Table]) -> Vec<String> {
    let gives = |name: &str, step: &Table| {
        let sides = DIRECTIONS.iter().filter_map(|side| step.node(side)?.as_table());
        sides
            .chain([step])
            .any(|link| link.node(name).is_some_and(|node| !lacks_amount(name, node)))
    };
    let bare = keys.entries.iter().filter(|(key, node)| lacks_amount(&key.name, node));
    bare.map(|(key, _)| key.name.clone())
        .filter(|name| steps.iter().any(|step| gives(name, step)))
        .collect()
}

/// `node`, or `off` while its setting waits for an amount.
fn or_off<'n>(awaited: &[String], name: &str, node: &'n Node) -> Cow<'n, Node> {
    if awaited.iter().any(|it| it == name) && lacks_amount(name, node) {
        Cow::Owned(Node::text("off", &node.origin))
    } else {
        Cow::Borrowed(node)
    }
}

/// The length of an outage that is no step; zero if it is off.
pub(crate) fn outage(node: &Node) -> Result<Nanos> {
    let mut step = Table::new(&node.origin);
    if !node.is_off() && !matches!(node.read(), Ok(Nanos::ZERO)) {
        step.put("outage", node.clone());
    }
    Ok(Given::new(&step, STEP)?.optional("outage")?.unwrap_or_default())
}

type Changes = Vec<(Key, Node)>;

/// One direction's steps so far.
struct Builder<'c, 'a> {
    /// The link's keys after every step that has no end.
    lasting: Table,
    awaited: Vec<String>,
    /// The steps with `for` that are in force, and their ends. They win over `lasting`.
    passing: Vec<(Nanos, Changes)>,
    now: Conditions,
    steps: Vec<Step>,
    /// The keys that steps with no end give a plain value at time zero. A table may leave a part as it was.
    at_once: Vec<String>,
    context: &'c mut Context<'a>,
}

impl Builder<'_, '_> {
    /// Takes in a step as written, and gives its time.
    fn add(&mut self, step: &Table, direction: &str, previous: Nanos) -> Result<Nanos> {
        let changes = changes(step, direction)?;
        let step = &Given::lenient(Cow::Borrowed(step), STEP.iter());
        step.require("at", "\"10s\"")?;
        let at: Nanos = step.take("at")?;
        if at < previous {
            let problem = format!("{at} is earlier than the step before it, at {previous}");
            return Err(step.error("at", problem, "list the steps in order of time"));
        }
        let length = step.one_of(&["for", "outage"])?;
        let length = length.map(|(key, _)| step.take::<Nanos>(key)).transpose()?;
        // A step for the other direction is passed over. One with no keys at all is a start for a ramp.
        if changes.is_empty() && DIRECTIONS.iter().any(|side| step.has(side)) {
            return Ok(at);
        }
        for (key, _) in &changes {
            self.context.stepped_here.entry(key.name.clone()).or_insert(at);
        }
        if at == Nanos::ZERO && length.is_none() {
            let plain = changes.iter().filter(|(_, node)| node.as_table().is_none());
            self.at_once.extend(plain.map(|(key, _)| key.name.clone()));
        }
        self.end_passing(at)?;
        let ramp = ramp(step, at - self.steps.last().map_or(Nanos::ZERO, |step| step.at))?;
        match length {
            Some(_) if self.passing.len() == OVERLAPS => {
                let problem = format!("more than {OVERLAPS} steps with `for` overlap here");
                return Err(step.origin.error(problem, "shorten them"));
            }
            Some(length) => self.passing.push((at + length, changes.clone())),
            None => changes.iter().for_each(|(key, node)| overlay(&mut self.lasting, key, node)),
        }
        let had_rate = self.now.rate.is_some();
        self.push(at, ramp, &changes, &step.origin)?;
        if ramp > Nanos::ZERO && had_rate != self.now.rate.is_some() {
            let fix = "give the link a rate both before and after it";
            return Err(step.error("ramp", "a ramp cannot start or end at an unlimited rate", fix));
        }
        Ok(at)
    }

    /// Undoes the passing steps that end by `time`.
    fn end_passing(&mut self, time: Nanos) -> Result<()> {
        while let Some(first) = (0..self.passing.len()).min_by_key(|&at| self.passing[at].0)
            && self.passing[first].0 <= time
        {
            let (end, changes) = self.passing.remove(first);
            let origin = changes.first().map(|(key, _)| key.origin.clone()).unwrap_or_default();
            self.push(end, Nanos::ZERO, &changes, &origin)?;
        }
        Ok(())
    }

    /// Adds a step in which the keys of `changes` have the values now in force.
    fn push(&mut self, at: Nanos, ramp: Nanos, changes: &Changes, origin: &Origin) -> Result<()> {
        for (key, _) in changes {
            let mut value = Table::new(origin);
            let off = || Node::text("off", origin);
            value.insert(key.clone(), self.lasting.node(&key.name).cloned().unwrap_or_else(off));
            let passing = self.passing.iter().flat_map(|(_, changes)| changes);
            for (key, node) in passing.filter(|(other, _)| other.name == key.name) {
                overlay(&mut value, key, node);
            }
            let node = &value.entries[0].1;
            self.context.listed += listed(node);
            if self.context.listed > ALL_LISTED {
                let problem =
                    format!("the steps copy more than {ALL_LISTED} rules and packet numbers");
                return Err(
                    origin.error(problem, "use fewer steps, with `repeat`, or shorter lists")
                );
            }
            condition(
                &mut self.now,
                &key.name,
                &or_off(&self.awaited, &key.name, node),
                self.context,
            )?;
        }
        advice::refuse_log_normal_without_delay(&self.now, origin)?;
        let mut step = Step::new(at, self.now.clone());
        step.ramp = ramp;
        self.steps.push(step);
        Ok(())
    }
}

/// The items of all lists in `node`.
fn listed(node: &Node) -> usize {
    match &node.value {
        Value::List(items) => items.len() + items.iter().map(listed).sum::<usize>(),
        Value::Table(table) => table.entries.iter().map(|(_, node)| listed(node)).sum(),
        _ => 0,
    }
}

/// What `step` sets in this direction.
fn changes(step: &Table, direction: &str) -> Result<Changes> {
    let own = step.node(direction).map(Node::table).transpose()?;
    let mut changes = Changes::new();
    for (table, known) in [(Some(step), STEP), (own, CONDITIONS)] {
        let Some(table) = table else { continue };
        let queue = table.node("queue").and_then(Node::as_table);
        let fixed = table.keys().find(|key| FIXED.has(key)).map(|key| (table, key));
        let discipline =
            queue.and_then(|queue| Some((queue, queue.keys().find(|key| *key != "limit")?)));
        if let Some((table, key)) = fixed.or(discipline) {
            let fix = "set it on the cloud, above the cloud's first [[cloud.schedule]] line";
            return Err(table.error(key, format!("a step cannot set `{key}`"), fix));
        }
        Given::new(table, known)?;
        let conditions = table.entries.iter().filter(|(key, _)| CONDITIONS.has(&key.name));
        changes.extend(conditions.cloned());
    }
    if let Some(outage) = step.node("outage") {
        changes
            .push((Key::new("down", &outage.origin), Node::new(Value::Flag(true), &outage.origin)));
    }
    Ok(changes)
}

/// `room` is the time since the link last changed.
fn ramp(step: &Table, room: Nanos) -> Result<Nanos> {
    let Some(node) = step.node("ramp").filter(|node| !node.is_off()) else {
        return Ok(Nanos::ZERO);
    };
    if matches!(node.value, Value::Flag(true)) {
        return Ok(room);
    }
    let ramp = node.read()?;
    if ramp > room {
        let problem =
            format!("a ramp ends at `at`, so one of {ramp} would start before the last change");
        return Err(node.error(problem, format!("use {room} or less, or a later `at`")));
    }
    Ok(ramp)
}
