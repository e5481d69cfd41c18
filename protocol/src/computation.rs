//! Computes a computation hash without keeping its tree, for callers that never have to open it.

use crate::{Commitment, Hash, Leaves, Machine, Stride};

/// The most steps between two reports of progress: 2^29.
const QUANTUM: Stride = Stride(29);
/// The height of the tallest subtree whose leaves are held at once.
const PIECE_HEIGHT: u8 = 16;

/// Runs `machine` for 2^`height` strides and returns the root that a [`Commitment`] would have,
/// using a small part of the memory. `progress` is called at least every 2^29 steps until the
/// machine halts.
///
/// # Panics
///
/// If `height` is over 63.
pub fn computation_hash<M: Machine>(
    machine: &mut M,
    stride: Stride,
    height: u8,
    mut progress: impl FnMut(&mut M),
) -> Hash {
    assert!(height < 64, "the number of leaves must fit in 64 bits");
    let piece_height = QUANTUM.0.saturating_sub(stride.0).min(PIECE_HEIGHT).min(height);
    let count = 1 << piece_height;
    let pieces = 1 << (height - piece_height);
    let root = |leaves| Commitment::new(leaves).expect("a power of two of leaves").root();
    let mut roots = Leaves::default();
    while roots.len() < pieces {
        let mut leaves = Leaves::default();
        let repeats = if machine.is_halted() { pieces - roots.len() } else { 1 };
        let end = machine.step().after(count * repeats, stride);
        if stride <= QUANTUM {
            machine.hash_strides(stride, count, &mut leaves);
        }
        while machine.step() < end {
            let next = machine.step().after(1, QUANTUM);
            machine.run_to(if machine.is_halted() { end } else { end.min(next) });
            progress(machine);
        }
        leaves.push_repeated(machine.state_hash(), count - leaves.len());
        roots.push_repeated(root(leaves), repeats);
        progress(machine);
    }
    root(roots)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Step, toy::Toy};

    #[test]
    fn it_is_the_root_of_the_commitment() {
        for (steps, stride, height) in
            [(0, 0, 0), (5, 0, 3), (70_000, 0, 40), (3 << 30, 27, 8), (5 << 31, 31, 4)]
        {
            let mut whole = Toy::new(1, steps);
            let mut piecewise = Toy::new(1, steps);
            let mut leaves = Leaves::default();
            whole.hash_strides(Stride(stride), 1 << height, &mut leaves);
            let root = computation_hash(&mut piecewise, Stride(stride), height, |_| {});
            assert_eq!(root, Commitment::new(leaves).unwrap().root());
            assert_eq!(piecewise.step(), Step(1 << (stride + height)));
        }
    }
}
