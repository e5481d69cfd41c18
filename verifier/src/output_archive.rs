//! The output drive: a tar archive that a hostile guest may have written.

use crate::Drive;
use std::{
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
#[derive(PartialEq)]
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

/// The entries of the archive in `drive`. It reads their headers and long names, and no content.
/// `read` fills a buffer from a physical address.
///
/// # Errors
///
/// If the drive holds no tar archive, an entry runs past its end, or `read` fails.
pub fn list(
    drive: &Drive,
    read: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
) -> io::Result<Vec<Member>> {
    let drive = drive.start..drive.start.saturating_add(drive.length);
    let mut archive = tar::Archive::new(Reader::new(drive.clone(), read));
    let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    let (mut members, mut long_name, mut long_target) = (Vec::new(), None, None);
    // Without `raw`, the `tar` crate would load a long name of any size that the guest claims.
    for entry in archive.entries_with_seek()?.raw(true) {
        let entry = entry?;
        let (kind, start) = (entry.header().entry_type(), drive.start + entry.raw_file_position());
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

/// The addresses of the content of the file `name`. The last entry of a name is the one that counts,
/// and a hard link names an earlier one.
pub fn find(members: &[Member], name: &Path) -> Option<Range<u64>> {
    let mut wanted = name.to_owned();
    for member in members.iter().rev() {
        match &member.content {
            _ if safe_relative_path(&member.name).ok().as_ref() != Some(&wanted) => {}
            Content::File(range, _) => return Some(range.clone()),
            Content::HardLink(other) => wanted = safe_relative_path(other).ok()?,
            _ => break,
        }
    }
    None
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
