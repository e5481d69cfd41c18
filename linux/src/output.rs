//! Getting files out of the output drive.

use crate::{At, Error, ErrorKind, printable};
use prt_emulator_core::Snapshot;
use prt_verifier::internal::output_archive::{
    Item, MAX_PATH_BYTES, OUTPUT_DRIVE, Reader, Tree, invalid_entry, list, safe_relative_path,
};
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
/// If the drive holds no tar archive, or a file cannot be written, as when a folder is in its way. The other
/// files are written then. An entry that is left out is no error: see [`Extracted::skipped`].
pub fn extract_output(snapshot: &Snapshot, destination: &Path) -> Result<Option<Extracted>, Error> {
    let Some(tree) = read_tree(snapshot, drop)? else { return Ok(None) };
    fs::create_dir_all(destination).at(destination)?;
    let mut failed = Vec::new();
    let mut files = 0;
    // For each content, by its first address: a file that has been written with it.
    let mut written = HashMap::<u64, PathBuf>::new();
    let mut inodes = HashSet::new();
    for (path, item) in tree.items {
        let outcome = match item {
            Item::Folder => make_folders(destination, &path),
            Item::File(addresses, is_executable) => {
                let source = match written.get(&addresses.start) {
                    Some(first) => Source::SameAs(first),
                    None => Source::Drive(snapshot, addresses.clone(), is_executable),
                };
                write_file(destination, &path, source, &mut inodes).map(|()| {
                    written.entry(addresses.start).or_insert_with(|| destination.join(&path));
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

/// A file of the output drive that [`locate_output`] has found.
#[derive(Debug, Clone)]
pub struct LocatedFile {
    snapshot: Snapshot,
    name: PathBuf,
    content: Range<u64>,
    /// The addresses that listing the archive read. A verifier lists it again, so a proof holds them.
    headers: Vec<Range<u64>>,
}

impl LocatedFile {
    /// The physical addresses of the file's content, for [`Snapshot::read`].
    pub fn addresses(&self) -> Range<u64> {
        self.content.clone()
    }

    /// A proof, for [`verify_range`](prt_verifier::verify_range), that the output has a file with this name
    /// and this whole content. Beside the content it holds about 700 bytes for each entry of the output.
    ///
    /// # Errors
    ///
    /// If the name is longer than 4,096 bytes.
    pub fn prove(&self) -> Result<Vec<u8>, Error> {
        if self.name.as_os_str().len() as u64 > MAX_PATH_BYTES {
            return Err(Error::new(
                ErrorKind::NameTooLong,
                format_args!("{} is too long a name to prove", self.name.display()),
            ));
        }
        let mut addresses = self.headers.clone();
        addresses.push(self.addresses());
        Ok(self.snapshot.prove_file(&self.name, &addresses))
    }
}

/// Finds the file `name` of the output drive, to read or prove it. `name` is relative to `/output`.
///
/// # Errors
///
/// If the machine has no output drive, the drive holds no tar archive, `name` leads out of `/output`, or
/// the archive has no such file.
pub fn locate_output(snapshot: &Snapshot, name: &Path) -> Result<LocatedFile, Error> {
    let mut headers = Vec::new();
    let tree = read_tree(snapshot, |addresses| headers.push(addresses))?
        .ok_or_else(|| Error::new(ErrorKind::NoOutputDrive, "this machine has no output drive"))?;
    let relative = output_name(name)?;
    let content = tree.file(&relative).ok_or_else(|| {
        Error::new(ErrorKind::NoSuchFile, format_args!("the output has no file {}", name.display()))
    })?;
    Ok(LocatedFile { snapshot: snapshot.clone(), name: relative, content, headers })
}

/// `name` as a proof spells it: relative to `/output`, with no `.` component. Compare it with
/// [`ProvenRange::file`](prt_verifier::ProvenRange::file).
///
/// # Errors
///
/// If it leads out of `/output`.
pub fn output_name(name: &Path) -> Result<PathBuf, Error> {
    safe_relative_path(name.strip_prefix("/output").unwrap_or(name)).at(name)
}

/// Lists the output archive, and tells `on_read` each range of addresses that this reads. `None` if the
/// machine has no output drive.
fn read_tree(
    snapshot: &Snapshot,
    mut on_read: impl FnMut(Range<u64>),
) -> Result<Option<Tree>, Error> {
    let drive = snapshot.drives().into_iter().find(|drive| drive.name == OUTPUT_DRIVE);
    let read = |address: u64, buffer: &mut [u8]| {
        on_read(address..address + buffer.len() as u64);
        reader(snapshot)(address, buffer)
    };
    let list = drive.map(|drive| list(&drive, read).map(Tree::of));
    list.transpose().map_err(|error| {
        Error::new(
            ErrorKind::InvalidOutput,
            format_args!("the output drive holds no tar archive ({error}); check the job"),
        )
    })
}

fn reader(snapshot: &Snapshot) -> impl FnMut(u64, &mut [u8]) -> io::Result<()> {
    |address, buffer| snapshot.read(address, buffer).map_err(io::Error::other)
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
