//! Computation hashes: Merkle trees over the state hashes of an interval.

use crate::{Hash, Leaves, Position, Step, Stride};
use serde::{Deserialize, Serialize};

/// The 2^`height` strides that follow `start`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Interval {
    /// The step at which the first stride begins. Its state hash is already agreed, so it is not a
    /// leaf.
    pub start: Step,
    /// The distance between leaves.
    pub stride: Stride,
    /// The height of the tree, which has 2^`height` leaves.
    pub height: u8,
}

impl Interval {
    /// The number of leaves.
    pub fn leaves(&self) -> u64 {
        Stride(self.height).steps()
    }

    /// How many leaves can differ if the machine halts after `steps`.
    pub fn leaves_within(&self, steps: u64) -> u64 {
        self.leaves().min((steps >> self.stride.0).saturating_add(1))
    }

    /// The step at which the stride that ends in leaf `position` begins.
    pub fn before(&self, position: Position) -> Step {
        self.start.after(position.0, self.stride)
    }

    /// The step of the last leaf.
    pub fn end(&self) -> Step {
        self.start.after(self.leaves(), self.stride)
    }

    /// The root of the tree.
    pub fn root(&self) -> Node {
        Node { height: self.height, index: 0 }
    }

    /// The steps at which the strides under `node` begin and end.
    pub fn span(&self, node: Node) -> (Step, Step) {
        let width = Stride(self.stride.0.saturating_add(node.height));
        let first = self.start.after(node.index, width);
        (first, first.after(1, width))
    }
}

/// A node of a commitment: the `index`th subtree of that height. Leaves have height 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Node {
    /// How many levels it is above the leaves.
    pub height: u8,
    /// Its place among the nodes of that height, from 0 on the left.
    pub index: u64,
}

impl Node {
    /// The `offset`th node `levels` below this one.
    pub(crate) fn descendant(self, levels: u8, offset: u64) -> Self {
        Self { height: self.height - levels, index: (self.index << levels) + offset }
    }
}

/// The last leaf under a node, with its proof.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LastLeaf {
    /// The leaf, which is a state hash.
    pub leaf: Hash,
    /// The left sibling at each level, lowest first.
    pub siblings: Vec<Hash>,
}

impl LastLeaf {
    /// Folds the proof into the label of the node above it. `None` unless the proof has exactly
    /// `height` siblings.
    pub fn label(&self, height: u8) -> Option<Hash> {
        (self.siblings.len() == usize::from(height))
            .then(|| self.siblings.iter().fold(self.leaf, |right, left| Hash::join(left, &right)))
    }
}

/// The root of the Merkle tree over `labels`, whose count is a power of two.
pub(crate) fn fold(labels: &[Hash]) -> Hash {
    match labels {
        [only] => *only,
        _ => {
            let (left, right) = labels.split_at(labels.len() / 2);
            Hash::join(&fold(left), &fold(right))
        }
    }
}

/// Labels below this height are recomputed from the leaves on demand. Stored, they would take
/// almost half of a tree's memory.
const LOWEST_KEPT: u8 = 3;

/// A party's Merkle tree over the state hashes of an [`Interval`]. Each level is run-length
/// encoded, so the padding after a halt costs one label for each level, however long it is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Commitment {
    leaves: Leaves,
    /// The labels at each height from [`LOWEST_KEPT`] up.
    levels: Vec<Leaves>,
    root: Hash,
    final_hash: Hash,
}

impl Commitment {
    /// Builds the tree, if the number of leaves is a power of two.
    pub fn new(leaves: Leaves) -> Option<Self> {
        let count = Some(leaves.len()).filter(|count| count.is_power_of_two())?;
        let final_hash = leaves.get(Position(count - 1))?;
        let lowest = LOWEST_KEPT.min(count.ilog2() as u8);
        let above = |level: &Leaves| (level.len() > 1).then(|| level.ancestors(1));
        let mut levels: Vec<_> =
            std::iter::successors(Some(leaves.ancestors(lowest)), above).collect();
        let root = levels.last()?.get(Position(0))?;
        if lowest < LOWEST_KEPT {
            levels.clear();
        }
        Some(Self { leaves, levels, root, final_hash })
    }

