//! The file that holds the pages of the chunk store, one in each slot.

use prt_emulator_core::MAX_CHUNK_BYTES;
use serde::{Deserialize, Serialize};
use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

pub(super) const SLOT_BYTES: u64 = MAX_CHUNK_BYTES as u64;

/// Where a page is, and how to tell that it is still there.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Place {
    pub slot: u64,
    checksum: u32,
}

#[derive(Debug)]
pub(super) struct PageFile(File);

impl PageFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).create(true).truncate(false).open(path).map(Self)
    }

    pub fn file(&self) -> &File {
        &self.0
    }

    pub fn write(&self, slot: u64, page: &[u8; MAX_CHUNK_BYTES]) -> io::Result<Place> {
        self.0.write_all_at(page, slot * SLOT_BYTES)?;
        Ok(Place { slot, checksum: crc32fast::hash(page) })
    }

    /// `None` if the slot is damaged, or holds another page by now.
    pub fn read(&self, place: Place) -> Option<Vec<u8>> {
        let mut page = vec![0; MAX_CHUNK_BYTES];
        self.0.read_exact_at(&mut page, place.slot * SLOT_BYTES).ok()?;
        (crc32fast::hash(&page) == place.checksum).then_some(page)
    }

    /// Gives the space of `slots` back to the file system. Where that fails, it serves the next pages.
    #[cfg(target_os = "linux")]
    pub fn discard(&self, mut slots: Vec<u64>) {
        use rustix::fs::{FallocateFlags, fallocate};
        slots.sort_unstable();
        for run in slots.chunk_by(|one, next| one + 1 == *next) {
            let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(&self.0, flags, run[0] * SLOT_BYTES, run.len() as u64 * SLOT_BYTES);
        }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn discard(&self, _slots: Vec<u64>) {}
}
