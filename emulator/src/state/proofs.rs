//! Making proofs that a range of memory belongs to a state hash.

use super::{
    snapshot::{OutsideMemory, Snapshot},
    tree::{Page, Tree},
};
use prt_protocol::Hash;
use prt_verifier::internal::{
    file_proof::Archive,
    merkle::{LEAF, LEAF_BYTES, MEMORY_HEIGHT, PAGE_HEIGHT, multiproof},
    range_proof::{MAGIC, VERSION, leaves},
};
use std::{cell::RefCell, collections::HashMap, ops::Range, os::unix::ffi::OsStrExt, path::Path};

/// A prover keeps the labels of this many pages, which take 2 KiB each. That is the index of a million files.
const MAX_HASHED_PAGES: usize = 1 << 14;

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
        FileProver::new(self).write_leaves(&[leaves(start, length)], &mut proof);
        Ok(proof)
    }
}

/// For `prt-linux`, and not a stable interface: makes the proofs of a state's files. Those of one archive share
/// the pages of its index, so it hashes each of them once.
#[derive(Debug)]
pub struct FileProver<'a> {
    snapshot: &'a Snapshot,
    /// The labels of pages that are on disk, for which the snapshot keeps only the top one.
    hashed_pages: RefCell<HashMap<u32, [Hash; 2 << PAGE_HEIGHT]>>,
}

impl<'a> FileProver<'a> {
    /// A prover for the files of `snapshot`.
    pub fn new(snapshot: &'a Snapshot) -> Self {
        Self { snapshot, hashed_pages: RefCell::default() }
    }

    /// A proof of the file `name`. It is valid only if `addresses` cover that file's content and all that finding
    /// it reads.
    pub fn prove(&self, archive: Archive, name: &Path, addresses: &[Range<u64>]) -> Vec<u8> {
        let runs = addresses.iter().map(|range| leaves(range.start, range.end - range.start));
        let runs = merge(runs.collect());
        let name = name.as_os_str().as_bytes();
        let mut proof = MAGIC.to_vec();
        proof.extend(archive.header().iter().copied().flat_map(u32::to_le_bytes));
        proof.extend((name.len() as u32).to_le_bytes());
        proof.extend(name);
        proof.extend((runs.len() as u32).to_le_bytes());
        proof.extend(runs.iter().flat_map(|run| [run.start, run.end]).flat_map(u32::to_le_bytes));
        proof.extend(self.snapshot.processor());
        self.write_leaves(&runs, &mut proof);
        proof
    }

    /// Appends the content of the sorted, disjoint `runs` of leaves, and the labels that prove them.
    fn write_leaves(&self, runs: &[Range<u32>], proof: &mut Vec<u8>) {
        let memory = &self.snapshot.state.memory;
        for run in runs {
            let before = proof.len();
            proof.resize(before + run.len() * LEAF_BYTES, 0);
            memory.read(u64::from(run.start) * LEAF, &mut proof[before..]);
        }
        let label = |height, index| self.label_at(height, index);
        multiproof::write_siblings(MEMORY_HEIGHT, runs.iter().cloned().flatten(), label, proof);
    }

    fn label_at(&self, height: u32, index: u32) -> Hash {
        let memory = &self.snapshot.state.memory;
        let page = index << height >> PAGE_HEIGHT;
        let stored = match memory.page(page) {
            Tree::Stored(stored) if height < PAGE_HEIGHT => stored,
            _ => return memory.label_at(height, index),
        };
        let mut hashed = self.hashed_pages.borrow_mut();
        if hashed.len() > MAX_HASHED_PAGES {
            hashed.clear();
        }
        let labels = hashed.entry(page).or_insert_with(|| Page::new(&stored.read()).labels);
        let width = 1 << (PAGE_HEIGHT - height);
        labels[(width + index % width) as usize]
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