    /// The computation hash.
    pub fn root(&self) -> Hash {
        self.root
    }

    /// The last leaf: the claimed final state.
    pub fn final_hash(&self) -> Hash {
        self.final_hash
    }

    /// The state hash after each stride.
    pub fn leaves(&self) -> &Leaves {
        &self.leaves
    }

    /// The label of `node`, if the tree has it.
    pub fn label(&self, node: Node) -> Option<Hash> {
        match node.height.checked_sub(LOWEST_KEPT) {
            Some(level) => self.levels.get(usize::from(level))?.get(Position(node.index)),
            None if node.height == 0 => self.leaves.get(Position(node.index)),
            None if node.index >= self.leaves.len() >> node.height => None,
            None => Some(Hash::join(
                &self.label(node.descendant(1, 0))?,
                &self.label(node.descendant(1, 1))?,
            )),
        }
    }

    /// The 2^`levels` labels that far below `node`, if the tree has them.
    pub fn open(&self, node: Node, levels: u8) -> Option<Vec<Hash>> {
        self.label(node).filter(|_| levels <= node.height)?;
        (0..1 << levels).map(|offset| self.label(node.descendant(levels, offset))).collect()
    }

    /// Proves the last leaf under `node`, if the tree has it.
    pub fn last_leaf(&self, node: Node) -> Option<LastLeaf> {
        self.label(node)?;
        let from_right =
            |levels: u8, back: u64| self.label(node.descendant(levels, (1 << levels) - 1 - back));
        let siblings = (1..=node.height).rev().map(|levels| from_right(levels, 1));
        Some(LastLeaf {
            leaf: from_right(node.height, 0)?,
            siblings: siblings.collect::<Option<_>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

    #[test]
    fn every_node_matches_the_plain_tree() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for height in (0..7).cycle().take(70) {
            let plain: Vec<_> =
                (0..1 << height).map(|_| Hash([u8::from(rng.random_ratio(1, 6)); 32])).collect();
            let mut leaves = Leaves::default();
            plain.iter().for_each(|leaf| leaves.push(*leaf));
            let tree = Commitment::new(leaves).unwrap();
            assert_eq!(tree.root(), fold(&plain));
            for level in 0..=height {
                for (index, under) in plain.chunks(1 << level).enumerate() {
                    let node = Node { height: level, index: index as u64 };
                    assert_eq!(tree.open(node, level).unwrap(), under);
                    let proof = tree.last_leaf(node).unwrap();
                    assert_eq!(Some(&proof.leaf), under.last());
                    assert_eq!(proof.label(level), Some(fold(under)));
                    assert_eq!(proof.label(level + 1), None);
                }
            }
            assert_eq!(tree.open(Node { height, index: 1 }, 0), None);
            assert_eq!(tree.label(Node { height: 1, index: 1 << 63 }), None);
            assert_eq!(tree.open(Node { height, index: 0 }, height + 1), None);
            assert_eq!(tree.last_leaf(Node { height: 200, index: u64::MAX }), None);
        }
    }

    #[test]
    fn padding_costs_a_few_hashes_for_each_level() {
        let mut leaves = Leaves::default();
        (0..5).for_each(|byte| leaves.push(Hash([byte; 32])));
        leaves.push_repeated(Hash([9; 32]), (1 << 60) - 5);
        let before = Hash::computed();
        let tree = Commitment::new(leaves).unwrap();
        assert!(Hash::computed() - before <= 2 * 60 + 5);
        let proof = tree.last_leaf(Node { height: 60, index: 0 }).unwrap();
        assert_eq!((proof.leaf, proof.label(60)), (Hash([9; 32]), Some(tree.root())));
    }
}
