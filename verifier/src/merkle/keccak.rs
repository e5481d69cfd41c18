//! Keccak-256 of many short messages, as many at once as the CPU allows.

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod avx512;

use super::LEAF_BYTES;
use keccak::{Backend, BackendClosure, Keccak, ParState1600, State1600};
use prt_protocol::Hash;

/// Fills the slots of a label array that are unused or not yet computed.
pub const BLANK: Hash = Hash([0; 32]);

/// A message that fits one permutation.
pub trait Message: Sync {
    /// Its length in 64-bit words.
    const WORDS: usize;

    /// Its `8 * WORDS` bytes.
    fn bytes(&self) -> &[u8];
}

/// The labels of a node's two children.
pub type Pair = [[u8; 32]; 2];

impl Message for Pair {
    const WORDS: usize = 8;

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.as_flattened()
    }
}

impl Message for &[u8; LEAF_BYTES] {
    const WORDS: usize = 16;

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        &self[..]
    }
}

/// The hash of each message.
pub fn digests<M: Message>(messages: &[M]) -> Vec<Hash> {
    let mut hashes = vec![BLANK; messages.len()];
    digest_into(messages, &mut hashes);
    hashes
}

/// Writes the hash of each message to the same index of `hashes`.
pub fn digest_into<M: Message>(messages: &[M], hashes: &mut [Hash]) {
    #[cfg(target_arch = "x86_64")]
    if avx512::try_digest(messages, hashes) {
        return;
    }
    Keccak::new().with_backend(PortableDigest { messages, hashes });
}

/// Hashes with the `keccak` crate, which picks its widest backend for this CPU.
struct PortableDigest<'a, M> {
    messages: &'a [M],
    hashes: &'a mut [Hash],
}

impl<M: Message> BackendClosure for PortableDigest<'_, M> {
    fn call_once<B: Backend>(self) {
        let width = size_of::<ParState1600<B>>() / size_of::<State1600>();
        for (messages, hashes) in self.messages.chunks(width).zip(self.hashes.chunks_mut(width)) {
            let mut states = ParState1600::<B>::default();
            for (state, message) in states.iter_mut().zip(messages) {
                for (lane, word) in state.iter_mut().zip(message.bytes().as_chunks().0) {
                    *lane = u64::from_le_bytes(*word);
                }
                // Keccak's padding: a one bit after the message, and another to end the 17 lanes.
                state[M::WORDS] = 1;
                state[16] |= 1 << 63;
            }
            if messages.len() == 1 {
                B::get_f1600()(&mut states[0]);
            } else {
                B::get_par_f1600()(&mut states);
            }
            for (state, hash) in states.iter().zip(hashes) {
                for (word, lane) in hash.0.as_chunks_mut().0.iter_mut().zip(state) {
                    *word = lane.to_le_bytes();
                }
            }
        }
    }
}

/// Fills in the heap-ordered tree whose lowest labels are the upper half of `labels`.
pub fn fill_labels(labels: &mut [Hash]) {
    let mut width = labels.len() / 4;
    while width > 0 {
        let below = labels[2 * width..4 * width].as_chunks().0;
        let pairs: Vec<Pair> = below.iter().map(|[left, right]| [left.0, right.0]).collect();
        digest_into(&pairs, &mut labels[width..2 * width]);
        width /= 2;
    }
}

/// The heap-ordered labels of the tree over `N / 2` leaves of `data`.
pub fn labels_over_data<const N: usize>(data: &[u8]) -> [Hash; N] {
    let mut labels = [BLANK; N];
    let leaves: Vec<&[u8; LEAF_BYTES]> = data.as_chunks().0.iter().collect();
    digest_into(&leaves, &mut labels[N / 2..]);
    fill_labels(&mut labels);
    labels
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the code that this CPU gets, and the portable code.
    fn check<M: Message>(messages: &[M]) {
        let expected: Vec<Hash> = messages.iter().map(|one| Hash::of(one.bytes())).collect();
        assert_eq!(digests(messages), expected);
        let mut hashes = vec![BLANK; messages.len()];
        Keccak::new().with_backend(PortableDigest { messages, hashes: &mut hashes });
        assert_eq!(hashes, expected);
    }

    #[test]
    fn agrees_with_sha3_at_any_count() {
        for count in 0..20 {
            let byte = |index: usize| (index * 31 + index / 251) as u8;
            let data: Vec<u8> = (0..count * LEAF_BYTES).map(byte).collect();
            check::<&[u8; LEAF_BYTES]>(&data.as_chunks().0.iter().collect::<Vec<_>>());
            check::<Pair>(data.as_chunks().0.as_chunks().0);
        }
    }
}
