//! Linux jobs at the paths that release 1 gave them. They now live in [`prt_linux`].
//!
//! These are aliases and wrappers, since the compiler does not warn of a deprecated `pub use`.

use crate::Snapshot;
use std::{ops::Range, path::Path};

/// The old path of [`prt_linux::Job`].
pub type Job = prt_linux::Job;
/// The old path of [`prt_linux::Extracted`].
pub type Extracted = prt_linux::Extracted;
/// The old path of [`prt_linux::Error`].
pub type Error = prt_linux::Error;

/// Writes the files of the output drive into the folder `destination`.
///
/// # Errors
///
/// As for [`prt_linux::extract_output`].
pub fn extract_output(
    snapshot: &Snapshot,
    destination: &Path,
) -> Result<Option<prt_linux::Extracted>, prt_linux::Error> {
    prt_linux::extract_output(snapshot, destination)
}

/// The physical addresses of the content of the file `name` of the output drive.
///
/// # Errors
///
/// As for [`prt_linux::locate_output`].
pub fn locate_output(snapshot: &Snapshot, name: &Path) -> Result<Range<u64>, prt_linux::Error> {
    prt_linux::locate_output(snapshot, name).map(|file| file.addresses())
}
