//! Tar archives as trees of files: packages, the layers of an image, and a system that a guest has stored.

use crate::{
    Error, ErrorKind,
    files::{Attributes, Content, Files, Kind, Node},
};
use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::File,
    io::{self, BufReader, Seek, SeekFrom},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};
use tar::EntryType;

/// In a layer, the entry `.wh.NAME` deletes the file `NAME`.
const WHITEOUT: &[u8] = b".wh.";
/// The entry `.wh..wh..opq` deletes all that earlier layers have in its folder.
const OPAQUE: &[u8] = b".wh..opq";
const MAX_PATH_BYTES: usize = 4096;

impl Files {
    /// Lays the archive that begins at `start` of the file `archive` over the tree. The nodes refer to that
    /// file. Devices and pipes are left out.
    pub fn add_tar(&mut self, archive: &Path, start: u64) -> Result<(), Error> {
        self.read_tar(archive.into(), start).map_err(|error| {
            Error::new(
                ErrorKind::InvalidFile,
                format_args!("{} holds no whole tar archive ({error})", archive.display()),
            )
        })
    }

    fn read_tar(&mut self, source: Arc<Path>, start: u64) -> io::Result<()> {
        let mut file = BufReader::new(File::open(&source)?);
        file.seek(SeekFrom::Start(start))?;
        let mut archive = tar::Archive::new(file);
        let mut added = HashSet::<PathBuf>::new();
        for entry in archive.entries()? {
            let entry = entry?;
            let target_bytes = entry.link_name_bytes().map_or(0, |target| target.len());
            if entry.path_bytes().len().max(target_bytes) > MAX_PATH_BYTES {
                return Err(io::Error::other("a path is longer than Linux allows"));
            }
            let header = entry.header();
            let path = self.resolve_parent(&entry.path()?);
            let name = path.file_name().unwrap_or_default().as_bytes();
            if let Some(deleted) = name.strip_prefix(WHITEOUT) {
                let folder = path.parent().unwrap_or(&path);
                let top = if deleted == OPAQUE {
                    folder.into()
                } else {
                    folder.join(OsStr::from_bytes(deleted))
                };
                self.remove(&top, |old| {
                    !deleted.is_empty() && deleted != b"." && old != folder && !added.contains(old)
                });
                continue;
            }
            let target = || entry.link_name().map(|target| target.unwrap_or_default().into_owned());
            let kind = match header.entry_type() {
                EntryType::Directory => Kind::Folder,
                EntryType::Regular | EntryType::Continuous => {
                    let start = start + entry.raw_file_position();
                    let length = entry.size();
                    Kind::File(Content::Range { file: source.clone(), start, length })
                }
                EntryType::Symlink => Kind::Link(target()?),
                EntryType::Link => match self.get(&self.resolve_parent(&target()?)) {
                    Some(other) if other.kind != Kind::Folder => other.kind.clone(),
                    _ => {
                        return Err(io::Error::other(format!(
                            "{} is a link to no file",
                            path.display()
                        )));
                    }
                },
                EntryType::GNUSparse => {
                    return Err(io::Error::other(format!("{} is a sparse file", path.display())));
                }
                _ => continue,
            };
            let owner = [header.uid(), header.gid()].map(|id| id.unwrap_or(0) as u32);
            let attributes = Attributes {
                mode: header.mode()? as u16,
                owner,
                time: header.mtime().unwrap_or(0),
            };
            self.insert(&path, Node { kind, attributes });
            added.extend(path.ancestors().map(PathBuf::from));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
            files.add_tar(&path, 0).unwrap();
        }
        let paths: Vec<_> = files.iter().map(|(path, _)| path.to_str().unwrap()).collect();
        assert_eq!(paths, ["a", "a/new", "b", "b/kept", "c", "escaped"]);
    }
}
