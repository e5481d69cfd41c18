//! The files of an output drive, which a hostile guest may have written, and the tar archive that holds them in
//! jobs of releases 1 and 2.

use crate::{Drive, indexed_archive};
use std::{
    collections::BTreeMap,
    ffi::OsStr,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    os::unix::ffi::OsStrExt,
    path::{Component, Path, PathBuf},
};
use tar::EntryType;

/// The name of the drive that holds a job's output.
pub const OUTPUT_DRIVE: &str = "output";
/// The longest file name that a proof can hold.
pub const MAX_PATH_BYTES: u64 = 4096;

/// An entry of the archive.
pub struct Member {
    /// The name as the guest wrote it. Pass it through [`safe_relative_path`] before use.
    pub name: PathBuf,
    /// The type of the entry, and where its data is.
    pub content: Content,
}

/// What an entry holds.
#[derive(Debug, PartialEq)]
pub enum Content {
    /// A directory.
    Folder,
    /// A regular file: its physical addresses, and whether it is executable.
    File(Range<u64>, bool),
    /// A hard link to the earlier entry with this name.
    HardLink(PathBuf),
    /// A symbolic link, a device or a pipe.
    Special,
}

/// The entries of the tar archive in `drive`. It reads their headers and long names, and no content.
/// `read` fills a buffer from a physical address.
///
/// # Errors
///
/// If the drive holds no tar archive, an entry runs past its end, or `read` fails.
pub fn list(
    drive: &Drive,
    mut read: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
) -> io::Result<Vec<Member>> {
    // The same bytes could be both kinds of archive, with other files in each.
    if indexed_archive::is_on(drive, &mut read)? {
        return Err(invalid_entry("it has an index"));
    }
    let drive = drive.start..drive.start.saturating_add(drive.length);
    let mut archive = tar::Archive::new(Reader::new(drive.clone(), read));
    let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    let mut members = Vec::new();
    let mut long_name = None;
    let mut long_target = None;
    // Without `raw`, the `tar` crate would load a long name of any size that the guest claims.
    for entry in archive.entries_with_seek()?.raw(true) {
        let entry = entry?;
        let kind = entry.header().entry_type();
        let start = drive.start + entry.raw_file_position();
        let end = start.checked_add(entry.size()).filter(|end| *end <= drive.end);
        let end = end.ok_or_else(|| invalid_entry("a file runs past its end"))?;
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
            EntryType::Link => Content::HardLink(target.unwrap_or_default()),
            _ => Content::Special,
        };
        members.push(Member { name, content });
    }
    Ok(members)
}

/// What a name of the output stands for.
#[derive(Debug, Clone, PartialEq)]
pub enum Item {
    /// A directory that the archive lists. The folders above each item exist too.
    Folder,
    /// A file: its physical addresses, and whether it is executable. Hard links share their addresses.
    File(Range<u64>, bool),
}

/// The files and folders that an archive amounts to. Proofs and extraction both take their names from
/// here, so they cannot show different contents for one name.
#[derive(Debug, Default)]
pub struct Tree {
    /// Paths sort by their components, so all that is inside a folder comes right after it.
    pub items: BTreeMap<PathBuf, Item>,
    /// The entries that are left out, each with the reason.
    pub skipped: Vec<(PathBuf, io::Error)>,
}

impl Tree {
    /// Applies `members` in order. A file replaces an earlier file of its name. It never replaces a folder,
    /// nor a folder a file.
    pub fn of(members: Vec<Member>) -> Self {
        let mut tree = Self::default();
        for Member { name, content } in members {
            if let Err(reason) = tree.add(&name, content) {
                tree.skipped.push((name, reason));
            }
        }
        tree
    }

    /// The addresses of the content of the file `name`.
    pub fn file(&self, name: &Path) -> Option<Range<u64>> {
        match self.items.get(name)? {
            Item::File(addresses, _) => Some(addresses.clone()),
            Item::Folder => None,
        }
    }

    fn add(&mut self, name: &Path, content: Content) -> io::Result<()> {
        let path = safe_relative_path(name)?;
        if path.iter().any(|part| part.len() > indexed_archive::MAX_PART_BYTES) {
            return Err(invalid_entry("its name is too long"));
        }
        let item = match content {
            Content::Folder => Item::Folder,
            Content::File(addresses, is_executable) => Item::File(addresses, is_executable),
            Content::HardLink(other) => {
                match safe_relative_path(&other).map(|other| self.items.get(&other)) {
                    Ok(Some(file @ Item::File(..))) => file.clone(),
                    _ => return Err(invalid_entry("it is a link to no output file")),
                }
            }
            Content::Special => return Err(invalid_entry("it is neither a file nor a folder")),
        };
        if path.as_os_str().is_empty() && item != Item::Folder {
            return Err(invalid_entry("it has no name"));
        }
        let is_file_above = match self.items.range(..path.clone()).next_back() {
            Some((before, Item::File(..))) => path.starts_with(before),
            _ => false,
        };
        if is_file_above || item == Item::Folder && self.file(&path).is_some() {
            return Err(invalid_entry("a file is in the way"));
        }
        if item != Item::Folder && self.is_folder(&path) {
            return Err(invalid_entry("a folder is in the way"));
        }
        self.items.insert(path, item);
        Ok(())
    }

    fn is_folder(&self, path: &Path) -> bool {
        match self.items.range(path.to_owned()..).next() {
            Some((first, item)) if first == path => *item == Item::Folder,
            Some((first, _)) => first.starts_with(path),
            None => false,
        }
    }
}

/// The error for an entry that breaks a rule, as opposed to a failure of the host's disk.
pub fn invalid_entry(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why)
}

/// `name` with no `.` in it, as a path that cannot leave the folder that it is joined to.
///
/// # Errors
///
/// If `name` is absolute or contains `..`.
pub fn safe_relative_path(name: &Path) -> io::Result<PathBuf> {
    let parts = name.components().filter(|part| *part != Component::CurDir);
    parts
        .map(|part| match part {
            Component::Normal(part) => Ok(part),
            _ => Err(invalid_entry("its name leads out of the output folder")),
        })
        .collect()
}

/// Reads a range of physical memory through a function that fills a buffer from an address.
pub struct Reader<F> {
    range: Range<u64>,
    offset: u64,
    read: F,
}

impl<F> Reader<F> {
    /// A reader at the start of `range`.
    pub fn new(range: Range<u64>, read: F) -> Self {
        Self { range, offset: 0, read }
    }
}

impl<F: FnMut(u64, &mut [u8]) -> io::Result<()>> Read for Reader<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let address = self.range.start.saturating_add(self.offset);
        let length = self.range.end.saturating_sub(address).min(buffer.len() as u64);
        if length > 0 {
            (self.read)(address, &mut buffer[..length as usize])?;
        }
        self.offset += length;
        Ok(length as usize)
    }
}

impl<F> Seek for Reader<F> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let offset = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(change) => self.offset.checked_add_signed(change),
            SeekFrom::End(change) => (self.range.end - self.range.start).checked_add_signed(change),
        };
        self.offset = offset.ok_or_else(|| invalid_entry("a file runs past its end"))?;
        Ok(self.offset)
    }
}
