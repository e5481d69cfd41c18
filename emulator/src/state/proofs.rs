//! Making proofs that a range of memory belongs to a state hash.

use super::snapshot::{OutsideMemory, Snapshot};
use prt_verifier::internal::{
    file_proof,
    merkle::{LEAF, LEAF_BYTES, MEMORY_HEIGHT, multiproof},
    range_proof::{MAGIC, VERSION, leaves},
};
use std::{ops::Range, os::unix::ffi::OsStrExt, path::Path};

impl Snapshot {
    /// A proof, for [`verify_range`](crate::verify_range), of `length` bytes of physical memory from
    /// `start`. It holds the bytes, rounded out to 128-byte leaves, and about 2 KB more.
    ///
    /// # Errors
    ///
    /// If the range is not all in RAM or in drives.
    pub fn prove(&self, start: u64, length: u64) -> Result<Vec<u8>, OutsideMemory> {
        OutsideMemory::check(&self.state.processor, start, length)?;
        let numbers = [start, length].map(u64::to_le_bytes);
        let mut proof =
            [MAGIC, &VERSION.to_le_bytes()[..], numbers.as_flattened(), &self.processor()].concat();
        self.write_leaves(&[leaves(start, length)], &mut proof);
        Ok(proof)
    }

    /// For `prt-linux`, and not a stable interface: a proof of the output file `name`. It is valid only if
    /// `addresses` cover that file's content and all that listing the output archive reads.
    #[doc(hidden)]
    pub fn prove_file(&self, name: &Path, addresses: &[Range<u64>]) -> Vec<u8> {
        let runs = addresses.iter().map(|range| leaves(range.start, range.end - range.start));
        let runs = merge(runs.collect());
        let name = name.as_os_str().as_bytes();
        let mut proof = [MAGIC, &file_proof::VERSION.to_le_bytes()[..]].concat();
        proof.extend((name.len() as u32).to_le_bytes());
        proof.extend(name);
        proof.extend((runs.len() as u32).to_le_bytes());
        proof.extend(runs.iter().flat_map(|run| [run.start, run.end]).flat_map(u32::to_le_bytes));
        proof.extend(self.processor());
        self.write_leaves(&runs, &mut proof);
        proof
    }

    /// Appends the content of the sorted, disjoint `runs` of leaves, and the labels that prove them.
    fn write_leaves(&self, runs: &[Range<u32>], proof: &mut Vec<u8>) {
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

/// The same leaves as sorted runs that neither overlap nor touch.
fn merge(mut runs: Vec<Range<u32>>) -> Vec<Range<u32>> {
    runs.retain(|run| !run.is_empty());
    runs.sort_by_key(|run| run.start);
    runs.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        last.end = if touches { last.end.max(next.end) } else { last.end };
        touches
    });
    runs
}
