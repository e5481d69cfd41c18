//! The indexed archive, in which a job gets its input and leaves its output. Anybody may have written it.
//!
//! A file is whatever [`find`] finds. That search reads a few entries and can end on only one, so a proof is
//! small, and no two proofs show different files for one name. `docs/machine.md` specifies the format, and
//! `linux/src/guest/archive.h` is the guest's reader.

use crate::{
    Drive,
    output_archive::{Content, Member, Reader, invalid_entry},
};
use prt_protocol::Hash;
use std::{
    cmp::Ordering,
    collections::HashSet,
    ffi::OsString,
    io::{self, BufRead, BufReader, Read},
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

/// The first bytes, with the version. No tar archive of a job starts with a zero.
pub const MAGIC: [u8; 8] = *b"\0PRTARC1";
/// The size of the header, and of each entry after it.
pub const ENTRY_BYTES: u64 = 64;
/// A file's content starts at a multiple of this.
pub const BLOCK_BYTES: u64 = 512;
/// The longest name. Linux opens no longer path.
pub const MAX_NAME_BYTES: usize = 4095;
/// The longest part of a name, between slashes.
pub const MAX_PART_BYTES: usize = 255;

/// The values of [`Entry::kind`].
#[allow(missing_docs)]
pub mod kind {
    pub const FOLDER: u64 = 1;
    pub const FILE: u64 = 2;
    pub const EXECUTABLE: u64 = 3;
    /// A symbolic link, a device, a pipe or a socket. Only an output has these.
    pub const OTHER: u64 = 4;
}

/// What the index says of one name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// The hash of the name. Entries are in the order of their keys.
    pub key: Hash,
    /// One of [`kind`].
    pub kind: u64,
    /// The offset of a file's content in the drive.
    pub start: u64,
    /// The length of that content.
    pub length: u64,
}

type Record = [u8; ENTRY_BYTES as usize];

fn word(record: &Record, index: usize) -> u64 {
    u64::from_le_bytes(record.as_chunks().0[index])
}

/// The header of an archive of `count` entries.
pub fn header(count: u64) -> Vec<u8> {
    [&MAGIC[..], &count.to_le_bytes(), &[0; 48]].concat()
}

impl Entry {
    /// Its bytes in the index.
    pub fn to_bytes(self) -> Vec<u8> {
        let words = [self.kind, self.start, self.length, 0].map(u64::to_le_bytes);
        [&self.key.0, words.as_flattened()].concat()
    }

    fn from_bytes(record: &Record) -> Self {
        let key = Hash(record.as_chunks().0[0]);
        Self { key, kind: word(record, 4), start: word(record, 5), length: word(record, 6) }
    }

    fn content(self, drive: &Drive) -> io::Result<Content> {
        match self.kind {
            kind::FOLDER => Ok(Content::Folder),
            kind::OTHER => Ok(Content::Special),
            kind::FILE | kind::EXECUTABLE => {
                if self.start > drive.length || self.length > drive.length - self.start {
                    return Err(invalid_entry("a file lies outside the drive"));
                }
                let start = drive.start + self.start;
                Ok(Content::File(start..start + self.length, self.kind == kind::EXECUTABLE))
            }
            _ => Err(invalid_entry("an entry is of no known kind")),
        }
    }
}

/// Whether `drive` holds an indexed archive. `read` fills a buffer from a physical address.
///
/// # Errors
///
/// If `read` fails.
pub fn is_on(
    drive: &Drive,
    mut read: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
) -> io::Result<bool> {
    let mut magic = [0; MAGIC.len()];
    read(drive.start, &mut magic)?;
    Ok(magic == MAGIC)
}

fn entry_count(
    drive: &Drive,
    read: &mut impl FnMut(u64, &mut [u8]) -> io::Result<()>,
) -> io::Result<u64> {
    let mut header: Record = [0; _];
    read(drive.start, &mut header)?;
    let count = word(&header, 1);
    if !header.starts_with(&MAGIC) {
        return Err(invalid_entry("it has no index"));
    }
    if count >= drive.length / ENTRY_BYTES {
        return Err(invalid_entry("its index is larger than the drive"));
    }
    Ok(count)
}

