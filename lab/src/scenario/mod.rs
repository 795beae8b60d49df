//! The scenario language: a document of clouds, flows, sweeps, checks and figures.

pub(crate) mod check;
pub(crate) mod figure;
pub(crate) mod flows;
pub(crate) mod setup;
pub(crate) mod spread;
pub(crate) mod sweep;

use std::path::{Path, PathBuf};

use npemu_config::{Document, Edit, Node};

use crate::error::Result;
use sweep::Axis;

/// The keys that say what one run simulates and measures.
pub(crate) const RUN_KEYS: &[&str] = &[
    "seed",
    "duration",
    "warmup",
    "sample",
    "bottleneck",
    "own_hooks",
    "cloud",
    "flow",
    "measure",
];
/// The keys that change no run's result.
pub(crate) const OTHER_KEYS: &[&str] =
    &["version", "title", "about", "memory", "quick", "sweep", "check", "figure"];

/// The flag form, before its flags.
const DUMBBELL: &str = r#"version = 1
duration = "100s"
own_hooks = true

[[cloud]]
name = "wan"
rate = "10mbit"

[[flow]]
name = "long"
protocol = "sack"
count = 1
rtt = "40ms"
start = { from = "0s", step = "100ms" }
"#;

/// A scenario as written, open to changes. [`Plan::new`](crate::Plan::new) checks it.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub(crate) name: String,
    pub(crate) document: Document,
    /// What file names in the values of a sweep start from.
    pub(crate) directory: PathBuf,
    pub(crate) added_axes: Vec<Axis>,
    pub(crate) quick: bool,
}

impl Scenario {
    /// Reads a scenario file.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self::new(path, Document::read(path)?))
    }

    /// Reads `text` as if it were the file at `path`, which is not opened.
    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        Ok(Self::new(path, Document::parse(path, text)?))
    }

    /// Long flows that start 0.1 s apart and share one cloud, which runs their protocol's hook.
    pub fn dumbbell() -> Self {
        Self::parse("dumbbell".as_ref(), DUMBBELL).expect("the dumbbell is valid TOML")
    }

    fn new(path: &Path, document: Document) -> Self {
        let absolute = std::path::absolute(path).unwrap_or_default();
        Self {
            name: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            document,
            directory: absolute.parent().map(Path::to_owned).unwrap_or_default(),
            added_axes: Vec::new(),
            quick: false,
        }
    }

    /// Applies `KEY=VALUE`. The key is named from the top, or is a key of all flows or of the only cloud.
    pub fn set(&mut self, assignment: &str) -> Result<()> {
        Ok(set(&mut self.document, assignment, &working_directory())?)
    }

    /// Adds an axis from `KEY=VALUE,VALUE,...` or `KEY=FIRST..LAST`.
    pub fn sweep(&mut self, assignment: &str) -> Result<()> {
        self.added_axes.push(Axis::parse(assignment, working_directory())?);
        Ok(())
    }

    /// Reduces the scenario as its `quick` keys say.
    pub fn make_quick(&mut self) {
        self.quick = true;
    }

    /// TOML that reads back as the same scenario. Comments are not kept.
    pub fn to_toml(&self) -> String {
        let axes = self.added_axes.iter().map(Axis::to_toml);
        axes.fold(self.document.to_toml(), |text, axis| text + "\n" + &axis)
    }
}

fn working_directory() -> PathBuf {
    std::env::current_dir().unwrap_or_default()
}

pub(crate) fn set(
    document: &mut Document,
    assignment: &str,
    directory: &Path,
) -> npemu_config::Result<()> {
    let edit = Edit::parse_in(assignment, directory)?;
    let key = edit.key();
    let first = key.split('.').next().unwrap_or_default();
    let value = assignment.split_once('=').map_or("", |(_, value)| value);
    let is_flow = |flow: &Node| {
        flow.as_table().is_some_and(
            |flow| matches!(flow.get::<String>("name"), Ok(Some(name)) if name == first),
        )
    };
    let key = match first {
        _ if RUN_KEYS.contains(&first) || OTHER_KEYS.contains(&first) => {
            return document.set(&edit);
        }
        // As the flag --flows.
        "flows" => "flow.*.count".to_owned(),
        _ if flows::KEYS.contains(&first) => format!("flow.*.{key}"),
        _ if document.root().list("flow").iter().any(is_flow) => format!("flow.{key}"),
        _ => return document.apply(&[edit]),
    };
    document.set(&Edit::parse_in(&format!("{key}={value}"), directory)?)
}

/// A name that formulas and dotted keys can hold.
pub(crate) fn identifier(node: &Node) -> npemu_config::Result<String> {
    let name: String = node.read()?;
    if is_identifier(&name) {
        return Ok(name);
    }
    let fix = "start with a letter, and use only letters, digits, _ and -";
    Err(node.error(format!("`{name}` cannot be a name"), fix))
}

pub(crate) fn is_identifier(name: &str) -> bool {
    name.starts_with(char::is_alphabetic)
        && name.chars().all(|c| c.is_alphanumeric() || c == '_' || c == '-')
}
