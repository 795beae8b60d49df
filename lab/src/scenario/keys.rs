//! The keys at the top of a scenario, and which key a `KEY=VALUE` means.

use std::path::Path;

use npemu_config::{Document, Edit, Node, Result};

use super::flows;

/// The keys that say what one run simulates and measures.
pub(crate) const RUN_KEYS: &[&str] = &[
    "seed",
    "duration",
    "warmup",
    "sample",
    "bottleneck",
    "own_hooks",
    "ethernet",
    "cloud",
    "path",
    "flow",
    "measure",
];
/// The keys that change no run's result.
pub(crate) const OTHER_KEYS: &[&str] = &[
    "version", "title", "about", "memory", "pool", "quick", "sweep", "variant", "check", "figure",
];

/// What a `KEY=VALUE` is for.
enum Aim {
    /// A key of the scenario, named from the top.
    Scenario(Edit),
    /// What a configuration could have too.
    Configuration(Edit),
}

pub(crate) fn set(document: &mut Document, assignment: &str, directory: &Path) -> Result<()> {
    set_together(document, &[assignment], directory)
}

pub(super) fn set_together(
    document: &mut Document,
    assignments: &[impl AsRef<str>],
    directory: &Path,
) -> Result<()> {
    let (mut own, mut shared) = (Vec::new(), Vec::new());
    for assignment in assignments {
        match aim(document, assignment.as_ref(), directory)? {
            Aim::Scenario(edit) => own.push(edit),
            Aim::Configuration(edit) => shared.push(edit),
        }
    }
    if !shared.is_empty() {
        document.apply(&shared)?;
    }
    own.iter().try_for_each(|edit| document.set(edit))
}

fn aim(document: &Document, assignment: &str, directory: &Path) -> Result<Aim> {
    let edit = Edit::parse_in(assignment, directory)?;
    let key = edit.key();
    let first = key.split('.').next().unwrap_or_default();
    let value = assignment.split_once('=').map_or("", |(_, value)| value);
    let is_flow = |flow: &Node| {
        flow.as_table().is_some_and(
            |flow| matches!(flow.get::<String>("name"), Ok(Some(name)) if name == first),
        )
    };
    // A cloud or a flow can have one of these names.
    let may_be_a_name = ["path", "pool"].contains(&first) || key.starts_with("ethernet.");
    let key = match first {
        _ if !may_be_a_name && (RUN_KEYS.contains(&first) || OTHER_KEYS.contains(&first)) => {
            return Ok(Aim::Scenario(edit));
        }
        // As the flag --flows.
        "flows" => "flow.*.count".to_owned(),
        _ if flows::KEYS.contains(&first) => format!("flow.*.{key}"),
        _ if document.root().list("flow").iter().any(is_flow) => format!("flow.{key}"),
        _ => return Ok(Aim::Configuration(edit)),
    };
    Edit::parse_in(&format!("{key}={value}"), directory).map(Aim::Scenario)
}
