//! A machine's state as a persistent Merkle tree, and the proofs and chunks made from it.
//!
//! The module `merkle` of `prt-verifier` defines the tree's shape, and the words label, height and level.

pub(crate) mod chunk_index;
pub(crate) mod chunks;
mod compare;
pub(crate) mod drives;
pub(crate) mod page_file;
pub(crate) mod proofs;
mod propagate;
pub(crate) mod snapshot;
pub(crate) mod tree;
pub(crate) mod update;

pub(crate) use prt_verifier::internal::merkle::{PAGE_BYTES, PageData};

use crate::isa::processor::Processor;
use page_file::PageFile;
use prt_protocol::Hash;
use prt_verifier::internal::merkle::{PROCESSOR_HEIGHT, TOP, processor_labels};
use std::sync::Arc;
use tree::Tree;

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
        let hash = Hash::join(&processor_labels[1], &memory.label(TOP));
        Self { processor, processor_labels, memory, page_file, hash }
    }

    pub fn processor_label(&self, height: u32, index: u32) -> Hash {
        self.processor_labels[((1 << (PROCESSOR_HEIGHT - height)) + index) as usize]
    }
}
