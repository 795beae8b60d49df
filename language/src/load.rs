//! From a document to checked settings.

use std::hash::{BuildHasher, RandomState};

use npemu_dataplane::settings::{Cloud, Path, Settings};
use npemu_dataplane::units::ByteSize;
use npemu_dataplane::{Schemes, Seed};

use crate::decode::{self, Cache, Context, Given, Stepped};
use crate::document::Document;
use crate::error::{Origin, Result};
use crate::files::{Files, MemoryFiles};
use crate::keys::TOP;
use crate::summary::Summary;
use crate::tree::{Key, Table, word};

/// Decodes documents. It remembers the files of the last one, so that an unchanged trace is the same `Arc`.
#[derive(Clone, Debug, Default)]
pub struct Loader {
    schemes: Schemes,
    cache: Cache,
}

impl Loader {
    /// A loader for which `feedback` and `queue.discipline` can name what `schemes` holds.
    pub fn new(schemes: Schemes) -> Self {
        Self { schemes, cache: Cache::default() }
    }

    /// Checks a whole configuration. If it has no seed, one is drawn and written into it.
    pub fn load(&mut self, mut document: Document, files: &dyn Files) -> Result<Config> {
        let root = &document.root;
        let top = top(root)?;
        let given = root.get("seed")?;
        // The standard library keys each `RandomState` from the operating system. 32 bits are easy to retype.
        let seed = given.unwrap_or_else(|| RandomState::new().hash_one(0) >> 32);

        let mut context = Context::new(&self.schemes, files, &self.cache, &document.remarks);
        let mut settings = Settings::new(Seed(seed), decode::clouds(root, &mut context)?);
        settings.paths = decode::paths(root, &settings.clouds, &mut context)?;
        let pool = top.optional("pool")?;
        let digests = std::mem::take(&mut context.digests);
        let stepped = std::mem::take(&mut context.stepped);
        let (cache, files, warnings) = context.finish();
        self.cache = cache;

        document.remarks.clear();
        for (key, value) in [("seed", seed), ("version", 1)] {
            let origin = Origin::default();
            document.root.remove(key);
            let entry = (Key::new(key, &origin), word(&value.to_string(), &origin));
            document.root.entries.insert(0, entry);
        }
        Ok(Config {
            document,
            settings,
            pool,
            files,
            digests,
            stepped,
            warnings,
            seed_was_drawn: given.is_none(),
        })
    }

    /// Checks only the `[[cloud]]` tables, for a document with keys of its own. Gives warnings too.
    pub fn clouds(
        &mut self,
        document: &Document,
        files: &dyn Files,
    ) -> Result<(Vec<Cloud>, Vec<String>)> {
        let mut context = Context::new(&self.schemes, files, &self.cache, &document.remarks);
        let clouds = decode::clouds(&document.root, &mut context)?;
        let (cache, _, warnings) = context.finish();
        self.cache = cache;
        Ok((clouds, warnings))
    }

    /// Checks only the `[[path]]` tables of a document whose [`clouds`](Self::clouds) are known.
    pub fn paths(&self, document: &Document, clouds: &[Cloud]) -> Result<(Vec<Path>, Vec<String>)> {
        let files = MemoryFiles::default();
        let mut context = Context::new(&self.schemes, &files, &self.cache, &[]);
        let paths = decode::paths(&document.root, clouds, &mut context)?;
        Ok((paths, context.finish().2))
    }
}

impl Document {
    /// Refuses a document whose top-level keys are not those of a configuration.
    pub fn check_is_configuration(&self) -> Result<()> {
        top(&self.root).map(drop)
    }
}

fn top(root: &Table) -> Result<Given<'_>> {
    if let Some(version) = root.node("version").filter(|node| !matches!(node.read(), Ok(1u32))) {
        let problem = format!("this npemu reads version 1, not version {version}");
        return Err(version.error(problem, "write version = 1, or use a newer npemu"));
    }
    if root.has("flow") {
        let problem = "this file has flows, so it is a scenario and not a configuration";
        return Err(root.error("flow", problem, "run it with `npemu sim FILE`"));
    }
    decode::refuse_cloud_keys(root)?;
    Given::new(root, TOP)
}

/// A checked configuration. To change it, edit a copy of its [`document`](Self::document) and load that.
#[derive(Clone, Debug)]
pub struct Config {
    document: Document,
    settings: Settings,
    pool: Option<ByteSize>,
    files: MemoryFiles,
    digests: Vec<String>,
    stepped: Vec<Stepped>,
    warnings: Vec<String>,
    seed_was_drawn: bool,
}

impl Config {
    /// What the clouds run on.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// What the settings were made from, with the seed filled in.
    pub fn document(&self) -> &Document {
        &self.document
    }

    /// The size of the packet pool, if the user chose one.
    pub fn pool(&self) -> Option<ByteSize> {
        self.pool
    }

    /// The traces, tables and timelines that it uses.
    pub fn files(&self) -> &MemoryFiles {
        &self.files
    }

    /// What may not do what the user expects, one line each.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// What may not do what the user expects if this is an edit of `earlier` under traffic, one line each.
    pub fn warnings_of_change(&self, earlier: &Self) -> Vec<String> {
        decode::of_change([&earlier.settings, &self.settings], [&earlier.stepped, &self.stepped])
    }

    /// Whether the document had no seed.
    pub fn seed_was_drawn(&self) -> bool {
        self.seed_was_drawn
    }

    /// The clouds, paths and timelines as understood, for people, in whole lines.
    pub fn summary(&self) -> String {
        Summary(&self.settings).to_string() + &self.digests.concat()
    }

    /// TOML that loads to equal settings, from any directory.
    pub fn to_toml(&self) -> String {
        self.document.to_toml()
    }
}
