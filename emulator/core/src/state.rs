//! A machine's state at rest: a persistent Merkle tree, and the proofs and chunks cut from it.

pub(crate) mod chunk_index;
pub(crate) mod chunks;
mod climb;
mod compare;
pub(crate) mod keccak;
pub(crate) mod multiproof;
pub(crate) mod page_file;
pub(crate) mod range_proof;
pub(crate) mod snapshot;
pub(crate) mod tree;
pub(crate) mod update;

use crate::isa::processor::{PAGE, PROCESSOR_BYTES, Processor};
use page_file::PageFile;
use prt_protocol::Hash;
use std::sync::Arc;
use tree::Tree;

pub(crate) const LEAF_BYTES: usize = 128;
pub(crate) const PAGE_BYTES: usize = PAGE as usize;
/// Heights count from the leaves, whose labels are at height 0.
pub(crate) const PROCESSOR_HEIGHT: u32 = 3;
pub(crate) const PAGE_HEIGHT: u32 = 5;
pub(crate) const MEMORY_HEIGHT: u32 = 29;

pub(crate) type Leaf = [u8; LEAF_BYTES];
pub(crate) type PageData = [u8; PAGE_BYTES];

/// A whole state with all its labels. A clone shares the memory.
#[derive(Clone)]
pub(crate) struct State {
    pub processor: Processor,
    /// In heap order, like all label arrays: the root at 1, the children of `i` at `2i` and `2i + 1`.
    processor_labels: [Hash; 2 << PROCESSOR_HEIGHT],
    pub memory: Tree,
    pub page_file: Option<Arc<PageFile>>,
    pub hash: Hash,
}

impl State {
    pub fn new(processor: Processor, memory: Tree, page_file: Option<Arc<PageFile>>) -> Self {
        let processor_labels = processor_labels(&processor.to_bytes());
        let hash = Hash::join(&processor_labels[1], &memory.label(tree::TOP));
        Self { processor, processor_labels, memory, page_file, hash }
    }

    pub fn processor_label(&self, height: u32, index: u32) -> Hash {
        self.processor_labels[((1 << (PROCESSOR_HEIGHT - height)) + index) as usize]
    }
}

pub(crate) fn processor_labels(bytes: &[u8; PROCESSOR_BYTES]) -> [Hash; 2 << PROCESSOR_HEIGHT] {
    keccak::labels_over_data(bytes)
}
