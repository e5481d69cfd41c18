//! A job's input: from a file or a folder of the host to the bytes of the input drive.

use crate::{
    At, BuildEvent, Error, ErrorKind, OUTPUT_DRIVE,
    boot::{DRIVE_UNIT, MIB, OVERLAY_DRIVE, ROOT_DRIVE},
    erofs,
    files::{Content, Files, Kind},
    log::Log,
    user_files::UserFiles,
};
use prt_emulator_core::{Drive, DriveError, DriveHash, INPUT_DRIVE, Snapshot};
use prt_protocol::Hash;
use prt_verifier::internal::{
    indexed_archive::{self, BLOCK_BYTES, ENTRY_BYTES, Entry, kind},
    merkle::PAGE_BYTES,
};
use std::{
    cell::RefCell,
    io::{self, Read},
    path::{Path, PathBuf},
};

/// What a program is to find on its input drive. Only names, bytes and the executable bit count, so equal files
/// give an equal hash.
#[derive(Debug, Clone)]
pub struct Input {
    /// The drive's bytes, in order.
    pieces: Vec<Content>,
    left_out: Option<PathBuf>,
}

fn is_linux_program(drives: &[Drive]) -> bool {
    [ROOT_DRIVE, OVERLAY_DRIVE].iter().all(|name| drives.iter().any(|drive| drive.name == *name))
}

/// Fails if `machine` is a Linux job of release 1 or 2. Its input drive lies over the whole system, and holds a
/// part of the program. So another input could be another program, and its program hash means nothing.
///
/// # Errors
///
/// [`ErrorKind::OldJob`] if it is one.
pub fn check_takes_input(machine: &Snapshot) -> Result<(), Error> {
    let drives = machine.drives();
    let [root, input, output, ..] = &drives[..] else { return Ok(()) };
    let mut head = [0; PAGE_BYTES];
    let is_old = [root, input, output].map(|drive| &drive.name)
        == [ROOT_DRIVE, INPUT_DRIVE, OUTPUT_DRIVE]
        && machine.read(input.start, &mut head).is_ok()
        && (erofs::is_image(&head) || head.starts_with(b"hsqs"));
    if is_old {
        let cause = "this job is of release 1 or 2, whose input is not apart from its program";
        return Err(Error::new(ErrorKind::OldJob, cause));
    }
    Ok(())
}

impl Input {
    /// Reads the file or the folder `path` for a machine with these `drives`. It becomes an indexed archive, which
    /// a Linux program finds at `/input`. Only a single file for any other machine becomes the drive's plain bytes.
    /// Links, `.prtignore` and secrets are treated as in a build, and no file is changed.
    ///
    /// # Errors
    ///
    /// If a file cannot be read, holds a `prt` key, or has too long a name.
    pub fn read(
        path: &Path,
        drives: &[Drive],
        on_event: impl FnMut(BuildEvent),
    ) -> Result<Self, Error> {
        let on_event = RefCell::new(on_event);
        let log = Log(&|event| on_event.borrow_mut()(event));
        let (files, left_out) = UserFiles::read_data(path, &log)?;
        let pieces = if path.is_dir() || is_linux_program(drives) {
            Self::archive_of(&files, Path::new(""))?.pieces
        } else {
            files.contents().map(|(_, content)| content.clone()).collect()
        };
        Ok(Self { pieces, left_out })
    }

    /// The first entry of its folder that is not in it, such as one that a `.prtignore` names. Whoever checks a
    /// stranger's folder must refuse that: an equal hash says nothing of such a file.
    pub fn left_out(&self) -> Option<&Path> {
        self.left_out.as_deref()
    }

