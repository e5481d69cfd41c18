//! Propagating new labels up a tree, for a whole series of states at once. A *time* is the index of a state
//! in the series.
//!
//! A node's label at each time depends only on its children's, so the series is hashed one height
//! at a time. That keeps the parallel Keccak full even when each state changes a single leaf.

use prt_protocol::Hash;
use prt_verifier::internal::merkle::keccak::{self, Pair};

/// The new labels at one height, sorted by place.
#[derive(Default)]
pub(super) struct Changes {
    /// The index of the node, and the time from which it has the label.
    pub places: Vec<(u32, u32)>,
    pub labels: Vec<Hash>,
}

/// A heap-ordered label array, with the index of its root at that root's height.
pub(super) type LabelArray<'a> = (u32, &'a mut [Hash]);

/// Propagates changes from the bottom of `arrays` to their roots, and returns the changes of the roots.
/// The arrays end up with the labels of the last state.
pub(super) fn propagate(arrays: &mut [LabelArray], height: u32, changes: Changes) -> Changes {
    match changes.places.first() {
        None => changes,
        Some(&(_, time)) if changes.places.iter().all(|place| place.1 == time) => {
            propagate_one_state(arrays, height, changes, time)
        }
        _ => propagate_series(arrays, height, changes),
    }
}

/// The fast path for changes that all have one time. No branch in it depends on which nodes changed.
fn propagate_one_state(
    arrays: &mut [LabelArray],
    height: u32,
    changes: Changes,
    time: u32,
) -> Changes {
    let Changes { places, mut labels } = changes;
    let mut array = 0;
    // Each node by the number of its array, and its place in that.
    let node_of = |(index, _): (u32, u32)| {
        while arrays[array as usize].0 != index >> height {
            array += 1;
        }
        (array, (1 << height) + index % (1 << height))
    };
    let mut nodes: Vec<(u32, u32)> = places.into_iter().map(node_of).collect();
    let mut pairs: Vec<Pair> = Vec::with_capacity(nodes.len());
    for _ in 0..height {
        let mut parents = 0;
        let mut last = (0, 0);
        for (at, label) in labels.iter().enumerate() {
            let (array, place) = nodes[at];
            arrays[array as usize].1[place as usize] = *label;
            nodes[parents] = (array, place / 2);
            parents += usize::from((array != last.0) | (place / 2 != last.1));
            last = (array, place / 2);
        }
        nodes.truncate(parents);
        labels.truncate(parents);
        pairs.clear();
        pairs.extend(nodes.iter().map(|&(array, place)| {
            let children = &arrays[array as usize].1[2 * place as usize..][..2];
            [children[0].0, children[1].0]
        }));
        keccak::digest_into(&pairs, &mut labels);
    }
    for (node, label) in nodes.iter_mut().zip(&labels) {
        let (index, array) = &mut arrays[node.0 as usize];
        array[1] = *label;
        *node = (*index, time);
    }
    Changes { places: nodes, labels }
}

fn propagate_series(arrays: &mut [LabelArray], height: u32, mut changes: Changes) -> Changes {
    let mut pairs: Vec<Pair> = Vec::with_capacity(changes.places.len());
    for depth in (1..=height).rev() {
        let Changes { places, labels } = &changes;
        let mut parents = Vec::with_capacity(places.len());
        let mut array = 0;
        let mut left = 0;
        pairs.clear();
        while left < places.len() {
            let parent = places[left].0 / 2;
            let end_of = |from: usize, index| {
                from + places[from..].iter().take_while(|place| place.0 == index).count()
            };
            let middle = end_of(left, 2 * parent);
            let mut right = middle;
            let end = end_of(middle, 2 * parent + 1);
            while arrays[array].0 != parent >> (depth - 1) {
                array += 1;
            }
            let at = (1 << depth) + 2 * parent as usize % (1 << depth);
            let current = &mut arrays[array].1[at..at + 2];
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
        changes = Changes { places: parents, labels: keccak::digests(&pairs) };
    }
    let mut array = 0;
    for (place, label) in changes.places.iter().zip(&changes.labels) {
        while arrays[array].0 != place.0 {
            array += 1;
        }
        arrays[array].1[1] = *label;
    }
    changes
}
