//! Timelines: measurements over time, in the forms that tools write. Each row becomes a step of a schedule.

mod clock;
mod column;
mod delimited;
mod digest;
mod json;
mod number;
mod ping;
mod sheet;

use std::sync::Arc;

use npemu_dataplane::units::Nanos;

use crate::edit::nested;
use crate::error::{Origin, Result};
use crate::limits::STEPS;
use crate::tree::{Key, Node, Table};

/// How to have a file of bare numbers read.
pub(super) const NAME_THE_COLUMNS: &str = "say what the numbers are, like \
    --set timeline.columns=time_s,rate_mbit or, with no times, \
    --set timeline.columns=delay_ms --set timeline.step=10ms";

/// A first row as late as this is more likely an uptime than a wish.
const LATE_START: Nanos = Nanos::from_secs(60);

/// What the user says of a file, where the file does not.
#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    /// Headings that stand in for the file's own.
    pub(crate) columns: Vec<(String, Origin)>,
    /// The time from row to row.
    pub(crate) step: Option<Nanos>,
}

/// A file as understood.
#[derive(Default)]
pub(crate) struct Timeline {
    pub(crate) steps: Vec<Table>,
    pub(crate) warnings: Vec<(Origin, String)>,
    /// What it holds, for people.
    pub(crate) digest: String,
    /// The time of each step.
    times: Vec<Nanos>,
    /// When the last row is over, if the file tells.
    end: Option<Nanos>,
    /// How it was read, where there was a choice.
    notes: Vec<String>,
}

pub(crate) fn parse(file: &Origin, layout: &Layout) -> Result<Arc<Timeline>> {
    let text = file.text();
    let mut timeline = if ping::recognises(text) {
        ping::read(file, layout)?
    } else if json::recognises(text) {
        json::read(file, layout)?.into_timeline(file, layout)?
    } else {
        delimited::read(file, layout)?.into_timeline(file, layout)?
    };
    if let Some(start) = timeline.times.first().filter(|start| **start >= LATE_START) {
        let warning = format!(
            "the first row comes {start} after the cloud's first packet, and until then the file \
             sets nothing; to start at once, count its times from 0"
        );
        timeline.warnings.push((timeline.steps[0].origin.clone(), warning));
    }
    timeline.digest = timeline.describe();
    Ok(Arc::new(timeline))
}

impl Timeline {
    /// Starts a step, for the row at `origin`.
    fn begin(&mut self, at: Nanos, origin: &Origin) -> Result<()> {
        room_for_a_row(self.steps.len(), origin)?;
        let mut step = Table::new(origin);
        step.put("at", Node::text(at, origin));
        self.steps.push(step);
        self.times.push(at);
        Ok(())
    }

    /// Sets a key in the step that was begun last.
    fn set(&mut self, direction: Option<&str>, key: &str, node: Node) {
        let Some(step) = self.steps.last_mut() else { return };
        let key = Key::new(key, &node.origin);
        match direction.map(|side| Key::new(side, &node.origin)) {
            None => step.insert(key, node),
            Some(side) => match step.node_mut(&side.name).and_then(Node::as_table_mut) {
                Some(link) => link.insert(key, node),
                None => step.insert(side, nested(&[key], &node)),
            },
        }
    }
}

/// Whether `line` is a comment, or the fence of a block that was copied from Markdown.
fn is_remark(line: &str) -> bool {
    super::is_comment(line) || ["//", "```"].iter().any(|mark| line.trim_start().starts_with(mark))
}

/// Refuses the row at `origin` if there are as many as a link can have.
fn room_for_a_row(rows: usize, origin: &Origin) -> Result<()> {
    if rows < STEPS {
        return Ok(());
    }
    let problem = format!("the timeline has more than {STEPS} rows");
    Err(origin.error(problem, "shorten it, or use coarser steps"))
}
