//! The output drive: a tar archive that a hostile guest may have written.

use super::{At, Error, printable};
use crate::Snapshot;
use std::{
    collections::HashSet,
    ffi::OsStr,
    fs,
    io::{self, Read},
    ops::Range,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Component, Path, PathBuf},
};
use tar::EntryType;

/// The name of the drive that holds a job's output.
pub const OUTPUT_DRIVE: &str = "output";
const MAX_PATH_BYTES: u64 = 4096;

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
pub fn extract_output(snapshot: &Snapshot, destination: &Path) -> Result<Option<Extracted>, Error> {
    let Some(members) = members(snapshot)? else { return Ok(None) };
    fs::create_dir_all(destination).at(destination)?;
    let mut extracted = Extracted::default();
    let mut written = HashSet::new();
    for Member { name, content } in members {
        let outcome = confine(&name).and_then(|path| {
            let target = destination.join(&path);
            if content == Content::Folder {
                return make_folders(destination, &path);
            }
            let folder = path.parent().ok_or_else(|| refusal("it has no name"))?;
            make_folders(destination, folder)?;
            let kind = target.symlink_metadata().map(|there| there.file_type());
            if kind.is_ok_and(|kind| !(kind.is_file() || kind.is_dir() || kind.is_symlink())) {
                return Err(refusal("a device or a pipe is in the way"));
            }
            // Renaming replaces a link at the target, where opening it would write through it.
            let mut builder = tempfile::Builder::new();
            match &content {
                Content::File(range, is_executable) => {
                    builder.permissions(fs::Permissions::from_mode(if *is_executable {
                        0o777
                    } else {
                        0o666
                    }));
                    let mut file = builder.tempfile_in(destination.join(folder))?;
                    io::copy(&mut Memory { snapshot, range: range.clone() }, &mut file)?;
                    file.persist(&target)?;
                }
                Content::SameAs(other) => {
                    let other = confine(other).ok().filter(|other| written.contains(other));
                    let other = other.ok_or_else(|| refusal("it is a link to no output file"))?;
                    let link = |at: &Path| fs::hard_link(destination.join(&other), at);
                    if other != path {
                        builder.make_in(destination.join(folder), link)?.persist(&target)?;
                    }
                }
                _ => return Err(refusal("it is neither a file nor a folder")),
            }
            written.insert(path);
            Ok(())
        });
        match outcome {
            Err(error) if is_the_guests_doing(&error) => {
                extracted.skipped.push(printable(&format!("{}: {error}", name.display())));
            }
            outcome => outcome.at(&destination.join(&name))?,
        }
    }
    Ok(Some(Extracted { files: written.len(), ..extracted }))
}

/// The physical addresses of the content of one file of the output drive, to prove it with
/// [`Snapshot::prove`]. `name` is relative to `/output`.
pub fn locate_output(snapshot: &Snapshot, name: &Path) -> Result<Range<u64>, Error> {
    let mut members = members(snapshot)?.ok_or_else(|| {
        Error::new("this machine has no output drive; make one with `prt linux build`")
    })?;
    let mut wanted = confine(name.strip_prefix("/output").unwrap_or(name)).at(name)?;
    // The last entry of a name is the one that counts, and a link names an earlier one.
    while let Some(member) = members.pop() {
        match member.content {
            _ if confine(&member.name).ok().as_ref() != Some(&wanted) => {}
            Content::File(range, _) => return Ok(range),
            Content::SameAs(other) => wanted = confine(&other).at(name)?,
            _ => break,
        }
    }
    let advice = "`prt run --out` shows which there are";
    Err(Error::new(format_args!("the output has no file {}; {advice}", name.display())))
}

struct Member {
    name: PathBuf,
    content: Content,
}

#[derive(PartialEq)]
enum Content {
    Folder,
    /// At these physical addresses, and whether it is executable.
    File(Range<u64>, bool),
    SameAs(PathBuf),
    Special,
}

fn members(snapshot: &Snapshot) -> Result<Option<Vec<Member>>, Error> {
    let drive = snapshot.drives().into_iter().find(|drive| drive.name == OUTPUT_DRIVE);
    let list = drive.map(|drive| list(snapshot, drive.start..drive.start + drive.length));
    list.transpose().map_err(|error| {
        Error::new(format_args!("the output drive holds no tar archive ({error}); check the job"))
    })
}

fn list(snapshot: &Snapshot, drive: Range<u64>) -> io::Result<Vec<Member>> {
    let mut archive = tar::Archive::new(Memory { snapshot, range: drive.clone() });
    let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    let (mut members, mut long_name, mut long_target) = (Vec::new(), None, None);
    // Raw entries, or the reader would load a long name of any size that the guest claims.
    for entry in archive.entries()?.raw(true) {
        let entry = entry?;
        let (kind, start) = (entry.header().entry_type(), drive.start + entry.raw_file_position());
        let end = start.checked_add(entry.size()).filter(|end| *end <= drive.end);
        let end = end.ok_or_else(|| refusal("a file runs past its end"))?;
        if kind.is_gnu_longname() || kind.is_gnu_longlink() {
            let mut bytes = Vec::new();
            entry.take(MAX_PATH_BYTES + 1).read_to_end(&mut bytes)?;
            let slot = if kind.is_gnu_longname() { &mut long_name } else { &mut long_target };
            *slot = bytes.split(|byte| *byte == 0).next().map(path);
            continue;
        }
        let name = long_name.take().unwrap_or_else(|| path(&entry.header().path_bytes()));
        let target = long_target.take().or_else(|| Some(path(&entry.header().link_name_bytes()?)));
        let content = match kind {
            EntryType::Directory => Content::Folder,
            EntryType::Regular => {
                Content::File(start..end, entry.header().mode().is_ok_and(|mode| mode & 0o100 != 0))
            }
            EntryType::Link => Content::SameAs(target.unwrap_or_default()),
            _ => Content::Special,
        };
        members.push(Member { name, content });
    }
    Ok(members)
}

fn refusal(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why)
}

/// Errors that a choice of names brings about, unlike a full or read-only disk.
fn is_the_guests_doing(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), InvalidInput | InvalidFilename | IsADirectory | TooManyLinks)
}

/// The same name as a path that can only go down.
fn confine(name: &Path) -> io::Result<PathBuf> {
    let parts = name.components().filter(|part| *part != Component::CurDir);
    parts
        .map(|part| match part {
            Component::Normal(part) => Ok(part),
            _ => Err(refusal("its name leads out of the output folder")),
        })
        .collect()
}

fn make_folders(destination: &Path, path: &Path) -> io::Result<()> {
    let mut folder = destination.to_owned();
    for part in path {
        folder.push(part);
        match folder.symlink_metadata() {
            Ok(metadata) if metadata.is_dir() => {}
            Ok(_) => return Err(refusal("a file or a link is in the way")),
            Err(_) => fs::create_dir(&folder)?,
        }
    }
    Ok(())
}

/// Reads a range of a snapshot's memory.
struct Memory<'a> {
    snapshot: &'a Snapshot,
    range: Range<u64>,
}

impl Read for Memory<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = (self.range.end - self.range.start).min(buffer.len() as u64) as usize;
        self.snapshot.read(self.range.start, &mut buffer[..length]).map_err(io::Error::other)?;
        self.range.start += length as u64;
        Ok(length)
    }
}
