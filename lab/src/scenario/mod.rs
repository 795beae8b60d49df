//! The scenario language: a document of clouds, flows, sweeps, checks and figures.

pub(crate) mod axis;
pub(crate) mod bound;
pub(crate) mod check;
pub(crate) mod configuration;
pub(crate) mod figure;
pub(crate) mod flows;
pub(crate) mod keys;
mod names;
mod own_hooks;
pub(crate) mod paths;
pub(crate) mod setup;
pub(crate) mod spread;
pub(crate) mod sweep;
pub(crate) mod traffic;

use std::path::{Path, PathBuf};

use npemu_config::Document;

use crate::error::Result;
use axis::Axis;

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
    /// The file that it was read from.
    pub(crate) file: Option<PathBuf>,
    /// Whether its clouds were written for `run`, and its flows are npemu's choice.
    pub(crate) is_configuration: bool,
    pub(crate) live: bool,
    pub(crate) added_axes: Vec<Axis>,
    pub(crate) quick: bool,
    pub(crate) controls: bool,
}

impl Scenario {
    /// Reads a scenario file.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self { file: Some(path.to_owned()), ..Self::new(path, Document::read(path)?) })
    }

    /// Reads `text` as if it were the file at `path`, which is not opened.
    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        Ok(Self::new(path, Document::parse(path, text)?))
    }

    /// Long flows that start 0.1 s apart and share one cloud, which runs their protocol's hook.
    pub fn dumbbell() -> Self {
        Self::parse("dumbbell".as_ref(), DUMBBELL).expect("the dumbbell is valid TOML")
    }

    /// The dumbbell's flows over the clouds and paths of a configuration, which keep the meaning that
    /// they have between two ports. Without a `file` there is no cloud until a key of one is set.
    pub fn of_configuration(file: Option<&Path>) -> Result<Self> {
        let mut document = file.map(Document::read).transpose()?.unwrap_or_default();
        configuration::add_flows(&mut document)?;
        let scenario = Self::new(file.unwrap_or("dumbbell".as_ref()), document);
        Ok(Self { file: file.map(Path::to_owned), is_configuration: true, ..scenario })
    }

    fn new(path: &Path, document: Document) -> Self {
        let absolute = std::path::absolute(path).unwrap_or_default();
        Self {
            name: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            document,
            directory: absolute.parent().map(Path::to_owned).unwrap_or_default(),
            file: None,
            is_configuration: false,
            live: false,
            added_axes: Vec::new(),
            quick: false,
            controls: false,
        }
    }

    /// Applies `KEY=VALUE`. The key is named from the top, or is a key of all flows or of the only cloud.
    pub fn set(&mut self, assignment: &str) -> Result<()> {
        Ok(keys::set(&mut self.document, assignment, &working_directory())?)
    }

    /// Applies several as the flags of `npemu run` do: whatever their order, `profile` and `netem` come
    /// first among the keys of a cloud, and those of one direction last.
    pub fn set_together(&mut self, assignments: &[String]) -> Result<()> {
        Ok(keys::set_together(&mut self.document, assignments, &working_directory())?)
    }

    /// What is written, with the changes so far.
    pub fn document(&self) -> &Document {
        &self.document
    }

    /// Adds an axis from `KEY=VALUE,VALUE,...` or `KEY=FIRST..LAST`.
    pub fn sweep(&mut self, assignment: &str) -> Result<()> {
        self.added_axes.push(Axis::parse(assignment, working_directory())?);
        Ok(())
    }

    /// Makes it one for [`Plan::run_live`](crate::Plan::run_live), in which flows can be the kernel's or a program's.
    pub fn make_live(&mut self) {
        self.live = true;
    }

    /// Reduces the scenario as its `quick` keys say.
    pub fn make_quick(&mut self) {
        self.quick = true;
    }

    /// Adds the runs of its `[variant]` table, and has each check show that its `control` fails it.
    pub fn add_controls(&mut self) {
        self.controls = true;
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
