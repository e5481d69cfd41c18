//! A state as a graph of content-addressed chunks, each of which can be checked alone.

use crate::{
    isa::processor::{Drive, Processor, STATE_VERSION, Word},
    merkle::{
        FANOUT, PAGE_BYTES, PAGE_HEIGHT, PageData, TOP, height_of,
        keccak::{self, BLANK},
        multiproof::take,
        processor_labels, zero_label,
    },
};
use prt_protocol::Hash;
use serde::{Deserialize, Serialize};
use std::fmt;

/// The size in bytes that no chunk exceeds.
pub const MAX_CHUNK_BYTES: usize = PAGE_BYTES;
/// The level of a root chunk.
pub const ROOT_LEVEL: u8 = TOP as u8 + 1;

/// The name of a chunk: its level, from 0 for a page to 5 for the root, and its Merkle label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkId {
    level: u8,
    hash: Hash,
}

/// Why a chunk was rejected, or a state could not be built from chunks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChunkError {
    /// The caller could not supply this chunk.
    #[error("chunk {0} is missing")]
    Missing(ChunkId),
    /// The bytes do not hash to this chunk's label.
    #[error("chunk {0} does not match its hash")]
    Corrupt(ChunkId),
    /// The state has this format version, which this release does not read.
    #[error("the state has format version {0}, and this prt reads only version {STATE_VERSION}")]
    Version(u64),
    /// The state has data outside its RAM and drives, so no machine can have produced it.
    #[error("the state has data outside its RAM and drives")]
    OutsideMemory,
}

/// What a root chunk tells about its state.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StateSummary {
    /// The size in bytes of RAM and the drives together.
    pub memory_size: u64,
    /// The guest's exit code, if it has ended.
    pub exit_code: Option<u64>,
    /// The drives, in the order of the machine file.
    pub drives: Vec<Drive>,
    /// Whether the guest is stuck: the first instruction of its trap handler traps, again and again.
    pub traps_for_ever: bool,
}

impl StateSummary {
    /// Checks the root chunk of the state with hash `state_hash`, and reads it.
    ///
    /// # Errors
    ///
    /// [`ChunkError::Corrupt`] if `bytes` are not that chunk, and [`ChunkError::Version`] if the state
    /// has an unknown format version.
    pub fn from_root_chunk(state_hash: Hash, bytes: &[u8]) -> Result<Self, ChunkError> {
        let (processor, _) = parse_root(ChunkId::root(state_hash), bytes)?;
        let memory_size = processor.memory_size();
        let exit_code = processor.exit_code();
        Ok(Self {
            memory_size,
            exit_code,
            drives: processor.drives(),
            traps_for_ever: processor.traps_for_ever(),
        })
    }
}

impl ChunkId {
    /// The root chunk of a state: its processor state and the label of its memory.
    pub fn root(state_hash: Hash) -> Self {
        Self { level: ROOT_LEVEL, hash: state_hash }
    }

    /// 0 for a page, 1 to 4 for 64 labels of the level below, 5 for a root.
    pub fn level(&self) -> u8 {
        self.level
    }

    /// The chunk's label in the state's Merkle tree.
    pub fn hash(&self) -> Hash {
        self.hash
    }

    /// Checks that `bytes` are this chunk, and returns its children that are not all zeros. The
    /// same child may come more than once.
    ///
    /// # Errors
    ///
    /// [`ChunkError::Corrupt`] if `bytes` are not this chunk, and [`ChunkError::Version`] if they are
    /// the root of a state with an unknown format version.
    pub fn check(&self, bytes: &[u8]) -> Result<Vec<Self>, ChunkError> {
        match self.level {
            0 => parse_page(*self, bytes).map(drop)?,
            ROOT_LEVEL => parse_root(*self, bytes).map(drop)?,
            _ => parse_node(*self, bytes).map(drop)?,
        }
        Ok(children(self.level, bytes))
    }
}

/// The children of a chunk of `level` that are not all zeros. It does not check `bytes`.
pub fn children(level: u8, bytes: &[u8]) -> Vec<ChunkId> {
    let count = match level {
        0 => return Vec::new(),
        ROOT_LEVEL => 1,
        _ => FANOUT,
    };
    let labels = bytes.as_rchunks().1;
    let labels = &labels[labels.len().saturating_sub(count)..];
    labels.iter().filter_map(|label| chunk_id(u32::from(level) - 1, Hash(*label))).collect()
}

impl fmt::Display for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.level, self.hash)
    }
}

/// The name of the subtree with this label. `None` for a subtree of zeros, which is no chunk.
#[inline]
pub fn chunk_id(level: u32, hash: Hash) -> Option<ChunkId> {
    (hash != zero_label(height_of(level))).then_some(ChunkId { level: level as u8, hash })
}

/// The content of a page chunk, and its labels.
///
/// # Errors
///
/// If `bytes` are not the chunk `id`.
pub fn parse_page(
    id: ChunkId,
    bytes: &[u8],
) -> Result<(&PageData, [Hash; 2 << PAGE_HEIGHT]), ChunkError> {
    let data = <&PageData>::try_from(bytes).map_err(|_| ChunkError::Corrupt(id))?;
    let labels = keccak::labels_over_data(data);
    if labels[1] == id.hash { Ok((data, labels)) } else { Err(ChunkError::Corrupt(id)) }
}

/// The labels of a chunk between the pages and the root. The upper half are those of its children.
///
/// # Errors
///
/// If `bytes` are not the chunk `id`.
pub fn parse_node(id: ChunkId, bytes: &[u8]) -> Result<[Hash; 2 * FANOUT], ChunkError> {
    if bytes.len() != 32 * FANOUT || id.level > ROOT_LEVEL {
        return Err(ChunkError::Corrupt(id));
    }
    let mut labels = [BLANK; 2 * FANOUT];
    labels[FANOUT..].iter_mut().zip(bytes.as_chunks().0).for_each(|(to, from)| to.0 = *from);
    keccak::fill_labels(&mut labels);
    if labels[1] == id.hash { Ok(labels) } else { Err(ChunkError::Corrupt(id)) }
}

/// The processor state and the memory's label that a root chunk holds.
///
/// # Errors
///
/// If `bytes` are not the chunk `id`, or the state has an unknown version.
pub fn parse_root(id: ChunkId, mut bytes: &[u8]) -> Result<(Processor, Hash), ChunkError> {
    match (take(&mut bytes), take(&mut bytes).copied().map(Hash), bytes) {
        (Some(processor), Some(memory), [])
            if Hash::join(&processor_labels(processor)[1], &memory) == id.hash =>
        {
            let processor = Processor::from_bytes(processor);
            match processor[Word::VERSION] {
                STATE_VERSION => Ok((processor, memory)),
                other => Err(ChunkError::Version(other)),
            }
        }
        _ => Err(ChunkError::Corrupt(id)),
    }
}
