//! Where chunks are read and written, and which ones a running download has so far.

use parking_lot::Mutex;
use prt_emulator_core::{ChunkError, ChunkId, ChunkIndex, MAX_CHUNK_BYTES, StateParts};
use prt_network::wire::ChunkName;
use prt_protocol::Hash;
use prt_storage::StoreError;
use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

const MAX_LISTED_PER_RESPONSE: usize = 2048;

/// The start of a chunk's hash, by which peers tell each other what they have.
pub type Prefix = [u8; 8];

pub type Chunks = Vec<(ChunkId, Vec<u8>)>;

pub fn prefix(hash: &Hash) -> Prefix {
    std::array::from_fn(|at| hash.0[at])
}

pub fn name(id: &ChunkId) -> ChunkName {
    ChunkName { level: id.level(), hash: id.hash() }
}

/// The most distinct chunks that a state with this much memory has.
pub fn most_chunks(memory_size: u64) -> u64 {
    let pages = memory_size / MAX_CHUNK_BYTES as u64;
    // Inner chunks add one part in 63, and a few more at the edges of each range.
    pages + pages / 32 + 128
}

/// The children of a chunk that has been checked before.
pub fn children(parent: &ChunkName, bytes: &[u8]) -> Vec<ChunkName> {
    prt_verifier::internal::chunks::children(parent.level, bytes).iter().map(name).collect()
}

/// Where chunks can be read. Calls may block on a disk.
pub trait ChunkSource: Send + Sync + 'static {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>>;
}

/// The parts of the state with this hash, and the chunks that show them, each after its parent.
pub fn parts_in(
    source: &(impl ChunkSource + ?Sized),
    state: Hash,
) -> Result<(StateParts, Chunks), ChunkError> {
    let mut chunks = Vec::new();
    let get = |id: &ChunkId| {
        let bytes = source.get(&name(id))?;
        chunks.push((*id, bytes.clone()));
        Some(bytes)
    };
    Ok((StateParts::from_chunks(state, get)?, chunks))
}

/// The hash by which a peer announces that it has a state drive. An empty one needs no peer.
pub fn state_drive_hash(parts: &StateParts) -> Option<Hash> {
    parts.state.as_ref().filter(|drive| !drive.is_empty()).map(|drive| drive.hash)
}

/// Where a fetched state goes.
pub trait ChunkSink: ChunkSource {
    /// Each chunk comes after its parent.
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError>;

    /// Whether it is known to have this chunk and all below it.
    fn has_whole(&self, _name: &ChunkName) -> bool {
        false
    }
}

/// Chunks in memory: those of one snapshot, which are not copied, and any that were fetched.
#[derive(Debug, Default)]
pub struct MemoryChunks {
    held: Option<ChunkIndex>,
    fetched: Mutex<HashMap<ChunkName, Vec<u8>>>,
}

impl MemoryChunks {
    pub fn new(held: ChunkIndex) -> Self {
        Self { held: Some(held), fetched: Mutex::default() }
    }
}

impl ChunkSource for MemoryChunks {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        let held = self.held.as_ref().and_then(|held| held.get(name.level, name.hash));
        held.or_else(|| self.fetched.lock().get(name).cloned())
    }
}

impl ChunkSink for MemoryChunks {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError> {
        self.fetched.lock().extend(chunks);
        Ok(())
    }
}

/// The chunks that one download has stored so far, in the order that they came.
pub type StoredChunks = Arc<List>;
type List = Mutex<Vec<Prefix>>;

/// The states that a node is fetching, so that its peers can have the parts that are here.
#[derive(Debug, Clone, Default)]
pub struct Downloads(Arc<Mutex<HashMap<Hash, Weak<List>>>>);

impl Downloads {
    /// Registers a download of `state`, until the returned list is dropped.
    pub fn begin(&self, state: Hash) -> StoredChunks {
        let mut all = self.0.lock();
        let stored = StoredChunks::default();
        all.retain(|_, other| other.strong_count() > 0);
        all.insert(state, Arc::downgrade(&stored));
        stored
    }

    /// The chunks stored so far, from index `from` of the list. `None` if `state` is not being
    /// fetched.
    pub fn list(&self, state: Hash, from: u64) -> Option<Vec<Prefix>> {
        let stored = self.0.lock().get(&state)?.upgrade()?;
        let from = usize::try_from(from).unwrap_or(usize::MAX);
        Some(stored.lock().iter().skip(from).take(MAX_LISTED_PER_RESPONSE).copied().collect())
    }
}
