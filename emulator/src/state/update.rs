//! Rehashing what changed, for one new state or a series of them.

use super::{
    State,
    compare::{changed_leaves, differs},
    page_file::PageFile,
    propagate::{Changes, LabelArray, propagate},
    tree::{Node, Tree, ZERO_PAGE, pages_under},
};
use crate::isa::processor::Processor;
use prt_protocol::Hash;
use prt_verifier::internal::merkle::{
    FANOUT, LEAF_BYTES, Leaf, NODE_HEIGHT, PAGE_HEIGHT, PROCESSOR_HEIGHT, PageData, TOP,
    keccak::{self, Pair},
};
use std::sync::Mutex;

/// A thread takes at least this many pages at a time. They and their labels fit in its cache.
const PART_PAGES: usize = 32;
/// One more thread is woken for every this many pages.
const THREAD_PAGES: usize = 64;
/// A page is looked up in the page file only if this many of its leaves changed, as when it was copied.
const COPIED_LEAVES: usize = 8;

/// A page's content in state number `time` of a series. It may be unchanged.
#[derive(Clone, Copy)]
pub(crate) struct PageWrite<'a> {
    pub page: u32,
    pub time: u32,
    pub data: &'a PageData,
}

/// A node just above pages, with the writes to those.
type Branch<'a> = (&'a mut Node, &'a [PageWrite<'a>]);

impl State {
    /// Moves on to one new state. Each page comes once, at time 0.
    pub fn update(&mut self, processor: &Processor, writes: &mut [PageWrite], threads: usize) {
        if !writes.is_empty() || self.processor != *processor {
            self.update_series(std::slice::from_ref(processor), writes, threads);
        }
    }

    /// Moves through a series of states, one for each of `processors`, and returns their hashes.
    pub fn update_series(
        &mut self,
        processors: &[Processor],
        writes: &mut [PageWrite],
        threads: usize,
    ) -> Vec<Hash> {
        let mut roots: Pair = [self.processor_labels[1].0, self.memory.label(TOP).0];
        let changes = [self.update_processor(processors), self.update_memory(writes, threads)];
        let mut changes = changes.each_ref().map(|c| c.places.iter().zip(&c.labels).peekable());
        let pairs: Vec<Pair> = (0..processors.len() as u32)
            .map(|time| {
                for (root, changes) in roots.iter_mut().zip(&mut changes) {
                    if let Some((_, label)) = changes.next_if(|(place, _)| place.1 == time) {
                        *root = label.0;
                    }
                }
                roots
            })
            .collect();
        let hashes = keccak::digests(&pairs);
        self.hash = hashes.last().copied().unwrap_or(self.hash);
        hashes
    }

    fn update_processor(&mut self, series: &[Processor]) -> Changes {
        const WORDS: usize = LEAF_BYTES / 8;
        let mut places = Vec::new();
        let mut leaves = Vec::<Leaf>::new();
        for (index, current) in self.processor.0.as_chunks_mut::<WORDS>().0.iter_mut().enumerate() {
            for (time, processor) in series.iter().enumerate() {
                let words = &processor.0.as_chunks().0[index];
                if words != current {
                    *current = *words;
                    places.push((index as u32, time as u32));
                    let bytes = words.map(u64::to_le_bytes);
                    leaves.push(bytes.as_flattened().try_into().expect("a leaf's words"));
                }
            }
        }
        let labels = keccak::digests(&leaves.iter().collect::<Vec<_>>());
        let arrays = &mut [(0, &mut self.processor_labels[..])];
        propagate(arrays, PROCESSOR_HEIGHT, Changes { places, labels })
    }

    /// Returns the changes of the root.
    fn update_memory(&mut self, writes: &mut [PageWrite], threads: usize) -> Changes {
        if writes.is_empty() {
            return Changes::default();
        }
        writes.sort_unstable_by_key(|write| u64::from(write.page) << 32 | u64::from(write.time));
        let (mut levels, mut branches): ([Vec<LabelArray>; TOP as usize + 1], _) =
            Default::default();
        unshare_nodes(&mut self.memory, TOP, writes, &mut levels, &mut branches);
        let mut parts: Vec<(Vec<Branch>, Changes)> = Vec::new();
        let mut pages = PART_PAGES;
        for branch in branches {
            if pages >= PART_PAGES {
                parts.push(Default::default());
                pages = 0;
            }
            pages += branch.1.len();
            parts.last_mut().expect("just made one").0.push(branch);
        }
        let page_file = self.page_file.as_deref();
        let threads = threads.min(writes.len() / THREAD_PAGES);
        for_each_parallel(&mut parts, threads, |(branches, changes)| {
            *changes = update_branches(branches, page_file)
        });
        let mut changes = Changes::default();
        for (_, part) in parts {
            changes.places.extend(part.places);
            changes.labels.extend(part.labels);
        }
        levels[2..]
            .iter_mut()
            .fold(changes, |changes, arrays| propagate(arrays, NODE_HEIGHT, changes))
    }
}

