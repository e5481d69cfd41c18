//! A state of which only the processor and a few leaves are known, as two liars may agree on one.

use prt_protocol::Hash;
use prt_verifier::internal::{
    access_log::{VERSION, accesses_of_step},
    isa::processor::Processor,
    merkle::{LEAF, LEAF_BYTES, Leaf, MEMORY_HEIGHT, PROCESSOR_HEIGHT, multiproof},
};
use rand::{Rng, RngExt, SeedableRng, rngs::ChaCha8Rng};
use std::collections::BTreeMap;

pub struct SparseState {
    pub processor: Processor,
    leaves: BTreeMap<u32, Leaf>,
    /// Decides all other leaves and labels.
    seed: u64,
}

impl SparseState {
    pub fn new(processor: Processor, seed: u64) -> Self {
        Self { processor, leaves: BTreeMap::new(), seed }
    }

    fn leaf(&self, index: u32) -> Leaf {
        self.leaves.get(&index).copied().unwrap_or_else(|| {
            let mut leaf = [0; LEAF_BYTES];
            ChaCha8Rng::seed_from_u64(self.seed ^ u64::from(index)).fill_bytes(&mut leaf);
            leaf
        })
    }

    /// Writes the low `length` bytes of `value`.
    pub fn write(&mut self, address: u64, length: usize, value: u64) {
        for (offset, byte) in (0..).zip(&value.to_le_bytes()[..length]) {
            let at = address.wrapping_add(offset);
            let index = (at / LEAF) as u32;
            let mut leaf = self.leaf(index);
            leaf[(at % LEAF) as usize] = *byte;
            self.leaves.insert(index, leaf);
        }
    }

    /// Its hash, and the access log of its step.
    pub fn access_log(&self) -> (Hash, Vec<u8>) {
        let accesses = accesses_of_step(&self.processor, &|index| self.leaf(index));
        self.log_of(&accesses.encoded, accesses.processor_leaves, accesses.memory_leaves)
    }

    /// A log with this list of `accesses`, and a true proof of these leaves.
    pub fn log_of(
        &self,
        accesses: &[u8],
        processor: Vec<u32>,
        memory: Vec<u32>,
    ) -> (Hash, Vec<u8>) {
        let mut log = vec![VERSION];
        log.extend((accesses.len() as u16).to_le_bytes());
        log.extend(accesses);
        let bytes = self.processor.to_bytes();
        let processor_leaves = processor.iter().map(|index| bytes.as_chunks().0[*index as usize]);
        let memory_leaves = memory.iter().map(|index| self.leaf(*index));
        let contents: [Vec<Leaf>; 2] = [processor_leaves.collect(), memory_leaves.collect()];
        log.extend(contents.concat().as_flattened());

        let random = std::cell::RefCell::new(ChaCha8Rng::seed_from_u64(self.seed));
        let mut root = |height, indices: Vec<u32>, leaves: &[Leaf]| {
            let start = log.len();
            let label = |_, _| Hash(random.borrow_mut().random());
            multiproof::write_siblings(height, indices.clone(), label, &mut log);
            let labels = leaves.iter().map(|leaf| Hash::of(leaf)).collect();
            let [root] = multiproof::roots(height, indices, labels, &mut &log[start..]).unwrap();
            root
        };
        let processor = root(PROCESSOR_HEIGHT, processor, &contents[0]);
        let memory = root(MEMORY_HEIGHT, memory, &contents[1]);
        (Hash::join(&processor, &memory), log)
    }
}
