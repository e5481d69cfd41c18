//! Linux for users: [`Job::build`] turns files and a command into a machine, and [`extract_output`]
//! gives back what the command wrote.
//!
//! Nothing here is consensus. A job is an ordinary machine file with three drives, `root`, `input`
//! and `output`, and Debian's own firmware and kernel.

mod boot;
mod debian;
mod files;
mod job;
mod output;

pub use job::Job;
pub use output::{Extracted, OUTPUT_DRIVE, extract_output, locate_output};

use std::{fmt, io, path::Path};

/// Why a job was not built, or its output not read: one line that names the cause and what to do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    /// Messages quote guests and tools, whose text must not drive a terminal.
    fn new(message: impl fmt::Display) -> Self {
        Self(printable(&message.to_string()))
    }
}

fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Adds the path to an I/O error.
trait At<T> {
    fn at(self, path: &Path) -> Result<T, Error>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, Error> {
        self.map_err(|error| {
            let advice = match error.kind() {
                io::ErrorKind::StorageFull => "free some space",
                _ => "check the path and its permissions",
            };
            Error::new(format_args!("{}: {error}; {advice}", path.display()))
        })
    }
}