/// Does `work` on each of `parts`, on up to `threads` threads with the caller's.
fn for_each_parallel<T: Send>(parts: &mut [T], threads: usize, work: impl Fn(&mut T) + Sync) {
    let extra_threads = threads.min(parts.len()).saturating_sub(1);
    if extra_threads == 0 {
        return parts.iter_mut().for_each(work);
    }
    let parts = Mutex::new(parts.iter_mut());
    let take_parts = || std::iter::from_fn(|| parts.lock().ok()?.next()).for_each(&work);
    rayon::in_place_scope(|scope| {
        (0..extra_threads).for_each(|_| scope.spawn(|_| take_parts()));
        take_parts();
    });
}

/// The children that the sorted `writes` go to, each with its own writes.
fn written_children<'a, 'b>(
    children: &'a mut [Tree],
    level: u32,
    writes: &'b [PageWrite<'b>],
) -> impl Iterator<Item = (&'a mut Tree, &'b [PageWrite<'b>])> {
    let slot = move |write: &PageWrite| (write.page / pages_under(level)) as usize % FANOUT;
    let mut children = children.iter_mut();
    let mut passed = 0;
    writes.chunk_by(move |a, b| slot(a) == slot(b)).map(move |group| {
        let skipped = slot(&group[0]) - std::mem::replace(&mut passed, slot(&group[0]) + 1);
        (children.nth(skipped).expect("the writes are sorted"), group)
    })
}

/// Unshares the nodes above `writes`. Those of level 1 go into `branches`, and the label arrays of
/// the higher ones into `levels`.
fn unshare_nodes<'a>(
    tree: &'a mut Tree,
    level: u32,
    writes: &'a [PageWrite<'a>],
    levels: &mut [Vec<LabelArray<'a>>],
    branches: &mut Vec<Branch<'a>>,
) {
    let node = tree.node_mut(level);
    if level == 1 {
        return branches.push((node, writes));
    }
    levels[level as usize].push((writes[0].page / pages_under(level), &mut node.labels));
    for (child, writes) in written_children(&mut node.children, level - 1, writes) {
        unshare_nodes(child, level - 1, writes, levels, branches);
    }
}

/// Writes the pages under `branches`, and returns the changes of those nodes.
fn update_branches(branches: &mut [Branch], page_file: Option<&PageFile>) -> Changes {
    let mut places = Vec::new();
    let mut leaves = Vec::new();
    let mut arrays = Vec::<LabelArray>::new();
    let mut copies = Vec::new();
    for (branch, (node, writes)) in branches.iter_mut().enumerate() {
        for (child, history) in written_children(&mut node.children, 0, writes) {
            let number = history[0].page;
            let found = places.len();
            find_changes(child, history, &mut places, &mut leaves);
            // Pages that did not really change must stay shared.
            if places.len() == found {
                continue;
            }
            let page = child.page_mut();
            for (&(index, _), leaf) in places[found..].iter().zip(&leaves[found..]) {
                page.data.as_chunks_mut().0[index as usize % (1 << PAGE_HEIGHT)] = **leaf;
            }
            arrays.push((number, &mut page.labels));
            if page_file.is_some() && places.len() - found >= COPIED_LEAVES {
                copies.push((branch, number as usize % FANOUT));
            }
        }
    }
    let changes = Changes { places, labels: keccak::digests(&leaves) };
    let changes = propagate(&mut arrays, PAGE_HEIGHT, changes);
    for (branch, slot) in copies {
        let child = &mut branches[branch].0.children[slot];
        if let Some(stored) = page_file.and_then(|file| file.find(&child.label(0))) {
            *child = stored;
        }
    }
    let arrays = branches
        .iter_mut()
        .map(|(node, writes)| (writes[0].page / pages_under(1), &mut node.labels[..]));
    propagate(&mut arrays.collect::<Vec<_>>(), NODE_HEIGHT, changes)
}

/// Lists the leaves that each write to one page changes. The first write to a page that is on disk counts
/// as changing all its leaves.
fn find_changes<'a>(
    old: &Tree,
    history: &[PageWrite<'a>],
    places: &mut Vec<(u32, u32)>,
    leaves: &mut Vec<&'a Leaf>,
) {
    let changed = match old {
        Tree::Page(page) => changed_leaves(history[0].data, &page.data, &page.labels),
        Tree::Stored(_) => u32::MAX,
        _ => changed_leaves(history[0].data, &ZERO_PAGE, &[]),
    };
    let mut left = if history.len() == 1 { changed } else { u32::MAX };
    while left != 0 {
        let index = left.trailing_zeros();
        left &= left - 1;
        let mut current = None;
        for write in history {
            let leaf: &Leaf = &write.data.as_chunks().0[index as usize];
            if current.replace(leaf).map_or(changed >> index & 1 != 0, |old| differs(leaf, old)) {
                places.push((write.page << PAGE_HEIGHT | index, write.time));
                leaves.push(leaf);
            }
        }
    }
}
