//! What a job printed. The guest's `helper.c` writes it to a drive, so it is part of the result.
//!
//! The drive's first page holds four little-endian `u64`: the bytes written to stdout, those written to
//! stderr, how the job ended, and how many processes it left running. From byte 512 it holds the kernel's
//! reports of fatal signals. A ring buffer for each stream follows.

use crate::FatalSignal;
use prt_emulator_core::{Machine, Snapshot};

/// The name of the drive that holds a job's stdout and stderr.
pub const STREAMS_DRIVE: &str = "streams";
const SIGNALS_OFFSET: u64 = 512;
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
    /// How many processes were killed since they still ran a second after the command. What they had yet to
    /// write is missing.
    pub left_running: u64,
    /// The signal that has ended the command, unless that was for lack of RAM.
    pub signal: Option<FatalSignal>,
}

impl Streams {
    /// What the job has printed up to `state`. `None` if the machine has no streams drive, as with a
    /// job that release 1 built.
    pub fn read(state: &Snapshot) -> Option<Self> {
        let mut reader = StreamReader::new(state)?;
        let read = |address, buffer: &mut [u8]| state.read(address, buffer).ok();
        let [stdout, stderr] = reader.read_with(read)?;
        let ending = match reader.word(2, read)? {
            0 => JobEnding::Crashed,
            2 => JobEnding::OutOfMemory,
            _ => JobEnding::Exited,
        };
        let left_running = reader.word(3, read)?;
        let mut messages = [0; (HEADER_BYTES - SIGNALS_OFFSET) as usize];
        read(reader.drive_start + SIGNALS_OFFSET, &mut messages)?;
        let signal = match (ending, state.exit_code()) {
            (JobEnding::Exited, Some(code)) => FatalSignal::of(code, &messages),
            _ => None,
        };
        Some(Self {
            stdout,
            stderr,
            ending: state.is_halted().then_some(ending),
            left_running,
            signal,
        })
    }
}

/// Reads a job's stdout and stderr while it runs, so that they may be longer than what the job keeps.
#[derive(Debug, Clone)]
pub struct StreamReader {
    drive_start: u64,
    /// How far each stream has been read.
    positions: [u64; 2],
}

impl StreamReader {
    /// `None` if the machine has no streams drive.
    pub fn new(state: &Snapshot) -> Option<Self> {
        let drives = state.drives();
        let drive = drives
            .iter()
            .find(|drive| drive.name == STREAMS_DRIVE && drive.length >= DRIVE_BYTES)?;
        Some(Self { drive_start: drive.start, positions: [0; 2] })
    }

    /// What `machine` has printed to stdout and to stderr since the last call. Nothing is dropped if there is
    /// a call at least every 2^21 steps.
    pub fn read(&mut self, machine: &Machine) -> [Stream; 2] {
        self.read_with(|address, buffer| machine.read_memory(address, buffer).ok())
            .unwrap_or_default()
    }

    fn word(&self, index: u64, read: impl Fn(u64, &mut [u8]) -> Option<()>) -> Option<u64> {
        let mut bytes = [0; 8];
        read(self.drive_start + 8 * index, &mut bytes)?;
        Some(u64::from_le_bytes(bytes))
    }

    fn read_with(&mut self, read: impl Fn(u64, &mut [u8]) -> Option<()>) -> Option<[Stream; 2]> {
        let mut stream = |index: u64| {
            let total = self.word(index, &read)?;
            let new =
                total.saturating_sub(std::mem::replace(&mut self.positions[index as usize], total));
            let kept = new.min(Stream::MAX_BYTES);
            let ring = self.drive_start + HEADER_BYTES + index * Stream::MAX_BYTES;
            let offset = (total - kept) % Stream::MAX_BYTES;
            let mut bytes = vec![0; kept as usize];
            let (before_end, wrapped) =
                bytes.split_at_mut(kept.min(Stream::MAX_BYTES - offset) as usize);
            read(ring + offset, before_end)?;
            read(ring, wrapped)?;
            Some(Stream { bytes, dropped: new - kept })
        };
        Some([stream(0)?, stream(1)?])
    }
}
