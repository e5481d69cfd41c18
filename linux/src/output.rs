//! Getting files out of the output drive.

use crate::{At, Error, ErrorKind, printable};
use prt_emulator_core::Snapshot;
use prt_verifier::internal::output_archive::{
    Item, MAX_PATH_BYTES, OUTPUT_DRIVE, Reader, Tree, invalid_entry, list, safe_relative_path,
};
use std::{
    collections::HashMap,
    fs, io,
    ops::Range,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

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
/// If the drive holds no tar archive, or `destination` cannot be written. An entry that is left out is no
/// error: see [`Extracted::skipped`].
pub fn extract_output(snapshot: &Snapshot, destination: &Path) -> Result<Option<Extracted>, Error> {
    let Some(tree) = read_tree(snapshot, drop)? else { return Ok(None) };
    fs::create_dir_all(destination).at(destination)?;
    let mut skipped = tree.skipped;
    let mut files = 0;
    // For each content, by its first address: a file that has been written with it.
    let mut written = HashMap::<u64, PathBuf>::new();
    for (path, item) in tree.items {
        let outcome = match item {
            Item::Folder => make_folders(destination, &path),
            Item::File(addresses, is_executable) => {
                let source = match written.get(&addresses.start) {
                    Some(first) => Source::SameAs(first),
                    None => Source::Drive(snapshot, addresses.clone(), is_executable),
                };
                write_file(destination, &path, source).map(|()| {
                    written.entry(addresses.start).or_insert_with(|| destination.join(&path));
                    files += 1;
                })
            }
        };
        match outcome {
            Err(error) if is_caused_by_guest(&error) => skipped.push((path, error)),
            outcome => outcome.at(&destination.join(&path))?,
        }
    }
    let line = |(name, error): (PathBuf, _)| printable(&format!("{}: {error}", name.display()));
    Ok(Some(Extracted { files, skipped: skipped.into_iter().map(line).collect() }))
}

/// Where a file's content comes from.
enum Source<'a> {
    /// These addresses, and whether it is executable.
    Drive(&'a Snapshot, Range<u64>, bool),
    /// A hard link to this file.
    SameAs(&'a Path),
}

fn write_file(destination: &Path, path: &Path, source: Source<'_>) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    make_folders(destination, folder)?;
    let target = destination.join(path);
    let kind = target.symlink_metadata().map(|there| there.file_type());
    if kind.is_ok_and(|kind| !(kind.is_file() || kind.is_dir() || kind.is_symlink())) {
        return Err(invalid_entry("a device or a pipe is in the way"));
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

/// Whether the guest's choice of names caused `error`, as opposed to a full or read-only disk.
fn is_caused_by_guest(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), InvalidInput | InvalidFilename | IsADirectory | TooManyLinks)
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
