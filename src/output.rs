//! Standard output and error, and whole files. Unlike `println!`, these do not panic on a closed pipe or a full disk,
//! and they spell out control codes.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use npemu_dataplane::text::visible;
use npemu_nic_io::OutputFile;
use serde::Serialize;

use crate::error::{Failure, Result};

/// Prints a result and a newline to standard output. A reader that has left, such as `head`, is no error.
pub(crate) fn print(text: impl Display) -> Result<()> {
    print_after("", text)
}

/// As [`print`], on a terminal that is cleared first.
pub(crate) fn repaint(text: impl Display) -> Result<()> {
    print_after("\x1b[H\x1b[2J", text)
}

fn print_after(codes: &str, text: impl Display) -> Result<()> {
    match writeln!(io::stdout().lock(), "{codes}{}", visible(&text.to_string())) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failure::running(format_args!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Prints `value` as one line of JSON to standard output.
pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value).map_err(Failure::running)?)
}

/// Prints anything that is not a result, and a newline, to standard error.
pub(crate) fn note(text: impl Display) {
    // There is nowhere left to report a failure to.
    _ = writeln!(io::stderr().lock(), "{}", visible(&text.to_string()));
}

/// Writes all of `file`, and gives it its name.
pub(crate) fn save(mut file: OutputFile, text: &str) -> Result<()> {
    file.write_all(text.as_bytes()).map_err(Failure::running)?;
    Ok(file.commit()?)
}

/// Makes the directory that `flag` names, unless it is there.
pub(crate) fn make_directory(directory: &Path, flag: &str) -> Result<()> {
    std::fs::create_dir_all(directory).map_err(|error| {
        let directory = directory.display();
        Failure::usage(format_args!(
            "cannot make the directory {directory}: {error}\n  fix: name another with {flag}"
        ))
    })
}
