//! The checked settings of one run.

use std::path::PathBuf;

use npemu_config::{Document, Error, Loader, Result, Table};
use npemu_dataplane::settings::{Cloud, Conditions, Path};
use npemu_dataplane::units::{ByteSize, Nanos};
use npemu_dataplane::{Direction, Schemes, Seed};

use super::flows::{Arrivals, Group, cloud_named, rate};
use super::keys::{OTHER_KEYS, RUN_KEYS};
use super::names::is_identifier;
use super::spread::MAX_TIME;
use super::{own_hooks, paths};
use crate::formula::Formula;
use crate::key::{Fingerprint, HashedFiles};
use crate::live::Stack;

const MAX_GROUPS: usize = 10_000;
const MAX_SAMPLES: u64 = 10_000_000;

#[derive(Debug)]
pub(crate) struct Setup {
    /// Whether it runs in real time.
    pub(crate) live: bool,
    pub(crate) seed: Seed,
    pub(crate) duration: Nanos,
    pub(crate) warmup: Nanos,
    pub(crate) sample: Nanos,
    pub(crate) memory: ByteSize,
    /// Whether packets cross the clouds in Ethernet frames.
    pub(crate) ethernet: bool,
    pub(crate) clouds: Vec<Cloud>,
    pub(crate) groups: Vec<Group>,
    /// The link whose figures head the results.
    pub(crate) bottleneck: (usize, Direction),
    pub(crate) measures: Vec<(String, Formula)>,
    pub(crate) warnings: Vec<String>,
    /// The traces, tables and timelines of its clouds.
    pub(crate) files: Vec<PathBuf>,
    /// Of the keys that say what it simulates and measures.
    pub(crate) written: Fingerprint,
    /// Of those and the files that they name.
    pub(crate) fingerprint: Fingerprint,
}

/// Refuses other versions, and keys that no scenario has.
pub(crate) fn check_top(root: &Table) -> Result<()> {
    if let Some(version) = root.node("version").filter(|node| !matches!(node.read(), Ok(1u32))) {
        let problem = format!("this npemu reads scenarios of version 1, not {version}");
        return Err(version.error(problem, "write version = 1, or use a newer npemu"));
    }
    root.only(&[RUN_KEYS, OTHER_KEYS].concat())
}

impl Setup {
    pub(crate) fn read(document: &Document, schemes: &Schemes, live: bool) -> Result<Self> {
        let root = document.root();
        check_top(root)?;
        let written = RUN_KEYS.iter().filter_map(|key| Some(format!("{key}={}", root.node(key)?)));
        let written = Fingerprint::default().with(written).with(live.then_some("live"));
        let files = HashedFiles { fingerprint: written.into(), read: Default::default() };
        let read_clouds =
            |document: &Document| Loader::new(schemes.clone()).clouds(document, &files);
        let read_paths = |clouds: &[Cloud]| match root.node("path") {
            Some(_) => Loader::new(schemes.clone()).paths(document, clouds),
            None => Ok(Default::default()),
        };
        let read_groups = |document: &Document| {
            let clouds = read_clouds(document)?.0;
            groups(root, &clouds, &read_paths(&clouds)?.0, schemes)
        };
        let own_hooks = root.get("own_hooks")?.unwrap_or(false);
        let named = if own_hooks { own_hooks::name_schemes(document, read_groups)? } else { None };
        let (mut clouds, mut warnings) = read_clouds(named.as_ref().unwrap_or(document))?;
        if clouds.is_empty() {
            return Err(Error::new(
                "the scenario has no cloud",
                "add a [[cloud]] table with a rate",
            ));
        }
        let (paths, mut of_paths) = read_paths(&clouds)?;
        let groups = groups(root, &clouds, &paths, schemes)?;
        warnings.append(&mut of_paths);
        warnings.extend(paths::untaken(&paths, &clouds, &groups));
        let ethernet = root.get("ethernet")?.unwrap_or(false);
        warnings.extend(clouds.iter().filter_map(|cloud| unseen(cloud, live || ethernet)));
        if root.node("pool").is_some() {
            warnings.push("`pool` has no effect on a scenario, whose limit is `memory`".to_owned());
        }
        if own_hooks {
            own_hooks::add(root, &mut clouds, &groups, schemes)?;
        }
        if !live {
            check_simulable(root, &groups)?;
        }
        let duration = root.require("duration", "\"100s\"")?.within(Nanos(1000)..=MAX_TIME)?;
        warnings.extend(groups.iter().filter_map(|group| warning(group, &clouds, duration)));
        if groups.iter().all(|group| matches!(group.arrivals, Arrivals::Fixed { count: 0 })) {
            warnings.push("every group has a count of 0, so nothing is sent".to_owned());
        }
        let samples = Nanos(duration.0.div_ceil(MAX_SAMPLES))..=MAX_TIME;
        let memory = ByteSize(1_000_000)..=ByteSize(500_000_000_000);
        Ok(Self {
            live,
            seed: Seed(root.get("seed")?.unwrap_or(1)),
            duration,
            warmup: warmup(root, duration)?,
            sample: root.within("sample", samples)?.unwrap_or_else(|| default_sample(duration)),
            memory: root.within("memory", memory)?.unwrap_or(ByteSize(2_000_000_000)),
            bottleneck: bottleneck(root, &clouds, &groups[0])?,
            measures: measures(root)?,
            written,
            fingerprint: files.fingerprint.get(),
            files: files.read.take(),
            ethernet,
            clouds,
            groups,
            warnings,
        })
    }

    /// Whether a cloud can change the bytes of a payload.
    pub(crate) fn touches_payload(&self) -> bool {
        self.clouds.iter().flat_map(steps).any(|now| now.corrupt.is_some() || now.rewrite.is_some())
    }

