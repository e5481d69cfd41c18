//! Tar archives as trees of files: packages, the layers of an image, and a system that a guest has stored.

use crate::{
    files::{Attributes, Content, Files, Kind, Node, Special},
    log::FileWarnings,
    sparse::{self, PaxRecords},
};
use std::{
    cell::Cell,
    collections::HashSet,
    ffi::OsStr,
    io::{self, BufReader, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use tar::{Entry, EntryType};

/// In a layer, the entry `.wh.NAME` deletes the file `NAME`.
const WHITEOUT: &[u8] = b".wh.";
/// The entry `.wh..wh..opq` deletes all that earlier layers have in its folder.
const OPAQUE: &[u8] = b".wh..opq";
const MAX_PATH_BYTES: usize = 4096;
/// An entry's long names and PAX records are read into memory.
const MAX_HEADER_BYTES: u64 = 16 << 20;
pub(crate) const BLOCK: u64 = 512;
/// The most that an image may take without compression, and with the holes of its sparse files filled.
pub(crate) const MAX_UNPACKED_BYTES: u64 = 32 << 30;
/// GNU tar's type for a folder of an incremental archive.
const GNU_DUMP_FOLDER: u8 = b'D';
pub(crate) const LOSES_ATTRIBUTES: &str =
    "loses its extended attributes or ACLs, which a job's drives do not hold";

pub(crate) struct TarReader<'a> {
    /// Where sparse files are written out.
    scratch: &'a Path,
    has_whiteouts: bool,
    /// The bytes of all files so far.
    unpacked: u64,
    pub warnings: FileWarnings,
}

impl<'a> TarReader<'a> {
    pub fn new(scratch: &'a Path) -> Self {
        Self { scratch, has_whiteouts: false, unpacked: 0, warnings: FileWarnings::default() }
    }

    pub fn of_layers(scratch: &'a Path) -> Self {
        Self { has_whiteouts: true, ..Self::new(scratch) }
    }

    /// Lays `archive` over `files`. The nodes refer to its content.
    pub fn add(&mut self, files: &mut Files, archive: &Content) -> io::Result<()> {
        // Some tools do not fill the last block.
        let padding = io::repeat(0).take(archive.len().next_multiple_of(BLOCK) - archive.len());
        let bytes = BufReader::new(archive.open().map_err(io::Error::other)?).chain(padding);
        let mut added = HashSet::<PathBuf>::new();
        let entry_end = Cell::new(0);
        let bytes = HeaderLimit { bytes, position: 0, entry_end: &entry_end };
        for entry in tar::Archive::new(bytes).entries()? {
            let mut entry = entry?;
            let entry_type = entry.header().entry_type();
            let stored_bytes = if entry_type.is_gnu_sparse() {
                entry.header().entry_size()?
            } else {
                entry.size()
            };
            entry_end.set(entry.raw_file_position().saturating_add(stored_bytes));
            if entry_type.is_pax_global_extensions() {
                continue;
            }
            let (records, is_whole) = pax_records(&mut entry)?;
            let name =
                sparse::real_name(&records).map_or_else(|| entry.path_bytes().into(), Vec::from);
            let target_bytes = entry.link_name_bytes().map_or(0, |target| target.len());
            check_length(name.len().max(target_bytes))?;
            let path = files.resolve_parent(Path::new(OsStr::from_bytes(&name)));
            check_length(path.as_os_str().len())?;
            if self.has_whiteouts && apply_whiteout(files, &path, &added) {
                continue;
            }
            if !is_whole {
                let cause = "has a PAX record with a line break, so it may lose an attribute or a part of its name";
                self.warnings.add_in_guest(&path, cause);
            }
            if records.iter().any(|(key, _)| key.contains(".xattr.") || key.contains(".acl.")) {
                self.warnings.add_in_guest(&path, LOSES_ATTRIBUTES);
            }
            let node = self.node(files, archive, &mut entry, &records);
            match node.map_err(|error| io::Error::other(format!("/{}: {error}", path.display())))? {
                Some(node) => files.insert(&path, node),
                None => {
                    let letter = entry_type.as_byte().escape_ascii();
                    self.warnings.add_in_guest(
                        &path,
                        format!("has the unknown tar type {letter}, and is left out"),
                    );
                }
            }
            added.extend(path.ancestors().map(PathBuf::from));
        }
        Ok(())
    }

    /// `None` for an entry of an unknown type.
    fn node(
        &mut self,
        files: &mut Files,
        archive: &Content,
        entry: &mut Entry<impl Read>,
        records: &PaxRecords,
    ) -> io::Result<Option<Node>> {
        let header = entry.header().clone();
        let target = entry.link_name()?.unwrap_or_default().into_owned();
        let device = || {
            io::Result::Ok(
                [header.device_major()?, header.device_minor()?].map(Option::unwrap_or_default),
            )
        };
        let kind = match header.entry_type() {
            EntryType::Directory => Kind::Folder,
            // The oldest format has no type for folders.
            EntryType::Regular if entry.path_bytes().ends_with(b"/") => Kind::Folder,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                Kind::File(self.content(archive, entry, records)?)
            }
            EntryType::Symlink => Kind::Link(target),
            EntryType::Link => {
                let node = files.hard_link_to(&files.resolve_parent(&target));
                let missing = || {
                    io::Error::other(format!(
                        "it is a hard link to {}, which is no file",
                        target.display()
                    ))
                };
                return node.map(Some).ok_or_else(missing);
            }
            EntryType::Fifo => Kind::Special(Special::Fifo),
            EntryType::Char => Kind::Special(Special::CharacterDevice(device()?)),
            EntryType::Block => Kind::Special(Special::BlockDevice(device()?)),
            other if other.as_byte() == GNU_DUMP_FOLDER => Kind::Folder,
            _ => return Ok(None),
        };
        let attributes = Attributes {
            mode: header.mode()? as u16 & 0o7777,
            owner: [header.uid(), header.gid()].map(|id| id.unwrap_or(0) as u32),
            time: header.mtime().unwrap_or(0),
        };
        Ok(Some(Node { kind, attributes, inode: None }))
    }

    fn content(
        &mut self,
        archive: &Content,
        entry: &mut Entry<impl Read>,
        records: &PaxRecords,
    ) -> io::Result<Content> {
        let sparse_length = sparse::real_length(entry, records)?;
        self.unpacked = self.unpacked.saturating_add(sparse_length.unwrap_or(entry.size()));
        if self.unpacked > MAX_UNPACKED_BYTES {
            return Err(too_large());
        }
        if let Some(length) = sparse_length {
            return sparse::expand(entry, records, length, self.scratch);
        }
        if entry.raw_file_position() + entry.size() > archive.len() {
            return Err(io::Error::other("it is cut short"));
        }
        Ok(archive.part(entry.raw_file_position(), entry.size()))
    }
}

