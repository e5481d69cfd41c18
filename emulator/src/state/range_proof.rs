//! Proofs that a range of memory belongs to a state hash.

use super::{
    LEAF_BYTES, Leaf, MEMORY_HEIGHT, keccak,
    multiproof::{self, take},
    processor_labels,
    snapshot::{OutsideMemory, Snapshot},
};
use crate::isa::processor::{Drive, Processor, STATE_VERSION, Word};
use prt_protocol::Hash;
use std::ops::Range;

const MAGIC: &[u8; 8] = b"PRTRANGE";
const VERSION: u32 = 1;
const LEAF: u64 = LEAF_BYTES as u64;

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
}

/// Why a range proof shows nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RangeProofError {
    /// The bytes are something else.
    #[error("this is not a range proof")]
    NotAProof,
    /// The proof, or its state, is of another release.
    #[error("the proof has format version {0}, and this prt reads only version {VERSION}")]
    Version(u64),
    /// The proof is cut short or damaged.
    #[error("the proof is cut short or damaged")]
    Malformed,
    /// The proof leads to this other state hash.
    #[error("the proof does not belong to that state hash: it leads to {0}")]
    OtherState(Hash),
}

fn leaves(start: u64, length: u64) -> Range<u32> {
    if length == 0 { 0..0 } else { (start / LEAF) as u32..(start + length).div_ceil(LEAF) as u32 }
}

impl Snapshot {
    /// A proof, for [`verify_range`], of `length` bytes of physical memory from `start`. It holds
    /// the bytes, rounded out to 128-byte leaves, and about 2 KB more.
    pub fn prove(&self, start: u64, length: u64) -> Result<Vec<u8>, OutsideMemory> {
        let state = &self.state;
        OutsideMemory::check(&state.processor, start, length)?;
        let numbers = [start, length].map(u64::to_le_bytes);
        let mut proof =
            [MAGIC, &VERSION.to_le_bytes()[..], numbers.as_flattened(), &self.processor()].concat();
        let (leaves, header) = (leaves(start, length), proof.len());
        proof.resize(header + leaves.len() * LEAF_BYTES, 0);
        state.memory.read(u64::from(leaves.start) * LEAF, &mut proof[header..]);
        let label = |height, index| state.memory.label_at(height, index);
        multiproof::write_siblings(MEMORY_HEIGHT, leaves, label, &mut proof);
        Ok(proof)
    }
}

/// Checks a proof made by [`Snapshot::prove`] against a state hash, with no machine.
pub fn verify_range(state_hash: &Hash, mut proof: &[u8]) -> Result<ProvenRange, RangeProofError> {
    use RangeProofError::*;
    let proof = &mut proof;
    if take(proof) != Some(MAGIC) {
        return Err(NotAProof);
    }
    match u32::from_le_bytes(*take(proof).ok_or(Malformed)?) {
        VERSION => {}
        other => return Err(Version(other.into())),
    }
    let start = u64::from_le_bytes(*take(proof).ok_or(Malformed)?);
    let length = u64::from_le_bytes(*take(proof).ok_or(Malformed)?);
    let processor_bytes = take(proof).ok_or(Malformed)?;
    let processor = Processor::from_bytes(processor_bytes);
    if !processor.covers(start, length) {
        return Err(Malformed);
    }
    let leaves = leaves(start, length);
    let size = leaves.len().checked_mul(LEAF_BYTES).ok_or(Malformed)?;
    let data = proof.split_off(..size).ok_or(Malformed)?;
    let labels = keccak::digests(&data.as_chunks().0.iter().collect::<Vec<&Leaf>>());
    let roots = multiproof::roots(MEMORY_HEIGHT, leaves.collect(), labels, proof);
    let [memory] = roots.filter(|_| proof.is_empty()).ok_or(Malformed)?;
    let hash = Hash::join(&processor_labels(processor_bytes)[1], &memory);
    if hash != *state_hash {
        return Err(OtherState(hash));
    }
    if processor[Word::VERSION] != STATE_VERSION {
        return Err(Version(processor[Word::VERSION]));
    }
    let holds =
        |drive: &Drive| drive.start <= start && start + length <= drive.start + drive.length;
    Ok(ProvenRange {
        start,
        bytes: data.iter().skip((start % LEAF) as usize).take(length as usize).copied().collect(),
        drive: processor.drives().into_iter().find(holds),
        exit_code: processor.exit_code(),
    })
}
