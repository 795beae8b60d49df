//! The result of one run, and files of them.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::key::{FIRST_REVISION, REVISION};
use crate::live::Fidelity;
use crate::output::line::Line;
use crate::summary::Summary;

/// How every line of a file of records starts.
const OPENING: &[u8] = b"{\"key\":\"";

/// The result of one run. As JSON it is one line of `npemu sim --json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// Equal for runs of equal settings and revision.
    pub key: String,
    /// The revision of the simulation that gave it. It rises when a correction changes results.
    #[serde(default = "first_revision", skip_serializing_if = "is_first_revision")]
    pub revision: u32,
    /// The run's step on each axis of the sweep.
    pub point: BTreeMap<String, String>,
    /// The root of its random streams.
    pub seed: u64,
    /// What every run measures.
    #[serde(flatten)]
    pub summary: Summary,
    /// What the scenario's `[measure]` table asks for.
    pub measures: BTreeMap<String, Option<f64>>,
    /// The verdict on a live run; `None` for a simulated one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fidelity: Option<Fidelity>,
    /// Its part of each figure over time, by the figure's number.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) lines: BTreeMap<String, Vec<Line>>,
}

fn first_revision() -> u32 {
    FIRST_REVISION
}

fn is_first_revision(revision: &u32) -> bool {
    *revision == FIRST_REVISION
}

impl Record {
    /// Whether this version of npemu would give the same result.
    pub fn is_current(&self) -> bool {
        self.revision == REVISION
    }

    /// Reads a file with one record on each line. A last line that was cut short is left out.
    pub fn read_all(path: &Path) -> Result<Vec<Self>> {
        let file = File::open(path).map_err(|error| unusable(path, &error))?;
        read(path, &file).map(|(records, _)| records)
    }

    /// Every number by its name in formulas.
    pub(crate) fn numbers(&self) -> BTreeMap<String, f64> {
        let measures = self.measures.iter();
        let mut numbers = self.summary.flatten();
        numbers.extend(measures.map(|(name, value)| (name.clone(), value.unwrap_or(f64::NAN))));
        numbers
    }
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    Error::input(
        format!("cannot use {}: {error}", path.display()),
        "check the name and its permissions",
    )
}

/// The records, and the length of the file without a line that was cut short.
fn read(path: &Path, file: &File) -> Result<(Vec<Record>, u64)> {
    let (mut reader, mut records, mut whole) = (BufReader::new(file), Vec::new(), 0);
    for number in 1.. {
        // The opening is read apart, so that a file of another kind is refused however long its lines are.
        let mut line = Vec::new();
        let start = reader.by_ref().take(OPENING.len() as u64).read_until(b'\n', &mut line);
        start.map_err(|error| unusable(path, &error))?;
        if line == OPENING {
            reader.read_until(b'\n', &mut line).map_err(|error| unusable(path, &error))?;
        }
        let cut_short =
            !line.ends_with(b"\n") && (line.starts_with(OPENING) || OPENING.starts_with(&line));
        match serde_json::from_slice(&line) {
            Ok(record) => records.push(record),
            Err(_) if cut_short => break,
            Err(_) if line.trim_ascii().is_empty() => {}
            Err(_) => {
                let problem =
                    format!("{}:{number}: this is not the result of a run", path.display());
                return Err(Error::input(
                    problem,
                    "name a file that `npemu sim` wrote with --json or --resume",
                ));
            }
        }
        whole += line.len() as u64;
    }
    Ok((records, whole))
}

/// A file to which each run is added as it ends, so that an interrupted sweep loses only what was running.
#[derive(Debug)]
pub struct Journal {
    file: File,
    path: PathBuf,
}

impl Journal {
    /// Opens or creates the file, and gives the records that it holds.
    pub fn open(path: &Path) -> Result<(Self, Vec<Record>)> {
        let failed = |error| unusable(path, &error);
        let mut file =
            OpenOptions::new().read(true).append(true).create(true).open(path).map_err(failed)?;
        if !file.metadata().map_err(failed)?.is_file() {
            return Err(Error::input(
                format!("{} is not a regular file", path.display()),
                "name one",
            ));
        }
        // A file system without locks is no reason to refuse.
        if matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            let problem = format!("another npemu is writing to {}", path.display());
            return Err(Error::input(problem, "give each shard a file of its own"));
        }
        let (records, whole) = read(path, &file)?;
        end_at(&mut file, whole).map_err(failed)?;
        Ok((Self { file, path: path.to_owned() }, records))
    }

    /// Adds a record.
    pub fn add(&mut self, record: &Record) -> Result<()> {
        let line = serde_json::to_string(record).map_err(io::Error::other)? + "\n";
        Ok(self.file.write_all(line.as_bytes()).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write {}: {error}", self.path.display()))
        })?)
    }
}

/// Cuts the file to `len` bytes and sees that it ends with a whole line.
fn end_at(file: &mut File, len: u64) -> io::Result<()> {
    file.set_len(len)?;
    let mut last = [b'\n'];
    if len > 0 {
        file.seek(SeekFrom::Start(len - 1))?;
        file.read_exact(&mut last)?;
    }
    if last == [b'\n'] { Ok(()) } else { file.write_all(b"\n") }
}
