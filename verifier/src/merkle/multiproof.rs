//! Merkle proofs of several leaves at once, which leave out every label that the leaves determine.
//!
//! A proof lists the missing siblings by height from the bottom, and from left to right within a height.
//! A proof of no leaves is just the root's label.

use super::keccak::{self, Pair};
use prt_protocol::Hash;

/// Appends the labels that prove the sorted, distinct `leaves`. `label` takes a height and an index.
pub fn write_siblings(
    height: u32,
    leaves: impl IntoIterator<Item = u32>,
    label: impl Fn(u32, u32) -> Hash,
    out: &mut Vec<u8>,
) {
    let mut known: Vec<u32> = leaves.into_iter().collect();
    if known.is_empty() {
        out.extend(label(height, 0).0);
    }
    for height in 0..height {
        let by_parent = known.chunk_by(|a, b| a / 2 == b / 2);
        known = by_parent
            .map(|children| {
                if let [only] = children {
                    out.extend(label(height, only ^ 1).0);
                }
                children[0] / 2
            })
            .collect();
    }
}

/// Takes the first `N` bytes off `bytes`.
pub fn take<'a, const N: usize>(bytes: &mut &'a [u8]) -> Option<&'a [u8; N]> {
    let (head, tail) = bytes.split_first_chunk()?;
    *bytes = tail;
    Some(head)
}

/// The roots of `N` trees that differ only in the sorted, distinct `leaves`. `labels` holds `N`
/// for each leaf. The siblings are taken off `proof`; `None` if it runs out.
pub fn roots<const N: usize>(
    height: u32,
    mut leaves: Vec<u32>,
    mut labels: Vec<Hash>,
    proof: &mut &[u8],
) -> Option<[Hash; N]> {
    if leaves.is_empty() {
        return Some([Hash(*take(proof)?); N]);
    }
    let mut pairs: Vec<Pair> = Vec::with_capacity(labels.len());
    for _ in 0..height {
        let mut at = 0;
        let mut parents = 0;
        pairs.clear();
        while let Some(&index) = leaves.get(at) {
            let known = &labels[N * at..];
            if leaves.get(at + 1) == Some(&(index ^ 1)) {
                pairs.extend((0..N).map(|tree| [known[tree].0, known[N + tree].0]));
                at += 2;
            } else {
                let sibling = *take(proof)?;
                let pair = |known: &Hash| {
                    if index % 2 == 0 { [known.0, sibling] } else { [sibling, known.0] }
                };
                pairs.extend(known[..N].iter().map(pair));
                at += 1;
            }
            leaves[parents] = index / 2;
            parents += 1;
        }
        leaves.truncate(parents);
        labels = keccak::digests(&pairs);
    }
    labels.try_into().ok()
}
