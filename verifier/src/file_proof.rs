//! Proofs that a job's input or output has a file of some name and content: versions 2 and 3 of the range proof.
//!
//! A proof holds all memory that finding the file reads, and the verifier finds it again. In an indexed archive
//! that is a few entries. In a tar archive it is every header, since a later entry could replace the file, and a
//! file's content could look like a header.

use crate::{
    INPUT_DRIVE, ProvenRange, RangeProofError, indexed_archive,
    merkle::{LEAF, MEMORY_HEIGHT, multiproof::take},
    output_archive::{Content, MAX_PATH_BYTES, OUTPUT_DRIVE, Tree, list, safe_relative_path},
    range_proof::verify_leaves,
};
use prt_protocol::Hash;
use std::{ffi::OsStr, io, ops::Range, os::unix::ffi::OsStrExt, path::Path};

/// The version of a proof of a file in a tar archive.
pub const TAR_VERSION: u32 = 2;
/// The version of a proof of a file in an indexed archive.
pub const VERSION: u32 = 3;

/// Where a proven file is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Archive {
    /// In the tar archive on the output drive.
    TarOutput,
    /// In the indexed archive on the output drive.
    Output,
    /// In the indexed archive on the input drive.
    Input,
}

impl Archive {
    /// The name of its drive.
    pub fn drive(self) -> &'static str {
        match self {
            Self::TarOutput | Self::Output => OUTPUT_DRIVE,
            Self::Input => INPUT_DRIVE,
        }
    }

    /// The version of a proof, and the number by which version 3 names the drive.
    pub fn header(self) -> &'static [u32] {
        match self {
            Self::TarOutput => &[TAR_VERSION],
            Self::Output => &[VERSION, 0],
            Self::Input => &[VERSION, 1],
        }
    }

    /// Takes that number off a proof of version 3.
    pub(crate) fn take(proof: &mut &[u8]) -> Option<Self> {
        let header = [VERSION, u32::from_le_bytes(*take(proof)?)];
        [Self::Output, Self::Input].into_iter().find(|archive| archive.header() == header)
    }
}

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

/// Checks what follows the [header](Archive::header) of a proof.
pub(crate) fn verify(
    state_hash: &Hash,
    archive: Archive,
    mut proof: &[u8],
) -> Result<ProvenRange, RangeProofError> {
    use RangeProofError::{Malformed, NoSuchFile};
    let (name, runs) = parse(&mut proof).ok_or(Malformed)?;
    let (processor, data) = verify_leaves(state_hash, &runs, proof)?;
    let drive = processor.drives().into_iter().find(|drive| drive.name == archive.drive());
    let drive = drive.ok_or(NoSuchFile)?;
    let memory = ProvenMemory::new(&runs, data);
    let read = |address, buffer: &mut [u8]| {
        let bytes = memory.get(address, buffer.len() as u64).ok_or(io::ErrorKind::NotFound)?;
        buffer.copy_from_slice(bytes);
        Ok(())
    };
    let content = match archive {
        Archive::TarOutput => {
            let members = list(&drive, read).map_err(|_| NoSuchFile)?;
            Tree::of(members).file(name).ok_or(NoSuchFile)?
        }
        Archive::Output | Archive::Input => match indexed_archive::find(&drive, name, read) {
            Ok(Some(Content::File(addresses, _))) => addresses,
            _ => return Err(NoSuchFile),
        },
    };
    let is_input = archive == Archive::Input;
    Ok(ProvenRange {
        start: content.start,
        bytes: memory.get(content.start, content.end - content.start).ok_or(NoSuchFile)?.into(),
        drive: Some(drive),
        exit_code: processor.exit_code(),
        file: (!is_input).then(|| name.into()),
        input_file: is_input.then(|| name.into()),
    })
}
