//! Making proofs that a range of memory belongs to a state hash.

use super::snapshot::{OutsideMemory, Snapshot};
use prt_verifier::internal::{
    merkle::{LEAF, LEAF_BYTES, MEMORY_HEIGHT, multiproof},
    range_proof::{MAGIC, VERSION, leaves},
};
use std::ops::Range;

impl Snapshot {
    /// A proof, for [`verify_range`](crate::verify_range), of `length` bytes of physical memory from `start`. It holds
    /// the bytes, rounded out to 128-byte leaves, and about 2 KB more.
    pub fn prove(&self, start: u64, length: u64) -> Result<Vec<u8>, OutsideMemory> {
        OutsideMemory::check(&self.state.processor, start, length)?;
        let numbers = [start, length].map(u64::to_le_bytes);
        let mut proof =
            [MAGIC, &VERSION.to_le_bytes()[..], numbers.as_flattened(), &self.processor()].concat();
        self.write_leaves(&[leaves(start, length)], &mut proof);
        Ok(proof)
    }

    /// Appends the content of the sorted, disjoint `runs` of leaves, and the labels that prove them.
    pub(crate) fn write_leaves(&self, runs: &[Range<u32>], proof: &mut Vec<u8>) {
        let memory = &self.state.memory;
        for run in runs {
            let before = proof.len();
            proof.resize(before + run.len() * LEAF_BYTES, 0);
            memory.read(u64::from(run.start) * LEAF, &mut proof[before..]);
        }
        let label = |height, index| memory.label_at(height, index);
        multiproof::write_siblings(MEMORY_HEIGHT, runs.iter().cloned().flatten(), label, proof);
    }
}