    /// The indexed archive of what `files` have within `folder`. That of no files is empty.
    pub(crate) fn archive_of(files: &Files, folder: &Path) -> Result<Self, Error> {
        let mut members = Vec::new();
        let mut names = Vec::<u8>::new();
        for (path, node) in files.iter().filter(|(path, _)| *path != folder) {
            let Ok(path) = path.strip_prefix(folder) else { continue };
            let name = path.as_os_str().as_encoded_bytes();
            if !indexed_archive::is_valid_name(name) {
                let cause = format_args!("Linux takes no file named {}; rename it", path.display());
                return Err(Error::new(ErrorKind::InvalidFile, cause));
            }
            names.extend(name.iter().chain(&[0]));
            members.push((Hash::of(name), node));
        }
        if members.is_empty() {
            return Ok(Self { pieces: Vec::new(), left_out: None });
        }

        let count = members.len() as u64;
        let mut end = (1 + count) * ENTRY_BYTES + names.len() as u64;
        let mut entries = Vec::new();
        let mut pieces = Vec::new();
        for (key, node) in members {
            let Kind::File(content) = &node.kind else {
                entries.push(Entry { key, kind: kind::FOLDER, start: 0, length: 0 });
                continue;
            };
            let length = content.len();
            // A large file starts on a page, so that its pages are the same chunks in every input.
            let unit = if length < PAGE_BYTES as u64 { BLOCK_BYTES } else { PAGE_BYTES as u64 };
            let start = end.next_multiple_of(unit);
            let is_executable = node.attributes.mode & 0o100 != 0;
            let kind = if is_executable { kind::EXECUTABLE } else { kind::FILE };
            entries.push(Entry { key, kind, start, length });
            pieces.push(Content::Bytes(vec![0; (start - end) as usize].into()));
            pieces.push(content.clone());
            end = start + length;
        }
        entries.sort_unstable_by_key(|entry| entry.key.0);
        let mut index = indexed_archive::header(count);
        index.extend(entries.into_iter().flat_map(Entry::to_bytes));
        index.extend(names);
        pieces.insert(0, Content::Bytes(index.into()));
        Ok(Self { pieces, left_out: None })
    }

    /// How many bytes of a drive it takes.
    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(Content::len).sum()
    }

    /// Fails unless it fits a drive of `length` bytes.
    pub(crate) fn check_fits(&self, length: u64, is_for_linux: bool) -> Result<(), Error> {
        let bytes = self.bytes();
        if bytes <= length {
            return Ok(());
        }
        let mebibytes = bytes.next_multiple_of(DRIVE_UNIT) / MIB;
        Err(Error::new(
            ErrorKind::InputTooLarge { mebibytes, is_for_linux },
            format_args!("the input takes {bytes} bytes, and the input drive has {length}"),
        ))
    }

    /// `machine` with this input in place of its own.
    ///
    /// # Errors
    ///
    /// If the machine takes no input, this one does not fit, or a file has changed since it was read.
    pub fn put_into(&self, machine: &Snapshot) -> Result<Snapshot, Error> {
        check_takes_input(machine)?;
        let drives = machine.drives();
        let is_for_linux = is_linux_program(&drives);
        match drives.iter().find(|drive| drive.name == INPUT_DRIVE) {
            Some(drive) => self.check_fits(drive.length, is_for_linux)?,
            None if is_for_linux => {
                let cause = "this program has files of its own in /input, and so takes no input";
                return Err(Error::new(ErrorKind::InputInProgram, cause));
            }
            None => {}
        }
        machine.with_input(self.reader()).map_err(|error| match error {
            DriveError::Read(error) => Error::new(ErrorKind::InvalidFile, error),
            other => Error::new(ErrorKind::NoInputDrive, other),
        })
    }

    /// The hash that a drive of the size of `drive` has with this input. `None` if it does not fit.
    ///
    /// # Errors
    ///
    /// If a file has changed since it was read.
    pub fn hash_on(&self, drive: &DriveHash) -> Result<Option<Hash>, Error> {
        drive.hash_with(self.reader()).map_err(|error| Error::new(ErrorKind::InvalidFile, error))
    }

    /// Writes the drive's bytes into a new file.
    pub(crate) fn save(&self, target: &Path) -> Result<(), Error> {
        let mut file = io::BufWriter::new(std::fs::File::create(target).at(target)?);
        self.pieces.iter().try_for_each(|piece| piece.copy(&mut file, target))?;
        io::Write::flush(&mut file).at(target)
    }

    fn reader(&self) -> impl Read {
        Pieces { rest: &self.pieces, open: None }
    }
}

/// Reads one piece after another, with one file open at a time.
struct Pieces<'a> {
    rest: &'a [Content],
    /// The first of them, with how many of its bytes are still to come.
    open: Option<(Box<dyn Read + 'a>, u64)>,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(piece) = self.rest.first() {
            let (reader, left) = match &mut self.open {
                Some(open) => open,
                None => self.open.insert((piece.open().map_err(io::Error::other)?, piece.len())),
            };
            if *left > 0 {
                let count = reader.read(buffer).at(piece.path()).map_err(io::Error::other)?;
                if count == 0 && !buffer.is_empty() {
                    let path = piece.path().display();
                    return Err(io::Error::other(format!("{path} has changed; try again")));
                }
                *left -= count as u64;
                return Ok(count);
            }
            self.open = None;
            self.rest = &self.rest[1..];
        }
        Ok(0)
    }
}
