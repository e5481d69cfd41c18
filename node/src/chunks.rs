//! Holding the chunks of states.

use crate::lock;
use prt_emulator::{ChunkId, Snapshot};
use prt_network::{StoreError, wire::ChunkName};
use prt_protocol::Hash;
use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Mutex, Weak},
};

const LISTED_AT_ONCE: usize = 2048;

/// The start of a chunk's hash, by which peers tell each other what they have.
pub(crate) type Prefix = [u8; 8];

pub(crate) fn prefix(hash: &Hash) -> Prefix {
    std::array::from_fn(|at| hash.0[at])
}

pub(crate) fn name(id: &ChunkId) -> ChunkName {
    ChunkName { level: id.level(), hash: id.hash() }
}

/// Where chunks can be read. Calls may block on a disk.
pub(crate) trait Source: Send + Sync + 'static {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>>;
}

/// Where a fetched state goes.
pub(crate) trait Sink: Source {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError>;
}

/// Chunks in memory.
#[derive(Debug, Default)]
pub(crate) struct Heap(Mutex<HashMap<ChunkName, Vec<u8>>>);

impl Heap {
    pub fn of(snapshot: &Snapshot) -> Self {
        let heap = Self::default();
        let Ok(()) = snapshot.visit_chunks::<Infallible>(
            |id| lock(&heap.0).contains_key(&name(id)),
            |id, bytes| {
                lock(&heap.0).insert(name(id), bytes.to_vec());
                Ok(())
            },
        );
        heap
    }

    pub fn bytes(&self) -> u64 {
        lock(&self.0).values().map(|chunk| chunk.len() as u64).sum()
    }
}

impl Source for Heap {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        lock(&self.0).get(name).cloned()
    }
}

impl Sink for Heap {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError> {
        lock(&self.0).extend(chunks);
        Ok(())
    }
}

/// The chunks that one download has stored so far, in the order that they came.
pub(crate) type Stored = Arc<List>;
type List = Mutex<Vec<Prefix>>;

/// The states that a node is fetching, so that its peers can have the parts that are here.
#[derive(Debug, Clone, Default)]
pub(crate) struct Downloads(Arc<Mutex<HashMap<Hash, Weak<List>>>>);

impl Downloads {
    /// Lists `state` for as long as the result is held.
    pub fn begin(&self, state: Hash) -> Stored {
        let (mut all, stored) = (lock(&self.0), Stored::default());
        all.retain(|_, other| other.strong_count() > 0);
        all.insert(state, Arc::downgrade(&stored));
        stored
    }

    pub fn list(&self, state: Hash, from: u64) -> Option<Vec<Prefix>> {
        let stored = lock(&self.0).get(&state)?.upgrade()?;
        let from = usize::try_from(from).unwrap_or(usize::MAX);
        Some(lock(&stored).iter().skip(from).take(LISTED_AT_ONCE).copied().collect())
    }
}
