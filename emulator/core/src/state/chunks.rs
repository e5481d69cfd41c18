//! A state as a graph of content-addressed chunks, each of which can be checked alone.

use super::{
    PageData, State,
    keccak::{self, BLANK},
    multiproof::take,
    page_file::PageWriter,
    processor_labels,
    snapshot::Snapshot,
    tree::{FANOUT, Node, Page, TOP, Tree, height_of, pages_under, zero_label},
};
use crate::isa::processor::{Drive, PAGE, Processor, STATE_VERSION, Word};
use prt_protocol::{Hash, Step};
use serde::{Deserialize, Serialize};
use std::{collections::HashMap, fmt, ops::Range, sync::Arc};

/// No chunk is longer than this.
pub const MAX_CHUNK_BYTES: usize = super::PAGE_BYTES;
pub(super) const ROOT_LEVEL: u8 = TOP as u8 + 1;

/// The name of a chunk: its level, from 0 for a page to 5 for the root, and its Merkle label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkId {
    level: u8,
    hash: Hash,
}

/// Why chunks make no state.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChunkError {
    /// A chunk was not to be had.
    #[error("chunk {0} is missing")]
    Missing(ChunkId),
    /// The bytes are not those of the chunk.
    #[error("chunk {0} does not match its hash")]
    Corrupt(ChunkId),
    /// The state is of another release.
    #[error("the state has format version {0}, and this prt reads only version {STATE_VERSION}")]
    Version(u64),
    /// No machine can have made the state.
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
    /// Whether the first instruction of the trap handler has trapped, as it then does for ever.
    pub traps_for_ever: bool,
}

impl StateSummary {
    /// Checks the root chunk of the state with hash `state_hash`, and reads it.
    pub fn from_root_chunk(state_hash: Hash, bytes: &[u8]) -> Result<Self, ChunkError> {
        let (processor, _) = ChunkId::root(state_hash).parse_root(bytes)?;
        let (memory_size, exit_code) = (processor.memory_size(), processor.exit_code());
        Ok(Self {
            memory_size,
            exit_code,
            drives: processor.drives(),
            traps_for_ever: crate::trap_loop::traps_for_ever(&processor),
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
    pub fn check(&self, bytes: &[u8]) -> Result<Vec<Self>, ChunkError> {
        let children = match self.level {
            0 => self.parse_page(bytes).map(|_| Vec::new())?,
            ROOT_LEVEL => vec![self.parse_root(bytes)?.1],
            _ => self.parse_node(bytes)?[FANOUT..].to_vec(),
        };
        Ok(children
            .into_iter()
            .filter_map(|hash| Self::of(u32::from(self.level) - 1, hash))
            .collect())
    }

    /// `None` for a subtree of zeros, which is no chunk.
    fn of(level: u32, hash: Hash) -> Option<Self> {
        (hash != zero_label(height_of(level))).then_some(Self { level: level as u8, hash })
    }

    fn parse_page(&self, bytes: &[u8]) -> Result<Page, ChunkError> {
        let page = <&PageData>::try_from(bytes).ok().map(Page::new);
        page.filter(|page| page.labels[1] == self.hash).ok_or(ChunkError::Corrupt(*self))
    }

    fn parse_node(&self, bytes: &[u8]) -> Result<[Hash; 2 * FANOUT], ChunkError> {
        if bytes.len() != 32 * FANOUT || self.level > ROOT_LEVEL {
            return Err(ChunkError::Corrupt(*self));
        }
        let mut labels = [BLANK; 2 * FANOUT];
        labels[FANOUT..].iter_mut().zip(bytes.as_chunks().0).for_each(|(to, from)| to.0 = *from);
        keccak::fill_labels(&mut labels);
        if labels[1] == self.hash { Ok(labels) } else { Err(ChunkError::Corrupt(*self)) }
    }

    fn parse_root(&self, mut bytes: &[u8]) -> Result<(Processor, Hash), ChunkError> {
        match (take(&mut bytes), take(&mut bytes).copied().map(Hash), bytes) {
            (Some(processor), Some(memory), [])
                if Hash::join(&processor_labels(processor)[1], &memory) == self.hash =>
            {
                let processor = Processor::from_bytes(processor);
                match processor[Word::VERSION] {
                    STATE_VERSION => Ok((processor, memory)),
                    other => Err(ChunkError::Version(other)),
                }
            }
            _ => Err(ChunkError::Corrupt(*self)),
        }
    }
}

impl fmt::Display for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.level, self.hash)
    }
}