    pub(crate) fn longest_packet(&self) -> u64 {
        self.groups.iter().map(|group| group.packet_size.greatest()).max().unwrap_or(0).into()
    }

    /// How many rows a time series has.
    pub(crate) fn has_default_sample(&self) -> bool {
        self.sample == default_sample(self.duration)
    }

    pub(crate) fn samples(&self) -> u64 {
        self.duration.0.div_ceil(self.sample.0)
    }
}

fn steps(cloud: &Cloud) -> impl Iterator<Item = &Conditions> {
    Direction::BOTH.into_iter().flat_map(|way| cloud.link(way).all_conditions())
}

/// What `cloud` does to real packets, and may not do to those of a scenario.
fn unseen(cloud: &Cloud, has_payload: bool) -> Option<String> {
    let name = &cloud.name;
    if !has_payload && steps(cloud).any(|now| now.corrupt.is_some()) {
        return Some(format!(
            "cloud {name}: the payload is not stored, so a packet that is corrupted there passes for \
             sound; to store it, set ethernet=true"
        ));
    }
    steps(cloud).any(|now| now.rewrite.is_some()).then(|| {
        format!(
            "cloud {name}: its rewrite rules see the scenario's packets, and not your hosts' addresses \
             and ports; --capture shows what they do"
        )
    })
}

fn groups(root: &Table, clouds: &[Cloud], paths: &[Path], schemes: &Schemes) -> Result<Vec<Group>> {
    let mut groups: Vec<Group> = Vec::new();
    for (index, table) in root.tables("flow", MAX_GROUPS)?.into_iter().enumerate() {
        let group = Group::read(table, index, clouds, paths, schemes)?;
        let mut names =
            groups.iter().map(|other| &other.name).chain(clouds.iter().map(|c| &c.name));
        if names.any(|name| *name == group.name) {
            let problem = format!("a flow or cloud is called `{}` already", group.name);
            return Err(table.error("name", problem, "pick another name"));
        }
        groups.push(group);
    }
    if groups.is_empty() {
        let fix = "add a [[flow]] table with protocol = \"sack\" and rtt = \"40ms\"; \
                   or, if this is a configuration, give it with -c";
        return Err(Error::new("the scenario has no flow", fix));
    }
    Ok(groups)
}

fn check_simulable(root: &Table, groups: &[Group]) -> Result<()> {
    let tables = root.tables("flow", MAX_GROUPS)?.into_iter();
    let mut real = tables.zip(groups).filter_map(|(table, group)| Some((table, group.stack()?)));
    let Some((table, stack)) = real.next() else { return Ok(()) };
    let (key, problem) = match stack {
        Stack::Linux { .. } => ("protocol", "the kernel's TCP cannot be simulated"),
        Stack::Program { .. } => ("command", "a program cannot be simulated"),
    };
    Err(table.error(key, problem, "run this scenario with `npemu live`"))
}

fn warning(group: &Group, clouds: &[Cloud], duration: Nanos) -> Option<String> {
    let name = &group.name;
    if group.start.greatest() >= duration {
        return Some(format!("the run ends before all flows of `{name}` have started"));
    }
    let has_hop = group.path.iter().flat_map(|&at| steps(&clouds[at])).any(|now| now.hop.is_some());
    if has_hop && group.stack().is_some() {
        return Some(format!("the ICMP errors of a `hop` do not reach the hosts of `{name}`"));
    }
    let hook = group.settings.hook()?;
    let mut hooks = group.path.iter().flat_map(|&at| &clouds[at].link(group.direction).feedback);
    (!hooks.any(|known| known.name() == hook))
        .then(|| format!("no cloud on the path of `{name}` has feedback = \"{hook}\""))
}

fn warmup(root: &Table, duration: Nanos) -> Result<Nanos> {
    let Some(node) = root.node("warmup") else { return Ok(Nanos::ZERO) };
    let warmup = if node.read::<String>()?.trim_end().ends_with('%') {
        let share: npemu_dataplane::units::Probability = node.read()?;
        Nanos::from_secs_f64(duration.as_secs_f64() * share.fraction())
    } else {
        node.read()?
    };
    if warmup >= duration {
        let problem = format!("a warm-up of {warmup} leaves nothing of a run of {duration}");
        return Err(node.error(problem, "shorten it, or raise the duration"));
    }
    Ok(warmup)
}

/// A round step that gives 400 to 1000 samples.
fn default_sample(duration: Nanos) -> Nanos {
    let least = duration.0.div_ceil(1000);
    let power = 10u64.pow(least.ilog10());
    Nanos(
        [1, 2, 5]
            .map(|digit| digit * power)
            .into_iter()
            .find(|&step| step >= least)
            .unwrap_or(10 * power),
    )
}

fn bottleneck(root: &Table, clouds: &[Cloud], first: &Group) -> Result<(usize, Direction)> {
    let speed =
        |&&cloud: &&usize| rate(&clouds[cloud], first.direction).map_or(u64::MAX, |rate| rate.0);
    let cloud = match root.node("bottleneck") {
        Some(name) => cloud_named(name, clouds)?,
        None => first.path.iter().min_by_key(speed).copied().unwrap_or(0),
    };
    Ok((cloud, first.direction))
}

fn measures(root: &Table) -> Result<Vec<(String, Formula)>> {
    let Some(table) = root.tables("measure", 1)?.pop() else { return Ok(Vec::new()) };
    let measure = |name: &str| {
        if !is_identifier(name) || crate::summary::HEADLINES.contains(&name) {
            let fix = "use letters, digits and _, and not the name of a built-in result";
            return Err(table.error(name, format!("`{name}` cannot name a measure"), fix));
        }
        Ok((name.to_owned(), table.require(name, "")?.read()?))
    };
    table.keys().map(measure).collect()
}
