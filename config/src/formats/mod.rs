//! The files that settings refer to. Each reader takes a whole file, already made text.

pub(crate) mod dist;
pub(crate) mod timeline;
pub(crate) mod trace;

/// The lines that are neither blank nor only a `#` comment, without their comments.
fn lines(text: &str) -> impl Iterator<Item = &str> {
    let bare =
        text.lines().map(|line| line.split_once('#').map_or(line, |(before, _)| before).trim());
    bare.filter(|line| !line.is_empty())
}
