//! Finding the leaves that a write has changed. Memory latency limits its speed, and wide loads keep more
//! reads in flight.

use prt_protocol::Hash;
use prt_verifier::internal::merkle::{Leaf, PageData};

/// Unlike `!=`, this does not compile to a call.
#[inline(always)]
pub(super) fn differs(a: &Leaf, b: &Leaf) -> bool {
    let words = a.as_chunks().0.iter().zip(b.as_chunks().0);
    words.fold(0, |any, (a, b)| any | u64::from_ne_bytes(*a) ^ u64::from_ne_bytes(*b)) != 0
}

/// One bit for each leaf that differs. It also prefetches the `labels` above those leaves, which the
/// caller rehashes next.
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
pub(super) fn changed_leaves(new: &PageData, old: &PageData, labels: &[Hash]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has the feature.
        return unsafe { with_avx2(new, old, labels) };
    }
    mask(new, old, differs)
}

#[inline(always)]
fn mask(new: &PageData, old: &PageData, differs: impl Fn(&Leaf, &Leaf) -> bool) -> u32 {
    let mut mask = 0;
    for (at, (new, old)) in new.as_chunks().0.iter().zip(old.as_chunks().0).enumerate() {
        mask |= u32::from(differs(new, old)) << at;
    }
    mask
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn with_avx2(new: &PageData, old: &PageData, labels: &[Hash]) -> u32 {
    use std::arch::x86_64::*;
    let changed = mask(new, old, |new, old| {
        // SAFETY: both types are 128 bytes, of which any value is valid.
        let [new, old] =
            unsafe { std::mem::transmute::<[Leaf; 2], [[__m256i; 4]; 2]>([*new, *old]) };
        let half = |at: usize| {
            _mm256_or_si256(
                _mm256_xor_si256(new[at], old[at]),
                _mm256_xor_si256(new[at + 1], old[at + 1]),
            )
        };
        let any = _mm256_or_si256(half(0), half(2));
        _mm256_testz_si256(any, any) == 0
    });
    let mut left = changed;
    while left != 0 {
        let leaf = 32 + left.trailing_zeros() as usize;
        left &= left - 1;
        for label in (0..5).filter_map(|height| labels.get(leaf >> height)) {
            _mm_prefetch::<_MM_HINT_T1>(std::ptr::from_ref(label).cast());
        }
    }
    changed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_of_any_byte_shows_in_its_leaf() {
        let old = [7; 4096];
        for at in 0..old.len() {
            let mut new = old;
            new[at] ^= 1 << (at % 8);
            assert_eq!(
                [changed_leaves(&new, &old, &[]), mask(&new, &old, differs)],
                [1 << (at / 128); 2]
            );
        }
    }
}
