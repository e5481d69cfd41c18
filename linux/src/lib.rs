//! Linux for users: [`Job::build`] turns files and a command into a machine, [`extract_output`] gives
//! back the files that the command wrote, and [`Streams`] what it printed.
//!
//! Nothing here is consensus. A job is an ordinary machine file with four drives, `root`, `input`,
//! `output` and `streams`, and Debian's own firmware and kernel.
#![forbid(unsafe_code)]

mod boot;
mod cache;
mod debian;
mod erofs;
mod error;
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

pub use error::{Error, ErrorKind};
pub use job::Job;
pub use output::{Extracted, LocatedFile, extract_output, locate_output, output_name};
pub use prt_verifier::internal::output_archive::OUTPUT_DRIVE;
pub use streams::{JobEnding, STREAMS_DRIVE, Stream, Streams};

use error::{At, printable};

/// Is told of each slow part of a build.
type Progress<'a> = &'a mut dyn FnMut(&str);

/// Every job starts at 2026-12-01 00:00 UTC. This is also the time of the user's own files.
const START_TIME: u64 = 1_796_083_200;
