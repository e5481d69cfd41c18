//! Getting files out of the output drive.

use crate::{At, Error, ErrorKind, JobFiles, archive::reader, printable};
use prt_emulator_core::Snapshot;
use prt_verifier::internal::output_archive::{Item, Reader, invalid_entry};
use std::{
    collections::{HashMap, HashSet},
    fs, io,
    ops::Range,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

/// An error names so many of the files that could not be written.
const MAX_NAMES: usize = 10;

/// What [`extract_output`] did.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extracted {
    /// How many files it wrote.
    pub files: usize,
    /// A line, safe to print, for each entry that it left out: the name and the reason.
    pub skipped: Vec<String>,
}

/// Writes the files of the drive named `output` into the folder `destination`, which it makes if
/// need be. `None` if the machine has no such drive.
///
/// It writes nothing outside that folder and follows no link inside it. It replaces files of the
/// same name but no device or pipe, and leaves out symbolic links, devices and names that lead elsewhere.
///
/// # Errors
///
/// If the drive holds no archive, or a file cannot be written, as when a folder is in its way. The other
/// files are written then. An entry that is left out is no error: see [`Extracted::skipped`].
pub fn extract_output(snapshot: &Snapshot, destination: &Path) -> Result<Option<Extracted>, Error> {
    let tree = match JobFiles::output(snapshot) {
        Err(error) if *error.kind() == ErrorKind::NoOutputDrive => return Ok(None),
        files => files?.into_tree()?,
    };
    fs::create_dir_all(destination).at(destination)?;
    let mut failed = Vec::new();
    let mut files = 0;
    // For each content, by its addresses: a file that has been written with it.
    let mut written = HashMap::<Range<u64>, PathBuf>::new();
    let mut inodes = HashSet::new();
    for (path, item) in tree.items {
        let outcome = match item {
            Item::Folder => make_folders(destination, &path),
            Item::File(addresses, is_executable) => {
                let source = match written.get(&addresses) {
                    // Empty files may have the same addresses and be no links.
                    Some(first) if !addresses.is_empty() => Source::SameAs(first),
                    _ => Source::Drive(snapshot, addresses.clone(), is_executable),
                };
                write_file(destination, &path, source, &mut inodes).map(|()| {
                    written.entry(addresses).or_insert_with(|| destination.join(&path));
                    files += 1;
                })
            }
        };
        match outcome {
            Err(error) if concerns_only_one_name(&error) => {
                failed.push((destination.join(path), error))
            }
            outcome => outcome.at(&destination.join(&path))?,
        }
    }
    let line =
        |(name, error): &(PathBuf, io::Error)| printable(&format!("{}: {error}", name.display()));
    if failed.is_empty() {
        return Ok(Some(Extracted { files, skipped: tree.skipped.iter().map(line).collect() }));
    }
    let named: Vec<_> = failed.iter().take(MAX_NAMES).map(line).collect();
    Err(Error::new(
        ErrorKind::OutputNotWritten,
        format_args!(
            "wrote {files} file(s) of the output, and cannot write {} ({})",
            failed.len(),
            named.join("; ")
        ),
    ))
}

/// Where a file's content comes from.
enum Source<'a> {
    /// These addresses, and whether it is executable.
    Drive(&'a Snapshot, Range<u64>, bool),
    /// A hard link to this file.
    SameAs(&'a Path),
}

/// `inodes` has the device and the inode of each file that has been written.
fn write_file(
    destination: &Path,
    path: &Path,
    source: Source<'_>,
    inodes: &mut HashSet<[u64; 2]>,
) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    make_folders(destination, folder)?;
    let target = destination.join(path);
    if let Ok(there) = target.symlink_metadata() {
        if there.is_dir() {
            return Err(invalid_entry("a folder is in the way"));
        }
        if !there.is_file() && !there.is_symlink() {
            return Err(invalid_entry("a device or a pipe is in the way"));
        }
        if crate::is_key_file(&target) {
            return Err(invalid_entry("a prt key is in the way"));
        }
        // On macOS, `A` and `a` are usually one name.
        if inodes.contains(&[there.dev(), there.ino()]) {
            return Err(invalid_entry(
                "this file system takes another name of the output for the same",
            ));
        }
    }
    // Renaming replaces a link at the target, where opening it would write through it.
    let mut builder = tempfile::Builder::new();
    match source {
        Source::Drive(snapshot, addresses, is_executable) => {
            let mode = if is_executable { 0o777 } else { 0o666 };
            builder.permissions(fs::Permissions::from_mode(mode));
            let mut file = builder.tempfile_in(destination.join(folder))?;
            io::copy(&mut Reader::new(addresses, reader(snapshot)), &mut file)?;
            file.persist(&target)?;
        }
        Source::SameAs(first) => {
            let link = |at: &Path| fs::hard_link(first, at);
            builder.make_in(destination.join(folder), link)?.persist(&target)?;
        }
    }
    let written = target.symlink_metadata()?;
    inodes.insert([written.dev(), written.ino()]);
    Ok(())
}

/// Whether the other files can still be written after `error`, as they cannot on a full or read-only disk.
fn concerns_only_one_name(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), InvalidInput | InvalidFilename | PermissionDenied | TooManyLinks)
}

fn make_folders(destination: &Path, path: &Path) -> io::Result<()> {
    let mut folder = destination.to_owned();
    for part in path {
        folder.push(part);
        match folder.symlink_metadata() {
            Ok(metadata) if metadata.is_dir() => {}
            Ok(_) => return Err(invalid_entry("a file or a link is in the way")),
            Err(_) => fs::create_dir(&folder)?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file system that ignores case shows `A` under the name `a`. A hard link stands in for that.
    #[test]
    fn a_file_does_not_replace_one_that_was_just_written() {
        let folder = tempfile::tempdir().unwrap();
        let [first, second] = ["first", "second"].map(|name| folder.path().join(name));
        fs::write(&first, "first").unwrap();
        fs::write(&second, "second").unwrap();
        let mut inodes = HashSet::new();
        write_file(folder.path(), "A".as_ref(), Source::SameAs(&first), &mut inodes).unwrap();
        let _ = fs::hard_link(&first, folder.path().join("a"));
        let error = write_file(folder.path(), "a".as_ref(), Source::SameAs(&second), &mut inodes)
            .unwrap_err();
        assert!(error.to_string().contains("another name of the output"), "{error}");
        assert_eq!(fs::read_to_string(folder.path().join("a")).unwrap(), "first");
    }
}
