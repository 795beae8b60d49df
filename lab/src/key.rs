//! What a stored run is recognised by.

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use npemu_config::{Disk, Files, Result};
use npemu_dataplane::Seed;

/// Rises with each correction that changes what a scenario gives. A test holds known results to it.
pub(crate) const REVISION: u32 = 2;
/// That of the records that state none.
pub(crate) const FIRST_REVISION: u32 = 1;

/// A hash of what a run simulates and measures. It covers only text that the user wrote, so that later
/// versions of npemu arrive at the same one.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fingerprint(Seed);

impl Fingerprint {
    pub(crate) fn with(self, texts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self(texts.into_iter().fold(self.0, |hash, text| hash.child(text.as_ref())))
    }

    /// The key of the run's record. No two revisions share one, so no version of npemu mixes them.
    pub(crate) fn key(self, revision: u32) -> String {
        let hash =
            if revision == FIRST_REVISION { self.0 } else { self.0.numbered(revision.into()) };
        format!("{:016x}", hash.0)
    }
}

/// The file system, which adds each file that is read to a fingerprint.
pub(crate) struct HashedFiles {
    pub(crate) fingerprint: Cell<Fingerprint>,
    pub(crate) read: RefCell<Vec<PathBuf>>,
}

impl Files for HashedFiles {
    fn read(&self, path: &Path) -> Result<Arc<str>> {
        self.read.borrow_mut().push(path.to_owned());
        Disk.read(path).inspect(|text| self.fingerprint.update(|hash| hash.with([text])))
    }
}
