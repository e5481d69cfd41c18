//! Linux for users: [`Job::build`] turns files and a command into a machine, [`extract_output`] gives
//! back the files that the command wrote, and [`Streams`] what it printed.
//!
//! Nothing here is consensus. A job is an ordinary machine file with four drives, `root`, `input`,
//! `output` and `streams`, and Debian's own firmware and kernel.

mod boot;
mod cache;
mod debian;
mod erofs;
mod files;
mod image;
mod install;
mod job;
mod output;
mod own_files;
mod pip;
mod program;
mod streams;
mod system;
mod tar_files;
mod tool;

pub use job::Job;
pub use output::{Extracted, extract_output, locate_output, output_name, prove_output};
pub use prt_verifier::internal::output_archive::OUTPUT_DRIVE;
pub use streams::{JobEnding, STREAMS_DRIVE, Stream, Streams};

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

/// Is told of each slow part of a build.
type Progress<'a> = &'a mut dyn FnMut(&str);

/// Every job starts at 2026-12-01 00:00 UTC. This is also the time of the user's own files.
const START_TIME: u64 = 1_796_083_200;
