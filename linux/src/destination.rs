//! The folder that a job is built into.

use crate::{
    At, Error, ErrorKind,
    boot::{INPUT_DRIVE_FILE, MACHINE_FILE, MARKER},
};
use std::{fs, os::unix::ffi::OsStrExt, path::Path};

/// The prefix of the temporary folder that holds an unfinished build.
const STAGING: &str = ".prt-build-";
/// The drive files that an earlier job may have and the new one may lack. They are removed when it is rebuilt.
const OLD_FILES: [&str; 4] = ["root.squashfs", "input.squashfs", "input.erofs", INPUT_DRIVE_FILE];

/// Whether a build has written `folder`.
pub(crate) fn is_job(folder: &Path) -> bool {
    let file = folder.join(MACHINE_FILE);
    file.is_file() && fs::read_to_string(file).is_ok_and(|text| text.contains(MARKER))
}

/// Fails unless `out` is new, empty or an earlier job.
pub(crate) fn check(out: &Path) -> Result<(), Error> {
    if !out.exists() {
        return Ok(());
    }
    let staged = |entry: fs::DirEntry| entry.file_name().as_bytes().starts_with(STAGING.as_bytes());
    if is_job(out) || out.is_dir() && fs::read_dir(out).at(out)?.flatten().all(staged) {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::DestinationInUse,
        format_args!("{} exists and is not a job", out.display()),
    ))
}

/// Lets `write` fill an empty folder, and moves its files into `out` only if it succeeds.
pub(crate) fn replace<T>(
    out: &Path,
    write: impl FnOnce(&Path) -> Result<T, Error>,
) -> Result<T, Error> {
    let is_new = !out.exists();
    fs::create_dir_all(out).at(out)?;
    let staging = tempfile::Builder::new().prefix(STAGING).tempdir_in(out).at(out)?;
    let value = write(staging.path());
    if value.is_err() {
        drop(staging);
        if is_new {
            let _ = fs::remove_dir(out);
        }
        return value;
    }
    let _ = OLD_FILES.map(|name| fs::remove_file(out.join(name)));
    for entry in fs::read_dir(staging.path()).at(out)? {
        let entry = entry.at(out)?;
        fs::rename(entry.path(), out.join(entry.file_name())).at(out)?;
    }
    value
}
