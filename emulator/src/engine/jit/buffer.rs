//! Executable memory that is never writable: an anonymous file, mapped only to read and execute,
//! and filled by system calls. No stray store can reach it, and no write has to change a mapping.

use std::{
    fs::File,
    io,
    os::{
        fd::{AsRawFd, FromRawFd},
        unix::fs::FileExt,
    },
};

/// The size of the code cache. Only what is written takes memory.
pub(super) const CAPACITY: usize = 40 << 20;

pub(super) struct Buffer {
    file: File,
    start: usize,
}

impl Buffer {
    /// Fails where the host's policy or limits forbid generated code.
    pub fn new() -> io::Result<Self> {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: `limit` is valid to write.
        unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) };
        // Writing past this limit would not fail, but kill the process.
        if limit.rlim_cur < CAPACITY as libc::rlim_t {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        // SAFETY: the name is a C string.
        let descriptor = unsafe { libc::memfd_create(c"prt-jit".as_ptr(), libc::MFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, and nothing else owns it.
        let file = unsafe { File::from_raw_fd(descriptor) };
        file.set_len(CAPACITY as u64)?;
        let access = libc::PROT_READ | libc::PROT_EXEC;
        // SAFETY: a new mapping at an address of the kernel's choice affects nothing.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                CAPACITY,
                access,
                libc::MAP_SHARED,
                file.as_raw_fd(),
                0,
            )
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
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
        unsafe { libc::munmap(std::ptr::with_exposed_provenance_mut(self.start), CAPACITY) };
    }
}
