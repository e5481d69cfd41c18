//! A store's file in a simulation. It is a real file, which nobody waits for.

use crate::StoreError;
use redb::{BackendError, StorageBackend};
use std::{fs::File, os::unix::fs::FileExt, path::Path};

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
