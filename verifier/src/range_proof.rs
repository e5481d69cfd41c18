//! Proofs that a range of memory belongs to a state hash.

use crate::{
    file_proof::{self, Archive},
    isa::processor::{Drive, Processor, STATE_VERSION, Word},
    merkle::{
        LEAF, LEAF_BYTES, Leaf, MEMORY_HEIGHT, keccak,
        multiproof::{self, take},
        processor_labels,
    },
};
use prt_protocol::Hash;
use std::{ops::Range, path::PathBuf};

/// The first bytes of every proof.
pub const MAGIC: &[u8; 8] = b"PRTRANGE";
/// The version of a proof of a range of addresses.
pub const VERSION: u32 = 1;

/// What a range proof has shown about a state.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProvenRange {
    /// The physical address of the first byte.
    pub start: u64,
    /// The content of the range.
    pub bytes: Vec<u8>,
    /// The drive that holds the whole range, if one does.
    pub drive: Option<Drive>,
    /// The guest's exit code, if it has ended.
    pub exit_code: Option<u64>,
    /// For a proof of an output file: its name, relative to `/output`. `bytes` is then its whole content.
    pub file: Option<PathBuf>,
    /// For a proof of an input file: its name, relative to `/input`. A guest can change its drives, so that is
    /// a job's input only if the state is the job's initial one.
    pub input_file: Option<PathBuf>,
}

/// Why a proof was rejected.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RangeProofError {
    /// The bytes do not start as a proof does.
    #[error("this is not a range proof")]
    NotAProof,
    /// The proof, or its state, has this format version, which this release does not read.
    #[error("the proof has format version {0}, and this prt reads only versions 1 to 3")]
    Version(u64),
    /// The proof is cut short or damaged.
    #[error("the proof is cut short or damaged")]
    Malformed,
    /// The proof leads to this other state hash.
    #[error("the proof does not belong to that state hash: it leads to {0}")]
    OtherState(Hash),
    /// The proof belongs to the state, but does not show the file that it names.
    #[error("the proof does not show that the job has the file that it names")]
    NoSuchFile,
}

/// The indices of the leaves that hold `length` bytes from `start`.
pub fn leaves(start: u64, length: u64) -> Range<u32> {
    if length == 0 { 0..0 } else { (start / LEAF) as u32..(start + length).div_ceil(LEAF) as u32 }
}

/// Checks the end of a proof, which is the processor state, the `runs` of leaves, and their siblings.
/// Returns the processor and the content of the leaves.
pub(crate) fn verify_leaves<'a>(
    state_hash: &Hash,
    runs: &[Range<u32>],
    mut proof: &'a [u8],
) -> Result<(Processor, &'a [u8]), RangeProofError> {
    use RangeProofError::*;
    let proof = &mut proof;
    let processor_bytes = take(proof).ok_or(Malformed)?;
    let count: usize = runs.iter().map(Range::len).sum();
    let data =
        proof.split_off(..count.checked_mul(LEAF_BYTES).ok_or(Malformed)?).ok_or(Malformed)?;
    let labels = keccak::digests(&data.as_chunks().0.iter().collect::<Vec<&Leaf>>());
    let leaves = runs.iter().cloned().flatten().collect();
    let roots = multiproof::roots(MEMORY_HEIGHT, leaves, labels, proof);
    let [memory] = roots.filter(|_| proof.is_empty()).ok_or(Malformed)?;
    let hash = Hash::join(&processor_labels(processor_bytes)[1], &memory);
    if hash != *state_hash {
        return Err(OtherState(hash));
    }
    let processor = Processor::from_bytes(processor_bytes);
    match processor[Word::VERSION] {
        STATE_VERSION => Ok((processor, data)),
        other => Err(Version(other)),
    }
}

/// Checks a proof against a state hash, and returns what it shows.
///
/// It takes a proof of a range of addresses, from `Snapshot::prove` in `prt-emulator-core`, or a proof of a
/// file, from `prt-linux`. Only the second sets [`ProvenRange::file`] or [`ProvenRange::input_file`].
///
/// # Errors
///
/// If the proof is malformed or of an unknown version, belongs to another state, or does not show the file
/// that it names.
pub fn verify_range(state_hash: &Hash, mut proof: &[u8]) -> Result<ProvenRange, RangeProofError> {
    use RangeProofError::*;
    let proof = &mut proof;
    if take(proof) != Some(MAGIC) {
        return Err(NotAProof);
    }
    match u32::from_le_bytes(*take(proof).ok_or(Malformed)?) {
        VERSION => {}
        file_proof::TAR_VERSION => {
            return file_proof::verify(state_hash, Archive::TarOutput, proof);
        }
        file_proof::VERSION => {
            let archive = Archive::take(proof).ok_or(Malformed)?;
            return file_proof::verify(state_hash, archive, proof);
        }
        other => return Err(Version(other.into())),
    }
    let start = u64::from_le_bytes(*take(proof).ok_or(Malformed)?);
    let length = u64::from_le_bytes(*take(proof).ok_or(Malformed)?);
    if !Processor::from_bytes(proof.first_chunk().ok_or(Malformed)?).covers(start, length) {
        return Err(Malformed);
    }
    let (processor, data) = verify_leaves(state_hash, &[leaves(start, length)], proof)?;
    let holds =
        |drive: &Drive| drive.start <= start && start + length <= drive.start + drive.length;
    Ok(ProvenRange {
        start,
        bytes: data.iter().skip((start % LEAF) as usize).take(length as usize).copied().collect(),
        drive: processor.drives().into_iter().find(holds),
        exit_code: processor.exit_code(),
        file: None,
        input_file: None,
    })
}
