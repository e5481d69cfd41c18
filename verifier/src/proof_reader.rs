//! Reading a proof from a file that may be something else, and of any size.

use crate::{
    PROCESSOR_BYTES, file_proof,
    merkle::{LEAF, MEMORY_HEIGHT},
    output_archive::MAX_PATH_BYTES,
    range_proof::{self, MAGIC},
};
use std::io::{self, Read};

/// The most that a run of leaves adds to its content: a part of a leaf, and a sibling for each level, on
/// either side.
const BYTES_AROUND_A_RUN: u64 = 2 * (LEAF + 32 * MEMORY_HEIGHT as u64);

/// A reader, and all that has been read from it.
struct Recorder<R> {
    reader: R,
    bytes: Vec<u8>,
}

impl<R: Read> Recorder<R> {
    fn read_up_to(&mut self, length: u64) -> io::Result<()> {
        self.reader.by_ref().take(length).read_to_end(&mut self.bytes).map(drop)
    }

    /// The next `length` bytes as a little-endian number. Past the end they count as zeros.
    fn number(&mut self, length: usize) -> io::Result<u64> {
        let start = self.bytes.len();
        self.read_up_to(length as u64)?;
        Ok(self.bytes[start..].iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    /// Reads the header, and returns the most bytes that its runs of leaves can take. `None` if it is no
    /// header of a proof.
    fn header(&mut self) -> io::Result<Option<u64>> {
        if self.number(MAGIC.len())? != u64::from_le_bytes(*MAGIC) {
            return Ok(None);
        }
        match self.number(4)? as u32 {
            range_proof::VERSION => {
                let _start = self.number(8)?;
                Ok(self.number(8)?.checked_add(BYTES_AROUND_A_RUN))
            }
            file_proof::TAR_VERSION => self.name_and_runs(),
            file_proof::VERSION => {
                let _drive = self.number(4)?;
                self.name_and_runs()
            }
            _ => Ok(None),
        }
    }

    fn name_and_runs(&mut self) -> io::Result<Option<u64>> {
        let name_length = self.number(4)?;
        self.read_up_to(name_length.min(MAX_PATH_BYTES))?;
        let mut most = 0;
        let mut last_end = 0;
        for _ in 0..self.number(4)? {
            let start = self.number(4)?;
            let end = self.number(4)?;
            if start < last_end || end <= start {
                return Ok(None);
            }
            most += (end - start) * LEAF + BYTES_AROUND_A_RUN;
            last_end = end;
        }
        Ok(Some(most))
    }
}

/// Reads a proof for [`verify_range`](crate::verify_range), and at most `limit` bytes.
///
/// It stops as soon as the bytes cannot be a proof, or are more than their header accounts for. What it
/// returns then does not verify.
///
/// # Errors
///
/// Only if `reader` fails.
pub fn read_proof(reader: impl Read, limit: u64) -> io::Result<Vec<u8>> {
    let mut recorder = Recorder { reader: reader.take(limit), bytes: Vec::new() };
    if let Some(most) = recorder.header()?.filter(|most| *most <= limit.saturating_mul(2)) {
        // One byte more shows that there are too many.
        recorder.read_up_to(most + PROCESSOR_BYTES as u64 + 1)?;
    }
    Ok(recorder.bytes)
}
