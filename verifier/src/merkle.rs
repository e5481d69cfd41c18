//! The shape of the Merkle tree over a machine's state, and its hashing.
//!
//! A *label* is the hash of a node. The state hash joins the labels of two binary trees with 128-byte
//! leaves: one over the processor state, and one over the 64 GiB of physical addresses.
//!
//! A *height* counts binary nodes up from the leaves, which are at 0. A *level* counts the larger units in
//! which memory is stored and sent: pages are level 0, and each level above groups 64 of the one below.

pub mod keccak;
pub mod multiproof;

use crate::isa::processor::{PAGE, PROCESSOR_BYTES};
use prt_protocol::Hash;
use std::sync::LazyLock;

/// The size of a leaf.
pub const LEAF_BYTES: usize = 128;
/// [`LEAF_BYTES`], for arithmetic on addresses.
pub const LEAF: u64 = LEAF_BYTES as u64;
/// [`PAGE`], for arithmetic on indices.
pub const PAGE_BYTES: usize = PAGE as usize;
/// The height of the processor state's root.
pub const PROCESSOR_HEIGHT: u32 = 3;
/// The height of a page's root.
pub const PAGE_HEIGHT: u32 = 5;
/// The height of the memory's root.
pub const MEMORY_HEIGHT: u32 = 29;
/// How many heights each level above the pages spans.
pub const NODE_HEIGHT: u32 = 6;
/// How many subtrees of the level below a node has.
pub const FANOUT: usize = 1 << NODE_HEIGHT;
/// The level of the memory's root.
pub const TOP: u32 = 4;

/// The content of a leaf.
pub type Leaf = [u8; LEAF_BYTES];
/// The content of a page.
pub type PageData = [u8; PAGE_BYTES];

/// The height of the root of a subtree of `level`.
#[inline]
pub const fn height_of(level: u32) -> u32 {
    PAGE_HEIGHT + NODE_HEIGHT * level
}

/// The label of a subtree of zeros.
#[inline]
pub fn zero_label(height: u32) -> Hash {
    static LABELS: LazyLock<Vec<Hash>> = LazyLock::new(|| {
        let leaf = Some(Hash::of(&[0; LEAF_BYTES]));
        let labels = std::iter::successors(leaf, |below| Some(Hash::join(below, below)));
        labels.take(MEMORY_HEIGHT as usize + 1).collect()
    });
    LABELS[height as usize]
}

/// The labels of the processor state's tree. Like all label arrays they are in heap order: the root is
/// at 1, and the children of `i` are at `2i` and `2i + 1`.
pub fn processor_labels(bytes: &[u8; PROCESSOR_BYTES]) -> [Hash; 2 << PROCESSOR_HEIGHT] {
    keccak::labels_over_data(bytes)
}
