//! A configuration as a scenario: the flows that it is given, and what they need of it.

use npemu_config::{Document, Edit, Error, Node, Result, Table};
use npemu_dataplane::Direction;
use npemu_dataplane::settings::{Conditions, Loss, LossModel, Slot, Trigger};

use super::Scenario;
use super::flows::{Group, rate};
use super::setup::Setup;

/// Adds all of the dumbbell but its cloud and its RTT.
pub(super) fn add_flows(document: &mut Document) -> Result<()> {
    document.check_is_configuration()?;
    let dumbbell = Scenario::dumbbell().document;
    let top = dumbbell.root();
    let flow = top.tables("flow", 1)?[0];
    let copy = |table: &Table, key| table.require(key, "").map(|node| format!("{key}={node}"));
    let mut edits = vec![copy(top, "version")?, copy(top, "duration")?, copy(top, "own_hooks")?];
    edits.push("ethernet=true".to_owned());

    // A flow may not have the name of a cloud.
    let clouds = document.root().list("cloud").iter().filter_map(Node::as_table);
    let taken: Vec<String> = clouds.filter_map(|cloud| cloud.get("name").ok()?).collect();
    let mut name: String = flow.require("name", "")?.read()?;
    while taken.contains(&name) {
        name.push('_');
    }
    edits.push(format!("flow=[{{name={name}}}]"));
    for key in flow.keys().filter(|key| !["name", "rtt"].contains(key)) {
        edits.push(format!("flow.0.{}", copy(flow, key)?));
    }
    edits.iter().try_for_each(|edit| document.set(&Edit::parse(edit)?))
}

/// Real hosts have limits and a direction of their own, which a configuration need not state.
pub(crate) fn check(root: &Table, setup: &mut Setup) -> Result<()> {
    let mut warnings = Vec::new();
    for (flow, group) in root.list("flow").iter().filter_map(Node::as_table).zip(&setup.groups) {
        warnings.extend(unlimited(flow, group, setup)?);
        if flow.node("direction").is_none() {
            warnings.extend(other_way(group, setup));
        }
    }
    setup.warnings.append(&mut warnings);
    Ok(())
}

/// Refuses flows that nothing holds back, and warns of those that no rate does.
fn unlimited(flow: &Table, group: &Group, setup: &Setup) -> Result<Option<String>> {
    let params = flow.node("params").and_then(Node::as_table);
    let has_window = params.is_some_and(|params| params.node("max_window").is_some());
    if has_window || group.size.is_some() || !group.settings.reacts() {
        return Ok(None);
    }
    let links = || group.path.iter().map(|&at| setup.clouds[at].link(group.direction));
    let fills = |slot: &Slot| slot.packets.is_some() || slot.bytes.is_some();
    let limits = |now: &Conditions| now.rate.is_some() || now.slot.as_ref().is_some_and(fills);
    if links().any(|link| link.all_conditions().all(limits)) {
        return Ok(None);
    }
    let way = match group.direction {
        Direction::AToB => "from A to B",
        Direction::BToA => "from B to A",
    };
    let key = if setup.clouds.len() == 1 {
        "--rate ".to_owned()
    } else {
        format!("--set {}.rate=", setup.clouds[group.path[0]].name)
    };
    let fix = format!("give the rate of the hosts' own link, like {key}100mbit");
    let steps = || links().flat_map(|link| link.all_conditions());
    if steps().any(limits) {
        Ok(Some(format!("for part of the schedule nothing limits the rate {way}; {fix}")))
    } else if steps().any(|now| now.loss.as_ref().is_some_and(recurs)) {
        Ok(Some(format!("only loss limits the rate {way}, and there is no utilisation; {fix}")))
    } else {
        let problem =
            format!("nothing limits the rate {way}, so the flows would speed up without end");
        Err(Error::new(problem, fix))
    }
}

/// Whether packets go on being lost.
fn recurs(loss: &Loss) -> bool {
    !matches!(loss.model, LossModel::Events { start: Trigger::List(_), .. })
}

/// People who name a profile mostly think of its downlink.
fn other_way(group: &Group, setup: &Setup) -> Option<String> {
    let slowest = |way| group.path.iter().filter_map(|&at| rate(&setup.clouds[at], way)).min();
    (slowest(Direction::AToB)? < slowest(Direction::BToA)?).then(|| {
        "the flows go from A to B, which is the slower way; choose with --set direction=a-to-b or, for \
         a download, --set direction=b-to-a"
            .to_owned()
    })
}