impl Snapshot {
    /// Hands each chunk to `emit`, children before their parent, until it fails. A chunk for which
    /// `skip` is true is left out with all below it. A chunk that stands in several places comes
    /// once for each, unless `skip` remembers it.
    pub fn visit_chunks<E>(
        &self,
        mut skip: impl FnMut(&ChunkId) -> bool,
        mut emit: impl FnMut(&ChunkId, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let root = ChunkId::root(self.state_hash());
        if skip(&root) {
            return Ok(());
        }
        visit(&self.state.memory, TOP, &mut skip, &mut |id, tree| emit(id, &chunk_of(tree)))?;
        emit(&root, &self.root_chunk())
    }

    /// The root chunk, from which [`StateSummary::from_root_chunk`] reads the exit code.
    pub fn root_chunk(&self) -> Vec<u8> {
        [&self.processor()[..], &self.state.memory.label(TOP).0].concat()
    }

    /// Builds the state with hash `state_hash`, checking each chunk that `get` gives. It asks for
    /// none twice, and for none that lies outside the memory that the root chunk declares: so see
    /// [`StateSummary`] first for what a stranger's state may cost.
    pub fn from_chunks(
        state_hash: Hash,
        step: Step,
        get: impl FnMut(&ChunkId) -> Option<Vec<u8>>,
    ) -> Result<Self, ChunkError> {
        Self::from_chunks_within(state_hash, step, 0..u64::MAX, get)
    }

    /// Like [`from_chunks`](Self::from_chunks), but with only the pages that hold some of the
    /// physical `addresses`. All other memory reads as zeros, so the result may have another hash.
    ///
    /// It goes on past a missing chunk before it fails, so one call asks `get` for every chunk that
    /// can be named so far.
    pub fn from_chunks_within(
        state_hash: Hash,
        step: Step,
        addresses: Range<u64>,
        get: impl FnMut(&ChunkId) -> Option<Vec<u8>>,
    ) -> Result<Self, ChunkError> {
        Self::build(state_hash, step, addresses, None, get)
    }

    /// Like [`from_chunks`](Self::from_chunks), for another state of this one's machine. What the two have
    /// in common is shared, and not asked for.
    pub fn sibling_from_chunks(
        &self,
        state_hash: Hash,
        step: Step,
        get: impl FnMut(&ChunkId) -> Option<Vec<u8>>,
    ) -> Result<Self, ChunkError> {
        Self::build(state_hash, step, 0..u64::MAX, Some(&self.state), get)
    }

    fn build(
        state_hash: Hash,
        step: Step,
        addresses: Range<u64>,
        sibling: Option<&State>,
        mut get: impl FnMut(&ChunkId) -> Option<Vec<u8>>,
    ) -> Result<Self, ChunkError> {
        let root = ChunkId::root(state_hash);
        let (processor, label) = root.parse_root(&get(&root).ok_or(ChunkError::Missing(root))?)?;
        let (built, pages) = Default::default();
        let mut builder =
            Builder { processor: &processor, addresses, sibling, get, built, pages, missing: None };
        let memory = builder.build(TOP, 0, label)?;
        if let Some(id) = builder.missing {
            return Err(ChunkError::Missing(id));
        }
        // A subtree that was built in one place may stick out of memory in another.
        memory.try_differences(&Tree::Zero, &mut |page, _| {
            let inside = processor.covers(u64::from(page) * PAGE, PAGE);
            if inside { Ok(()) } else { Err(ChunkError::OutsideMemory) }
        })?;
        let page_file = sibling.map_or_else(|| builder.pages.finish(), |old| old.page_file.clone());
        Ok(Self::new(State::new(processor, memory, page_file), step))
    }
}

pub(super) fn visit<E>(
    tree: &Tree,
    level: u32,
    skip: &mut impl FnMut(&ChunkId) -> bool,
    emit: &mut impl FnMut(&ChunkId, &Tree) -> Result<(), E>,
) -> Result<(), E> {
    let Some(id) = ChunkId::of(level, tree.label(level)).filter(|id| !skip(id)) else {
        return Ok(());
    };
    if let Tree::Node(node) = tree {
        node.children.iter().try_for_each(|child| visit(child, level - 1, skip, emit))?;
    }
    emit(&id, tree)
}

pub(super) fn chunk_of(tree: &Tree) -> Vec<u8> {
    match tree {
        Tree::Node(node) => node.labels[FANOUT..].iter().flat_map(|label| label.0).collect(),
        page => page.data().to_vec(),
    }
}

struct Builder<'a, G> {
    processor: &'a Processor,
    addresses: Range<u64>,
    sibling: Option<&'a State>,
    get: G,
    pages: PageWriter,
    /// The subtrees that lie wholly within `addresses`.
    built: HashMap<ChunkId, Tree>,
    missing: Option<ChunkId>,
}

