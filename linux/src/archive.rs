//! Finding the files of a job's input or output on their drive, and proving them.

use crate::{At, Error, ErrorKind};
use prt_emulator_core::{Drive, FileProver, INPUT_DRIVE, Snapshot};
use prt_verifier::internal::{
    file_proof::Archive,
    indexed_archive,
    output_archive::{self, Content, Item, MAX_PATH_BYTES, OUTPUT_DRIVE, Tree, safe_relative_path},
};
use std::{
    io,
    ops::Range,
    path::{Path, PathBuf},
};

/// The files of one state's input drive or output drive. Proofs of many files share their work.
#[derive(Debug)]
pub struct JobFiles<'a> {
    snapshot: &'a Snapshot,
    drive: Drive,
    archive: Archive,
    /// For a tar archive: what it holds, and the addresses that listing it read.
    tar: Option<(Tree, Vec<Range<u64>>)>,
    prover: FileProver<'a>,
}

/// A file of a job's drive that has been found.
#[derive(Debug, Clone)]
pub struct LocatedFile {
    snapshot: Snapshot,
    archive: Archive,
    name: PathBuf,
    content: Range<u64>,
    /// The addresses that finding it read. A verifier finds it again, so a proof holds them.
    index: Vec<Range<u64>>,
}

pub(crate) fn reader(snapshot: &Snapshot) -> impl Fn(u64, &mut [u8]) -> io::Result<()> + Clone {
    |address, buffer| snapshot.read(address, buffer).map_err(io::Error::other)
}

/// A reader that adds the addresses that it reads to `read`.
fn recorder(
    snapshot: &Snapshot,
    read: &mut Vec<Range<u64>>,
) -> impl FnMut(u64, &mut [u8]) -> io::Result<()> {
    move |address, buffer| {
        read.push(address..address + buffer.len() as u64);
        reader(snapshot)(address, buffer)
    }
}

fn invalid(archive: Archive, cause: io::Error) -> Error {
    let (kind, what) = match archive {
        Archive::TarOutput => (ErrorKind::InvalidOutput, "output drive holds no tar archive"),
        Archive::Output => (ErrorKind::InvalidOutput, "output drive holds no valid archive"),
        Archive::Input => (ErrorKind::InvalidInput, "input drive holds no valid archive"),
    };
    Error::new(kind, format_args!("the {what} ({cause}); check the job"))
}

impl<'a> JobFiles<'a> {
    /// The files that a job has left in `/output`, in its final state.
    ///
    /// # Errors
    ///
    /// If the machine has no output drive, or that holds no archive.
    pub fn output(snapshot: &'a Snapshot) -> Result<Self, Error> {
        let missing = || Error::new(ErrorKind::NoOutputDrive, "this machine has no output drive");
        let mut files = Self::on(snapshot, Archive::Output).ok_or_else(missing)?;
        if indexed_archive::is_on(&files.drive, reader(snapshot)).unwrap_or(false) {
            return Ok(files);
        }
        let mut headers = Vec::new();
        let members = output_archive::list(&files.drive, recorder(snapshot, &mut headers))
            .map_err(|error| invalid(Archive::TarOutput, error))?;
        files.archive = Archive::TarOutput;
        files.tar = Some((Tree::of(members), headers));
        Ok(files)
    }