/// What the archive in `drive` has under `name`, if anything.
///
/// # Errors
///
/// If the drive holds no indexed archive, the entry is invalid, or `read` fails.
pub fn find(
    drive: &Drive,
    name: &Path,
    mut read: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
) -> io::Result<Option<Content>> {
    let key = Hash::of(name.as_os_str().as_encoded_bytes());
    let mut low = 0;
    let mut high = entry_count(drive, &mut read)?;
    while low < high {
        let middle = (low + high) / 2;
        let mut record: Record = [0; _];
        read(drive.start + (1 + middle) * ENTRY_BYTES, &mut record)?;
        let entry = Entry::from_bytes(&record);
        match entry.key.0.cmp(&key.0) {
            Ordering::Less => low = middle + 1,
            Ordering::Greater => high = middle,
            Ordering::Equal => return entry.content(drive).map(Some),
        }
    }
    Ok(None)
}

/// Whether `name` is spelled as an archive must spell it.
pub fn is_valid_name(name: &[u8]) -> bool {
    let is_valid_part = |part: &[u8]| {
        !matches!(part, b"" | b"." | b"..") && part.len() <= MAX_PART_BYTES && !part.contains(&0)
    };
    name.len() <= MAX_NAME_BYTES && name.split(|byte| *byte == b'/').all(is_valid_part)
}

/// All entries of the archive in `drive`, each folder right before what is in it. It checks that [`find`] finds
/// exactly these: there are as many distinct names as entries, and each is found.
///
/// # Errors
///
/// If the archive breaks a rule of the format, or `read` fails.
pub fn list(
    drive: &Drive,
    mut read: impl FnMut(u64, &mut [u8]) -> io::Result<()> + Clone,
) -> io::Result<Vec<Member>> {
    let count = entry_count(drive, &mut read)?;
    let names_start = drive.start + (1 + count) * ENTRY_BYTES;
    let names = Reader::new(names_start..drive.start + drive.length, read.clone());
    let mut names = BufReader::new(names);
    let mut members: Vec<Member> = Vec::new();
    let mut folders = HashSet::from([PathBuf::new()]);
    let mut names_end = names_start;
    for _ in 0..count {
        let mut name = Vec::new();
        let mut limited = names.by_ref().take(MAX_NAME_BYTES as u64 + 1);
        names_end += limited.read_until(0, &mut name)? as u64;
        if name.pop() != Some(0) || !is_valid_name(&name) {
            return Err(invalid_entry("a name is invalid"));
        }
        let name = PathBuf::from(OsString::from_vec(name));
        if members.last().is_some_and(|last| last.name >= name) {
            return Err(invalid_entry("its names are out of order, or one comes twice"));
        }
        if !name.parent().is_some_and(|parent| folders.contains(parent)) {
            return Err(invalid_entry("a name is in no folder"));
        }
        let content = find(drive, &name, &mut read)?
            .ok_or_else(|| invalid_entry("its index does not lead to one of its names"))?;
        if content == Content::Folder {
            folders.insert(name.clone());
        }
        members.push(Member { name, content });
    }
    check_apart(&members, names_end)?;
    Ok(members)
}

/// Checks that each file is a hard link to an earlier one, or lies after them all and after the address `free`.
/// So the files take no more room than the drive.
fn check_apart(members: &[Member], mut free: u64) -> io::Result<()> {
    let mut earlier = HashSet::new();
    for member in members {
        if let Content::File(addresses, _) = &member.content
            && earlier.insert(addresses)
        {
            if addresses.start < free {
                return Err(invalid_entry("its files overlap"));
            }
            free = addresses.end;
        }
    }
    Ok(())
}