impl<G: FnMut(&ChunkId) -> Option<Vec<u8>>> Builder<'_, G> {
    /// The subtree with this name, if it needs no chunk.
    fn known(&self, id: ChunkId, first_page: u32) -> Option<Tree> {
        let level = id.level.into();
        let in_place = self.sibling.map(|old| old.memory.descend(level, first_page));
        let same = in_place.filter(|old| old.label(level) == id.hash).or(self.built.get(&id));
        let stored = || self.sibling.filter(|_| level == 0)?.page_file.as_ref()?.find(&id.hash);
        same.cloned().or_else(stored)
    }

    fn build(&mut self, level: u32, first_page: u32, label: Hash) -> Result<Tree, ChunkError> {
        let Some(id) = ChunkId::of(level, label) else { return Ok(Tree::Zero) };
        let [start, end] =
            [0, pages_under(level)].map(|pages| u64::from(first_page + pages) * PAGE);
        if !self.processor.ranges().any(|range| range.start < end && start < range.end) {
            return Err(ChunkError::OutsideMemory);
        }
        if end <= self.addresses.start || self.addresses.end <= start {
            return Ok(Tree::Zero);
        }
        let is_whole = self.addresses.start <= start && end <= self.addresses.end;
        if let Some(tree) = self.known(id, first_page).filter(|_| is_whole) {
            return Ok(tree);
        }
        let Some(bytes) = (self.get)(&id) else {
            self.missing.get_or_insert(id);
            self.built.entry(id).or_insert(Tree::Zero);
            return Ok(Tree::Zero);
        };
        let tree = if let Some(below) = level.checked_sub(1) {
            let mut labels = id.parse_node(&bytes)?;
            let mut children = [const { Tree::Zero }; FANOUT];
            for (index, child) in children.iter_mut().enumerate() {
                let first_page = first_page + index as u32 * pages_under(below);
                *child = self.build(below, first_page, labels[FANOUT + index])?;
                labels[FANOUT + index] = child.label(below);
            }
            if !is_whole {
                keccak::fill_labels(&mut labels);
            }
            Tree::Node(Arc::new(Node { children, labels }))
        } else {
            let page = id.parse_page(&bytes)?;
            let run = std::slice::from_ref(&page.data);
            match self.sibling.is_none() && self.pages.write(self.processor, first_page, run) {
                true => self.pages.stored(first_page, label),
                false => Tree::Page(page.into()),
            }
        };
        if is_whole {
            self.built.insert(id, tree.clone());
        }
        Ok(tree)
    }
}
