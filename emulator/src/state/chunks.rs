//! Cutting a state into chunks, and building one from them.

use super::{
    State,
    page_file::PageWriter,
    snapshot::Snapshot,
    tree::{Node, Page, Tree, pages_under},
};
use crate::{
    ChunkError, ChunkId,
    isa::processor::{PAGE, Processor},
};
use prt_protocol::{Hash, Step};
use prt_verifier::internal::{
    chunks::{chunk_id, parse_node, parse_page, parse_root},
    merkle::{FANOUT, TOP, keccak},
};
use std::{collections::HashMap, ops::Range, sync::Arc};

impl Snapshot {
    /// Passes each chunk to `emit`, children before their parent. A chunk for which `skip` is true is left
    /// out, with all chunks below it. A chunk that occurs in several places is emitted once for each,
    /// unless `skip` remembers it.
    ///
    /// # Errors
    ///
    /// The first error of `emit`, which ends the visit.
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

    /// The root chunk, from which [`StateSummary`](crate::StateSummary) reads the exit code.
    pub fn root_chunk(&self) -> Vec<u8> {
        [&self.processor()[..], &self.state.memory.label(TOP).0].concat()
    }

    /// Builds the state with hash `state_hash` from the chunks that `get` supplies, and checks each.
    ///
    /// It asks for no chunk twice, and for none outside the memory that the root chunk declares. So read an
    /// untrusted state's [`StateSummary`](crate::StateSummary) first, which bounds what building it costs.
    ///
    /// # Errors
    ///
    /// If `get` lacks a chunk or supplies a wrong one, or the state has an unknown version or data
    /// outside its memory.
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
    /// is known by name so far.
    ///
    /// # Errors
    ///
    /// As for [`from_chunks`](Self::from_chunks).
    pub fn from_chunks_within(
        state_hash: Hash,
        step: Step,
        addresses: Range<u64>,
        get: impl FnMut(&ChunkId) -> Option<Vec<u8>>,
    ) -> Result<Self, ChunkError> {
        Self::build(state_hash, step, addresses, None, get)
    }

    /// Like [`from_chunks`](Self::from_chunks), for another state of the same machine. It shares what
    /// the two states have in common, and does not ask `get` for those chunks.
    ///
    /// # Errors
    ///
    /// As for [`from_chunks`](Self::from_chunks).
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
        let (processor, label) = parse_root(root, &get(&root).ok_or(ChunkError::Missing(root))?)?;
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
    let Some(id) = chunk_id(level, tree.label(level)).filter(|id| !skip(id)) else {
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
        let level = id.level().into();
        let in_place = self.sibling.map(|old| old.memory.descend(level, first_page));
        let same = in_place.filter(|old| old.label(level) == id.hash()).or(self.built.get(&id));
        let stored = || self.sibling.filter(|_| level == 0)?.page_file.as_ref()?.find(&id.hash());
        same.cloned().or_else(stored)
    }

    fn build(&mut self, level: u32, first_page: u32, label: Hash) -> Result<Tree, ChunkError> {
        let Some(id) = chunk_id(level, label) else { return Ok(Tree::Zero) };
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
            let mut labels = parse_node(id, &bytes)?;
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
            let (data, labels) = parse_page(id, &bytes)?;
            let run = std::slice::from_ref(data);
            match self.sibling.is_none() && self.pages.write(self.processor, first_page, run) {
                true => self.pages.stored(first_page, label),
                false => Tree::Page(Page { data: *data, labels }.into()),
            }
        };
        if is_whole {
            self.built.insert(id, tree.clone());
        }
        Ok(tree)
    }
}
