//! Executable memory that is never writable: an anonymous file, mapped only to read and execute,
//! and filled by system calls. No stray store can reach it, and no write has to change a mapping.

use rustix::{
    fs::{MemfdFlags, memfd_create},
    mm::{self, MapFlags, ProtFlags},
    process::{Resource, getrlimit},
};
use std::{fs::File, io, os::unix::fs::FileExt};

/// The size of the code cache. Only what is written takes memory.
pub(super) const CAPACITY: usize = 40 << 20;

pub(super) struct Buffer {
    file: File,
    start: usize,
}

impl Buffer {
    /// Fails where the host's policy or limits forbid generated code.
    pub fn new() -> io::Result<Self> {
        // Writing past this limit would not fail, but kill the process.
        if let Some(limit) = getrlimit(Resource::Fsize).current
            && limit < CAPACITY as u64
        {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let file = File::from(memfd_create(c"prt-jit", MemfdFlags::CLOEXEC)?);
        file.set_len(CAPACITY as u64)?;
        let access = ProtFlags::READ | ProtFlags::EXEC;
        // SAFETY: a new mapping at an address of the kernel's choice affects nothing.
        let start = unsafe {
            mm::mmap(std::ptr::null_mut(), CAPACITY, access, MapFlags::SHARED, &file, 0)
        }?;
        Ok(Self { file, start: start.expose_provenance() })
    }

    pub fn address(&self, position: u32) -> usize {
        self.start + position as usize
    }

    pub fn holds(&self, position: u32, bytes: &[u8]) -> bool {
        assert!(position as usize + bytes.len() <= CAPACITY, "the code cache is bounded");
        let start = std::ptr::with_exposed_provenance::<u8>(self.address(position));
        // SAFETY: the range is mapped and readable, and only `self` writes to the file.
        bytes == unsafe { std::slice::from_raw_parts(start, bytes.len()) }
    }

    pub fn write(&mut self, position: u32, bytes: &[u8]) -> io::Result<()> {
        assert!(position as usize + bytes.len() <= CAPACITY, "the code cache is bounded");
        self.file.write_all_at(bytes, position.into())
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no code in it is running.
        let _ = unsafe { mm::munmap(std::ptr::with_exposed_provenance_mut(self.start), CAPACITY) };
    }
}
