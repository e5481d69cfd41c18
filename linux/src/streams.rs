//! What a job printed. The guest's `helper.c` writes it to a drive, so it is part of the result.
//!
//! The drive's first page holds three little-endian `u64`: the bytes written to stdout, those written to
//! stderr, and how the job ended. A ring buffer for each stream follows.

use prt_emulator_core::Snapshot;

/// The name of the drive that holds a job's stdout and stderr.
pub const STREAMS_DRIVE: &str = "streams";
const HEADER_BYTES: u64 = 4096;
pub(crate) const DRIVE_BYTES: u64 = HEADER_BYTES + 2 * Stream::MAX_BYTES;

/// The last bytes of one stream. A guest wrote it, so it may hold anything.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stream {
    /// The bytes that were kept: at most [`MAX_BYTES`](Self::MAX_BYTES).
    pub bytes: Vec<u8>,
    /// How many earlier bytes were not kept.
    pub dropped: u64,
}

impl Stream {
    /// How much of each stream is kept.
    pub const MAX_BYTES: u64 = 4 << 20;
}

/// How a job ended, beyond its exit code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum JobEnding {
    /// The command ended by itself.
    Exited,
    /// The kernel killed it for lack of RAM.
    OutOfMemory,
    /// The machine halted before the command had ended, as it does when the kernel panics.
    Crashed,
}

/// A job's stdout and stderr.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Streams {
    /// What the command wrote to file descriptor 1.
    pub stdout: Stream,
    /// What it wrote to file descriptor 2.
    pub stderr: Stream,
    /// How the job ended. `None` until the machine halts.
    pub ending: Option<JobEnding>,
}

impl Streams {
    /// What the job has printed up to `state`. `None` if the machine has no streams drive, as with a
    /// job that release 1 built.
    pub fn read(state: &Snapshot) -> Option<Self> {
        let drive = state
            .drives()
            .into_iter()
            .find(|drive| drive.name == STREAMS_DRIVE && drive.length >= DRIVE_BYTES)?;
        let word = |index: u64| {
            let mut bytes = [0; 8];
            state.read(drive.start + 8 * index, &mut bytes).ok().map(|()| u64::from_le_bytes(bytes))
        };
        let stream = |index: u64| {
            let total = word(index)?;
            let mut bytes = vec![0; total.min(Stream::MAX_BYTES) as usize];
            state.read(drive.start + HEADER_BYTES + index * Stream::MAX_BYTES, &mut bytes).ok()?;
            let dropped = total - bytes.len() as u64;
            bytes.rotate_left((dropped % Stream::MAX_BYTES) as usize);
            Some(Stream { bytes, dropped })
        };
        let ending = match word(2)? {
            0 => JobEnding::Crashed,
            2 => JobEnding::OutOfMemory,
            _ => JobEnding::Exited,
        };
        Some(Self {
            stdout: stream(0)?,
            stderr: stream(1)?,
            ending: state.is_halted().then_some(ending),
        })
    }
}