    /// The files that a job finds in `/input`, in its initial state.
    ///
    /// # Errors
    ///
    /// If the machine has no input drive, or is a job of release 1 or 2.
    pub fn input(snapshot: &'a Snapshot) -> Result<Self, Error> {
        crate::check_takes_input(snapshot)?;
        let missing = || Error::new(ErrorKind::NoInputDrive, "this machine has no input drive");
        let files = Self::on(snapshot, Archive::Input).ok_or_else(missing)?;
        if !indexed_archive::is_on(&files.drive, reader(snapshot)).unwrap_or(false) {
            let cause = "the input drive is empty, or holds plain bytes and no files";
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        Ok(files)
    }

    fn on(snapshot: &'a Snapshot, archive: Archive) -> Option<Self> {
        let drive = snapshot.drives().into_iter().find(|drive| drive.name == archive.drive())?;
        Some(Self { snapshot, drive, archive, tar: None, prover: FileProver::new(snapshot) })
    }

    /// All that the archive holds.
    pub(crate) fn into_tree(self) -> Result<Tree, Error> {
        match self.tar {
            Some((tree, _)) => Ok(tree),
            None => self.list_index(),
        }
    }

    fn list_index(&self) -> Result<Tree, Error> {
        let members = indexed_archive::list(&self.drive, reader(self.snapshot));
        members.map(Tree::of).map_err(|error| invalid(self.archive, error))
    }

    /// `name` as a proof spells it.
    ///
    /// # Errors
    ///
    /// If it leads out of the drive's folder.
    pub fn name(&self, name: &Path) -> Result<PathBuf, Error> {
        name_within(&self.drive.name, name)
    }

    /// The names of all files within `folder` and the folders below it, in order. `.` is the top.
    ///
    /// # Errors
    ///
    /// If the archive is invalid, or `folder` leads out of it.
    pub fn names_within(&self, folder: &Path) -> Result<Vec<PathBuf>, Error> {
        let folder = self.name(folder)?;
        let within = |tree: &Tree| {
            let files = tree.items.iter().filter(|(_, item)| **item != Item::Folder);
            let names = files.map(|(name, _)| name);
            names.filter(|name| name.starts_with(&folder) && **name != folder).cloned().collect()
        };
        match &self.tar {
            Some((tree, _)) => Ok(within(tree)),
            None => Ok(within(&self.list_index()?)),
        }
    }

    /// Finds the file `name`, to read or prove it.
    ///
    /// # Errors
    ///
    /// If there is no such file, or `name` leads out of the drive's folder.
    pub fn locate(&self, name: &Path) -> Result<LocatedFile, Error> {
        let relative = self.name(name)?;
        let mut index = Vec::new();
        let content = if let Some((tree, headers)) = &self.tar {
            index.clone_from(headers);
            tree.file(&relative)
        } else {
            let read = recorder(self.snapshot, &mut index);
            match indexed_archive::find(&self.drive, &relative, read) {
                Ok(Some(Content::File(addresses, _))) => Some(addresses),
                Ok(_) => None,
                Err(error) => return Err(invalid(self.archive, error)),
            }
        };
        let Some(content) = content else {
            let kind = match self.archive {
                Archive::Input => ErrorKind::NoSuchInputFile,
                Archive::Output | Archive::TarOutput => ErrorKind::NoSuchFile,
            };
            let cause = format_args!("the {} has no file {}", self.drive.name, name.display());
            return Err(Error::new(kind, cause));
        };
        let snapshot = self.snapshot.clone();
        Ok(LocatedFile { snapshot, archive: self.archive, name: relative, content, index })
    }

    /// The same as [`LocatedFile::prove`] for a `file` from [`locate`](Self::locate), but quicker for many files.
    ///
    /// # Errors
    ///
    /// As for that.
    pub fn prove(&self, file: &LocatedFile) -> Result<Vec<u8>, Error> {
        file.prove_with(&self.prover)
    }
}

impl LocatedFile {
    /// The physical addresses of the file's content, for [`Snapshot::read`].
    pub fn addresses(&self) -> Range<u64> {
        self.content.clone()
    }

    /// A proof, for [`verify_range`](prt_verifier::verify_range), that the drive has a file with this name and
    /// this whole content. Beside the content it holds about 10 KB among 100,000 files, and no other name. For the
    /// tar archive of a job of release 1 or 2, it holds every name, and about 700 bytes for each.
    ///
    /// # Errors
    ///
    /// If the name is longer than 4,096 bytes.
    pub fn prove(&self) -> Result<Vec<u8>, Error> {
        self.prove_with(&FileProver::new(&self.snapshot))
    }

    fn prove_with(&self, prover: &FileProver) -> Result<Vec<u8>, Error> {
        if self.name.as_os_str().len() as u64 > MAX_PATH_BYTES {
            return Err(Error::new(
                ErrorKind::NameTooLong,
                format_args!("{} is too long a name to prove", self.name.display()),
            ));
        }
        let mut addresses = self.index.clone();
        addresses.push(self.addresses());
        Ok(prover.prove(self.archive, &self.name, &addresses))
    }
}

/// Finds the file `name` of the output drive, to read or prove it. `name` is relative to `/output`.
///
/// # Errors
///
/// If the machine has no output drive, the drive holds no archive, `name` leads out of `/output`, or
/// the archive has no such file.
pub fn locate_output(snapshot: &Snapshot, name: &Path) -> Result<LocatedFile, Error> {
    JobFiles::output(snapshot)?.locate(name)
}

/// `name` as a proof spells it: relative to `/output`, with no `.` component. Compare it with
/// [`ProvenRange::file`](prt_verifier::ProvenRange::file).
///
/// # Errors
///
/// If it leads out of `/output`.
pub fn output_name(name: &Path) -> Result<PathBuf, Error> {
    name_within(OUTPUT_DRIVE, name)
}

/// The same for `/input` and [`ProvenRange::input_file`](prt_verifier::ProvenRange::input_file).
///
/// # Errors
///
/// If it leads out of `/input`.
pub fn input_name(name: &Path) -> Result<PathBuf, Error> {
    name_within(INPUT_DRIVE, name)
}

fn name_within(folder: &str, name: &Path) -> Result<PathBuf, Error> {
    let relative = name.strip_prefix(Path::new("/").join(folder)).unwrap_or(name);
    let leads_out = |error: io::Error| {
        io::Error::new(error.kind(), format!("its name leads out of the {folder} folder"))
    };
    safe_relative_path(relative).map_err(leads_out).at(name)
}