/// An archive that cannot be read far past the end of the entry that was last found.
struct HeaderLimit<'a, R> {
    bytes: R,
    position: u64,
    entry_end: &'a Cell<u64>,
}

impl<R: Read> Read for HeaderLimit<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position.saturating_sub(self.entry_end.get()) > MAX_HEADER_BYTES {
            return Err(io::Error::other("an entry's headers take more than 16 MiB"));
        }
        let count = self.bytes.read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

fn check_length(path_bytes: usize) -> io::Result<()> {
    if path_bytes > MAX_PATH_BYTES {
        return Err(io::Error::other("a path is longer than Linux allows"));
    }
    Ok(())
}

pub(crate) fn too_large() -> io::Error {
    io::Error::other(format!("the files take more than {} GiB", MAX_UNPACKED_BYTES >> 30))
}

/// The entry's records, and whether all could be read.
fn pax_records(entry: &mut Entry<impl Read>) -> io::Result<(PaxRecords, bool)> {
    let mut records = Vec::new();
    let mut is_whole = true;
    for record in entry.pax_extensions()?.into_iter().flatten() {
        match record {
            Ok(record) => records.push((
                String::from_utf8_lossy(record.key_bytes()).into(),
                record.value_bytes().into(),
            )),
            Err(_) => is_whole = false,
        }
    }
    Ok((records, is_whole))
}

/// If `path` is a whiteout, this deletes what it names, except what its own layer has `added`.
fn apply_whiteout(files: &mut Files, path: &Path, added: &HashSet<PathBuf>) -> bool {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let Some(deleted) = name.strip_prefix(WHITEOUT) else { return false };
    let folder = path.parent().unwrap_or(path);
    let top =
        if deleted == OPAQUE { folder.into() } else { folder.join(OsStr::from_bytes(deleted)) };
    if !deleted.is_empty() && deleted != b"." {
        files.remove(&top, |old| old != folder && !added.contains(old));
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs::File;

    #[test]
    fn later_layers_replace_and_delete_and_never_leave_the_tree() {
        let folder = tempfile::tempdir().unwrap();
        let mut files = Files::default();
        let layers = [
            &["a/old", "a/deep/old", "b/kept", "b/gone/x", "c/x"][..],
            &["a/new", "a/.wh..wh..opq", "b/.wh.gone", "c", "../../escaped", "b/.wh...", "b/.wh."],
        ];
        for (index, names) in layers.into_iter().enumerate() {
            let path = folder.path().join(index.to_string());
            let mut archive = tar::Builder::new(File::create(&path).unwrap());
            for name in names {
                let mut header = tar::Header::new_gnu();
                header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
                header.set_size(0);
                header.set_mode(0o644);
                header.set_cksum();
                archive.append(&header, io::empty()).unwrap();
            }
            archive.finish().unwrap();
            let mut reader = TarReader::of_layers(folder.path());
            reader.add(&mut files, &Content::of_file(&path).unwrap()).unwrap();
        }
        let paths: Vec<_> = files.iter().map(|(path, _)| path.to_str().unwrap()).collect();
        assert_eq!(paths, ["a", "a/new", "b", "b/kept", "c", "escaped"]);
    }
}
