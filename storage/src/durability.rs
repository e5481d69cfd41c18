//! Waiting for the disk. This module serves the other crates of `prt`, and is no stable interface.

use crate::StoreError;
use redb::{BackendError, StorageBackend};
use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

/// Whether a write waits until it is on the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// It does, and so survives a power cut.
    Synced,
    /// It does not, and survives only the end of the process.
    Unsynced,
}

impl Durability {
    /// Waits until `file` is on the disk.
    pub fn sync(self, file: &File) -> io::Result<()> {
        match self {
            Self::Synced => file.sync_all(),
            Self::Unsynced => Ok(()),
        }
    }

    /// Makes a new name in a directory survive a power cut.
    pub fn sync_parent(self, path: &Path) -> io::Result<()> {
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        self.sync(&File::open(parent.unwrap_or(Path::new(".")))?)
    }
}

/// A database file whose writes nobody waits for.
#[derive(Debug)]
pub(crate) struct Unsynced(File);

impl Unsynced {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path);
        file.map(Self).map_err(|error| StoreError::io(path, error))
    }
}

impl StorageBackend for Unsynced {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_exact_at(bytes, offset)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_all_at(bytes, offset)?)
    }
}
