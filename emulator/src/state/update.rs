//! Rehashing what changed, for a whole series of states at once.
//!
//! A node's label at each time depends only on its children's, so the series is hashed one height
//! at a time. That keeps the parallel Keccak full even when each state changes a single leaf.

use super::{
    LEAF_BYTES, Leaf, PAGE_HEIGHT, PROCESSOR_HEIGHT, PageData, State,
    keccak::{self, Pair},
    tree::{FANOUT, NODE_HEIGHT, TOP, Tree, pages_under},
};
use crate::isa::processor::Processor;
use prt_protocol::Hash;

/// Bounds the scratch memory of hashing one state.
const PAGES_AT_ONCE: usize = 512;

/// A page's content in state number `time` of a series. It may be what it was before.
#[derive(Clone, Copy)]
pub(crate) struct PageWrite<'a> {
    pub page: u32,
    pub time: u32,
    pub data: &'a PageData,
}

/// The new labels at one height, sorted by place.
struct Changes {
    /// The index of the node, and the time from which it has the label.
    places: Vec<(u32, u32)>,
    labels: Vec<Hash>,
}

/// A heap-ordered label array, with the index of its root at that root's height.
type Block<'a> = (u32, &'a mut [Hash]);

impl State {
    /// Moves on to one new state. Each page comes once, at time 0.
    pub fn update(&mut self, processor: &Processor, writes: &mut [PageWrite], threads: usize) {
        for writes in writes.chunks_mut(PAGES_AT_ONCE) {
            update_memory(&mut self.memory, writes, threads);
        }
        if !writes.is_empty() || self.processor != *processor {
            self.update_series(std::slice::from_ref(processor), &mut [], threads);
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
        let changes = [
            self.update_processor(processors, threads),
            update_memory(&mut self.memory, writes, threads),
        ];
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
        let hashes = keccak::digests(&pairs, threads);
        self.hash = hashes.last().copied().unwrap_or(self.hash);
        hashes
    }

    fn update_processor(&mut self, series: &[Processor], threads: usize) -> Changes {
        const WORDS: usize = LEAF_BYTES / 8;
        let (mut places, mut leaves) = (Vec::new(), Vec::<Leaf>::new());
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
        let labels = keccak::digests(&leaves.iter().collect::<Vec<_>>(), threads);
        let blocks = &mut [(0, &mut self.processor_labels[..])];
        climb(blocks, PROCESSOR_HEIGHT, Changes { places, labels }, threads)
    }
}

/// Returns the changes of the root.
fn update_memory(root: &mut Tree, writes: &mut [PageWrite], threads: usize) -> Changes {
    writes.sort_unstable_by_key(|write| (write.page, write.time));
    // Pages that did not really change must stay shared, so find the changes before any write.
    let (mut places, mut leaves, mut pages) = (Vec::new(), Vec::<&Leaf>::new(), Vec::new());
    for history in writes.chunk_by(|a, b| a.page == b.page) {
        let (page, found) = (history[0].page, places.len());
        for (index, mut current) in root.page(page).as_chunks().0.iter().enumerate() {
            for write in history {
                let leaf: &Leaf = &write.data.as_chunks().0[index];
                if differs(leaf, current) {
                    places.push((page << PAGE_HEIGHT | index as u32, write.time));
                    leaves.push(leaf);
                    current = leaf;
                }
            }
        }
        if places.len() > found {
            pages.push(page);
        }
    }
    let mut changes = Changes { places, labels: keccak::digests(&leaves, threads) };
    if pages.is_empty() {
        return changes;
    }
    let mut levels: [Vec<Block>; TOP as usize + 1] = Default::default();
    let mut data = Vec::with_capacity(pages.len());
    open(root, TOP, &pages, &mut levels, &mut data);
    let mut at = 0;
    for (&(index, _), leaf) in changes.places.iter().zip(leaves) {
        at += usize::from(pages[at] != index >> PAGE_HEIGHT);
        data[at].as_chunks_mut().0[index as usize % (1 << PAGE_HEIGHT)] = *leaf;
    }
    for (level, blocks) in levels.iter_mut().enumerate() {
        changes =
            climb(blocks, if level == 0 { PAGE_HEIGHT } else { NODE_HEIGHT }, changes, threads);
    }
    changes
}

/// Unlike `!=`, this compiles to vector code and not to a call.
#[inline(always)]
fn differs(a: &Leaf, b: &Leaf) -> bool {
    let words = a.as_chunks().0.iter().zip(b.as_chunks().0);
    words.fold(0, |any, (a, b)| any | u64::from_ne_bytes(*a) ^ u64::from_ne_bytes(*b)) != 0
}

/// Unshares the paths to `pages`, and lists the labels on them by level, and the pages' contents.
fn open<'a>(
    tree: &'a mut Tree,
    level: u32,
    pages: &[u32],
    levels: &mut [Vec<Block<'a>>],
    data: &mut Vec<&'a mut PageData>,
) {
    let index = pages[0] / pages_under(level);
    let Some(below) = level.checked_sub(1) else {
        let page = tree.page_mut();
        levels[0].push((index, &mut page.labels));
        return data.push(&mut page.data);
    };
    let node = tree.node_mut(level);
    levels[level as usize].push((index, &mut node.labels));
    let slot = |page: &u32| (page / pages_under(below)) as usize % FANOUT;
    let (mut children, mut passed) = (node.children.iter_mut(), 0);
    for group in pages.chunk_by(|a, b| slot(a) == slot(b)) {
        let child = children.nth(slot(&group[0]) - passed).expect("the pages are sorted");
        passed = slot(&group[0]) + 1;
        open(child, below, group, levels, data);
    }
}

/// Carries changes from the bottom of `blocks` to their roots, and leaves the last labels in them.
fn climb(blocks: &mut [Block], height: u32, mut changes: Changes, threads: usize) -> Changes {
    let mut pairs: Vec<Pair> = Vec::with_capacity(changes.places.len());
    for depth in (1..=height).rev() {
        let Changes { places, labels } = &changes;
        let mut parents = Vec::with_capacity(places.len());
        let (mut block, mut left) = (0, 0);
        pairs.clear();
        while left < places.len() {
            let parent = places[left].0 / 2;
            let end_of = |from: usize, index| {
                from + places[from..].iter().take_while(|place| place.0 == index).count()
            };
            let middle = end_of(left, 2 * parent);
            let (mut right, end) = (middle, end_of(middle, 2 * parent + 1));
            block += usize::from(blocks[block].0 != parent >> (depth - 1));
            let at = (1 << depth) + 2 * parent as usize % (1 << depth);
            let current = &mut blocks[block].1[at..at + 2];
            while left < middle || right < end {
                let next = |at: usize, end| if at < end { places[at].1 } else { u32::MAX };
                let times = [next(left, middle), next(right, end)];
                let time = times[0].min(times[1]);
                for (side, cursor) in [&mut left, &mut right].into_iter().enumerate() {
                    if times[side] == time {
                        current[side] = labels[*cursor];
                        *cursor += 1;
                    }
                }
                parents.push((parent, time));
                pairs.push([current[0].0, current[1].0]);
            }
            left = end;
        }
        changes = Changes { places: parents, labels: keccak::digests(&pairs, threads) };
    }
    let mut block = 0;
    for (place, label) in changes.places.iter().zip(&changes.labels) {
        block += usize::from(blocks[block].0 != place.0);
        blocks[block].1[1] = *label;
    }
    changes
}
