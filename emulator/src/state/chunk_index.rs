//! Finding the chunks of a state by name, with no copy of them.

use super::{
    chunks::{chunk_of, visit},
    snapshot::Snapshot,
    tree::Tree,
};
use prt_protocol::Hash;
use prt_verifier::internal::{chunks::ROOT_LEVEL, merkle::TOP};
use std::{cell::RefCell, collections::HashMap, convert::Infallible, fmt};

/// An index of the distinct chunks of one snapshot. It takes about 2% of their size in memory.
pub struct ChunkIndex {
    snapshot: Snapshot,
    /// All but the root, by level and label.
    subtrees: HashMap<(u8, Hash), Tree>,
    bytes: u64,
}

impl ChunkIndex {
    /// Indexes the chunks of `snapshot`.
    pub fn new(snapshot: &Snapshot) -> Self {
        let subtrees = RefCell::new(HashMap::new());
        let mut bytes = snapshot.root_chunk().len();
        let Ok(()) = visit::<Infallible>(
            &snapshot.state.memory,
            TOP,
            &mut |id| subtrees.borrow().contains_key(&(id.level(), id.hash())),
            &mut |id, tree| {
                bytes += if id.level() == 0 { super::PAGE_BYTES } else { chunk_of(tree).len() };
                subtrees.borrow_mut().insert((id.level(), id.hash()), tree.clone());
                Ok(())
            },
        );
        Self { snapshot: snapshot.clone(), subtrees: subtrees.into_inner(), bytes: bytes as u64 }
    }

    /// The chunk with this [level](crate::ChunkId::level) and label. It may have to read a disk.
    pub fn get(&self, level: u8, label: Hash) -> Option<Vec<u8>> {
        if (level, label) == (ROOT_LEVEL, self.snapshot.state_hash()) {
            return Some(self.snapshot.root_chunk());
        }
        self.subtrees.get(&(level, label)).map(chunk_of)
    }

    /// The size of all its chunks together.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl fmt::Debug for ChunkIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ChunkIndex({:?})", self.snapshot)
    }
}
