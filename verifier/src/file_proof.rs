//! Proofs that the output drive has a file of some name and content: version 2 of the range proof.
//!
//! A later entry of the archive could replace the file, and a file's content could look like a header. So
//! the proof holds every header, and the verifier lists the archive from its start as extraction does.

use crate::{
    ProvenRange, RangeProofError,
    merkle::{LEAF, MEMORY_HEIGHT, multiproof::take},
    output_archive::{MAX_PATH_BYTES, OUTPUT_DRIVE, Tree, list, safe_relative_path},
    range_proof::verify_leaves,
};
use prt_protocol::Hash;
use std::{ffi::OsStr, io, ops::Range, os::unix::ffi::OsStrExt, path::Path};

/// The version of a proof of a file.
pub const VERSION: u32 = 2;

/// Takes the name and the runs of leaves off `proof`.
fn parse<'a>(proof: &mut &'a [u8]) -> Option<(&'a Path, Vec<Range<u32>>)> {
    let number = |proof: &mut &[u8]| take(proof).copied().map(u32::from_le_bytes);
    let length = number(proof).filter(|length| u64::from(*length) <= MAX_PATH_BYTES)?;
    let name = OsStr::from_bytes(proof.split_off(..length as usize)?);
    let mut runs: Vec<Range<u32>> = Vec::new();
    for _ in 0..number(proof)? {
        let run = number(proof)?..number(proof)?;
        let follows = runs.last().is_none_or(|last| last.end < run.start);
        if !follows || run.is_empty() || u64::from(run.end) > 1 << MEMORY_HEIGHT {
            return None;
        }
        runs.push(run);
    }
    (safe_relative_path(name.as_ref()).ok()?.as_os_str() == name).then_some((name.as_ref(), runs))
}

/// The parts of memory that a proof shows, each with its address, in order.
struct ProvenMemory<'a>(Vec<(u64, &'a [u8])>);

impl<'a> ProvenMemory<'a> {
    fn new(runs: &[Range<u32>], mut data: &'a [u8]) -> Self {
        let part = |run: &Range<u32>| {
            let bytes = data.split_off(..run.len() * LEAF as usize).unwrap_or_default();
            (u64::from(run.start) * LEAF, bytes)
        };
        Self(runs.iter().map(part).collect())
    }

    fn get(&self, address: u64, length: u64) -> Option<&'a [u8]> {
        if length == 0 {
            return Some(&[]);
        }
        let (start, bytes) =
            self.0[self.0.partition_point(|part| part.0 <= address).checked_sub(1)?];
        bytes.get(usize::try_from(address - start).ok()?..)?.get(..usize::try_from(length).ok()?)
    }
}

/// Checks what follows the version of a proof.
pub(crate) fn verify(state_hash: &Hash, mut proof: &[u8]) -> Result<ProvenRange, RangeProofError> {
    use RangeProofError::{Malformed, NoSuchFile};
    let (name, runs) = parse(&mut proof).ok_or(Malformed)?;
    let (processor, data) = verify_leaves(state_hash, &runs, proof)?;
    let drive = processor.drives().into_iter().find(|drive| drive.name == OUTPUT_DRIVE);
    let drive = drive.ok_or(NoSuchFile)?;
    let memory = ProvenMemory::new(&runs, data);
    let read = |address, buffer: &mut [u8]| {
        let bytes = memory.get(address, buffer.len() as u64).ok_or(io::ErrorKind::NotFound)?;
        buffer.copy_from_slice(bytes);
        Ok(())
    };
    let members = list(&drive, read).map_err(|_| NoSuchFile)?;
    let content = Tree::of(members).file(name).ok_or(NoSuchFile)?;
    Ok(ProvenRange {
        start: content.start,
        bytes: memory.get(content.start, content.end - content.start).ok_or(NoSuchFile)?.into(),
        drive: Some(drive),
        exit_code: processor.exit_code(),
        file: Some(name.into()),
    })
}
