//! False commitments that store two hashes for each level, so that a million of them fit in memory.

use super::world::Lie;
use prt_protocol::{Commitment, Hash, Interval, LastLeaf, Node, Position};
use std::{cmp::Ordering, rc::Rc};

/// A commitment to the true leaves, then one false leaf, and then another leaf repeated to the end.
pub struct Forgery {
    truth: Rc<Commitment>,
    first_false: Position,
    /// For each height: the label above the first false leaf, and the label that every node to its
    /// right has.
    levels: Box<[[Hash; 2]]>,
}

impl Forgery {
    /// Puts `leaf` at `first_false`, and `tail` at each later position. If `first_false` is past
    /// the last leaf, this is the true commitment.
    pub fn new(truth: Rc<Commitment>, first_false: Position, leaf: Hash, tail: Hash) -> Self {
        let height = truth.leaves().len().ilog2() as u8;
        let mut levels = Vec::new();
        if first_false.0 < truth.leaves().len() {
            levels.reserve_exact(usize::from(height) + 1);
            levels.push([leaf, tail]);
            for height in 0..height {
                let [label, right] = levels[usize::from(height)];
                let index = first_false.0 >> height;
                let label = match truth.label(Node { height, index: index ^ 1 }) {
                    Some(left) if index % 2 == 1 => Hash::join(&left, &label),
                    _ => Hash::join(&label, &right),
                };
                levels.push([label, Hash::join(&right, &right)]);
            }
        }
        Self { truth, first_false, levels: levels.into() }
    }

    /// What a machine with this lie commits to, in an interval that starts before the lie.
    pub fn of_lie(truth: Rc<Commitment>, interval: Interval, lie: Lie) -> Self {
        let first_false = Position((lie.step.0 - interval.start.0 - 1) >> interval.stride.0);
        Self::new(truth, first_false, lie.hash, lie.hash)
    }

    /// The position of the first leaf that differs from the true commitment's.
    pub fn first_false(&self) -> Position {
        self.first_false
    }

    pub fn root(&self) -> Hash {
        self.levels.last().map_or(self.truth.root(), |level| level[0])
    }

    fn label(&self, node: Node) -> Hash {
        match node.index.cmp(&(self.first_false.0 >> node.height)) {
            Ordering::Less => self.truth.label(node).expect("prompts name nodes of the tree"),
            Ordering::Equal => self.levels[usize::from(node.height)][0],
            Ordering::Greater => self.levels[usize::from(node.height)][1],
        }
    }

    pub fn open(&self, node: Node, levels: u8) -> Vec<Hash> {
        let indices = node.index << levels..(node.index + 1) << levels;
        indices.map(|index| self.label(Node { height: node.height - levels, index })).collect()
    }

    pub fn last_leaf(&self, node: Node) -> LastLeaf {
        let last = |height: u8| ((node.index + 1) << (node.height - height)) - 1;
        let sibling = |height| self.label(Node { height, index: last(height) - 1 });
        LastLeaf {
            leaf: self.label(Node { height: 0, index: last(0) }),
            siblings: (0..node.height).map(sibling).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::Leaves;

    fn commit(leaf: impl Fn(u8) -> u8) -> Commitment {
        let mut leaves = Leaves::default();
        (0..16).for_each(|at| leaves.push(Hash([leaf(at); 32])));
        Commitment::new(leaves).unwrap()
    }

    #[test]
    fn a_forgery_answers_like_the_whole_tree() {
        let truth = Rc::new(commit(|at| at));
        let leaf = Hash([77; 32]);
        let tail = Hash([99; 32]);
        for first_false in 0..=17 {
            let forgery = Forgery::new(truth.clone(), Position(first_false.into()), leaf, tail);
            let whole = commit(|at| [at, 77, 99][(at.cmp(&first_false) as i8 + 1) as usize]);
            assert_eq!(forgery.root(), whole.root());
            for height in 0..=4 {
                for node in (0..16 >> height).map(|index| Node { height, index }) {
                    assert_eq!(Some(forgery.last_leaf(node)), whole.last_leaf(node));
                    for levels in 0..=height {
                        assert_eq!(Some(forgery.open(node, levels)), whole.open(node, levels));
                    }
                }
            }
        }
    }
}
