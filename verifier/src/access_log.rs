//! Access logs: replaying one step against nothing but a state hash.
//!
//! An access log lists the step's accesses, then the leaves that they touch, then one multiproof of those
//! leaves. Recording and verifying both run [`isa::step`] on a [`Trace`]. The verifier then requires the
//! accesses that it made to be exactly those listed, so every value that it read is a proven one.

use crate::{
    isa::{
        self, Access, Effect,
        processor::{ADDRESS_SPACE, PROCESSOR_BYTES, Privilege, Processor, WORDS, Word},
        trap::Trap,
    },
    merkle::{
        LEAF, LEAF_BYTES, Leaf, MEMORY_HEIGHT, PROCESSOR_HEIGHT, keccak,
        multiproof::{self, take},
    },
};
use prt_protocol::{Hash, InvalidLog, StepVerifier};
use std::collections::{BTreeMap, BTreeSet};

/// The size in bytes that no access log exceeds, whatever the state.
pub const MAX_LOG_BYTES: usize = 24 * 1024;

/// The first byte of an access log.
pub const VERSION: u8 = 1;
const GET: u8 = 0;
const SET: u8 = 1;
const READ: u8 = 2;
const WRITE: u8 = 3;

/// A step's view of the state. It records each access as an access log encodes it.
struct Trace<'a> {
    processor: Processor,
    leaves: BTreeMap<u32, Leaf>,
    /// Supplies a leaf of memory that is not yet in `leaves`.
    read_leaf: &'a dyn Fn(u32) -> Leaf,
    accesses: Vec<u8>,
}

impl Trace<'_> {
    fn byte(&mut self, address: u64) -> &mut u8 {
        let index = (address / LEAF) as u32;
        let leaf = self.leaves.entry(index).or_insert_with(|| (self.read_leaf)(index));
        &mut leaf[(address % LEAF) as usize]
    }

    fn record(&mut self, kind: u8, address: u64, length: u64) {
        self.accesses.extend([kind, length as u8]);
        self.accesses.extend(&address.to_le_bytes()[..5]);
    }
}

impl Access for Trace<'_> {
    fn get(&mut self, word: Word) -> u64 {
        self.accesses.extend([GET, word.0]);
        self.processor[word]
    }

    fn set(&mut self, word: Word, value: u64) {
        self.accesses.extend([SET, word.0]);
        self.processor[word] = value;
    }

    fn read(&mut self, address: u64, length: u64) -> u64 {
        self.record(READ, address, length);
        (0..length).fold(0, |value, at| value | u64::from(*self.byte(address + at)) << (8 * at))
    }

    fn write(&mut self, address: u64, length: u64, value: u64) {
        self.record(WRITE, address, length);
        (0..length).for_each(|at| *self.byte(address + at) = (value >> (8 * at)) as u8);
    }
}

/// The leaves of the processor state and of memory that encoded accesses touch. `None` if one is malformed.
fn touched_leaves(mut accesses: &[u8]) -> Option<[Vec<u32>; 2]> {
    let mut processor = BTreeSet::new();
    let mut memory = BTreeSet::new();
    while !accesses.is_empty() {
        match *take(&mut accesses)? {
            [GET | SET, word] if usize::from(word) < WORDS => {
                processor.insert(u32::from(word) * 8 / LEAF_BYTES as u32);
            }
            [READ | WRITE, length @ 1..=8] => {
                let [a, b, c, d, e] = *take(&mut accesses)?;
                let first = u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]);
                let last = Some(first + u64::from(length) - 1).filter(|at| *at < ADDRESS_SPACE)?;
                memory.extend([first, last].map(|address| (address / LEAF) as u32));
            }
            _ => return None,
        }
    }
    Some([processor, memory].map(Vec::from_iter))
}

/// What one step reads and writes.
pub struct Accesses {
    /// The list of accesses, as an access log holds it.
    pub encoded: Vec<u8>,
    /// The leaves of the processor state that they touch, in ascending order.
    pub processor_leaves: Vec<u32>,
    /// The leaves of memory that they touch, in ascending order.
    pub memory_leaves: Vec<u32>,
}

/// Lists the accesses of the step from a state. `read_leaf` gives the leaf of memory with an index.
pub fn accesses_of_step(processor: &Processor, read_leaf: &dyn Fn(u32) -> Leaf) -> Accesses {
    let mut trace = Trace {
        processor: processor.clone(),
        leaves: BTreeMap::new(),
        read_leaf,
        accesses: Vec::new(),
    };
    isa::step(&mut trace);
    let [processor_leaves, memory_leaves] =
        touched_leaves(&trace.accesses).expect("a step's accesses are in range");
    Accesses { encoded: trace.accesses, processor_leaves, memory_leaves }
}

/// What a step did, as its access log proves.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StepDescription {
    /// Whether the machine had halted before, so that the step did nothing.
    pub halted: bool,
    /// The program counter before the step.
    pub pc: u64,
    /// The privilege level before the step.
    pub privilege: Privilege,
    /// The instruction, if one was fetched. A compressed one fills only the low 16 bits.
    pub instruction: Option<u32>,
    /// The trap, if the step took one.
    pub trap: Option<Trap>,
    /// The state hash after the step.
    pub next_hash: Hash,
}

/// Checks the access log of one RISC-V step.
#[derive(Debug, Clone, Copy, Default)]
pub struct Verifier;

impl StepVerifier for Verifier {
    fn next_hash(&self, before: &Hash, access_log: &[u8]) -> Result<Hash, InvalidLog> {
        describe(before, access_log).map(|step| step.next_hash)
    }
}

/// Verifies the access log of the step from the state hash `before`, as [`Verifier`] does, and tells what
/// the step did.
///
/// # Errors
///
/// If the access log is malformed, too long or of an unknown version, if it lists other accesses than the
/// step makes, or if its proof does not lead to `before`.
pub fn describe(before: &Hash, mut access_log: &[u8]) -> Result<StepDescription, InvalidLog> {
    let invalid = |why: &str| InvalidLog(why.to_owned());
    let short = || invalid("it is cut short");
    if access_log.len() > MAX_LOG_BYTES {
        return Err(invalid("it is longer than that of any step"));
    }
    let access_log = &mut access_log;
    let [version] = *take(access_log).ok_or_else(short)?;
    if version != VERSION {
        return Err(InvalidLog(format!("it has version {version}, and only {VERSION} is known")));
    }
    let length = u16::from_le_bytes(*take(access_log).ok_or_else(short)?);
    let accesses = access_log.split_off(..length.into()).ok_or_else(short)?;
    let [processor, memory] =
        touched_leaves(accesses).ok_or_else(|| invalid("an access is malformed"))?;
    let mut take_leaves = |count: usize| {
        access_log.split_off(..count * LEAF_BYTES).map(|leaves| leaves.as_chunks().0)
    };
    let old_processor: &[Leaf] = take_leaves(processor.len()).ok_or_else(short)?;
    let old_memory: &[Leaf] = take_leaves(memory.len()).ok_or_else(short)?;

    let mut bytes = [0; PROCESSOR_BYTES];
    for (index, leaf) in processor.iter().zip(old_processor) {
        bytes.as_chunks_mut().0[*index as usize] = *leaf;
    }
    let start = Processor::from_bytes(&bytes);
    let mut trace = Trace {
        processor: start.clone(),
        leaves: memory.iter().copied().zip(old_memory.iter().copied()).collect(),
        read_leaf: &|_| [0; LEAF_BYTES],
        accesses: Vec::with_capacity(accesses.len()),
    };
    let Effect { instruction, trap } = isa::step(&mut trace);
    if trace.accesses != accesses {
        return Err(invalid(match accesses.starts_with(&trace.accesses) {
            true => "it has accesses left over",
            false => "its accesses are not those of the step",
        }));
    }

    let bytes = trace.processor.to_bytes();
    let new_processor = processor.iter().map(|index| &bytes.as_chunks().0[*index as usize]);
    let labels = old_and_new_labels(old_processor, new_processor);
    let processor: [_; 2] =
        multiproof::roots(PROCESSOR_HEIGHT, processor, labels, access_log).ok_or_else(short)?;
    let labels = old_and_new_labels(old_memory, trace.leaves.values());
    let memory: [_; 2] =
        multiproof::roots(MEMORY_HEIGHT, memory, labels, access_log).ok_or_else(short)?;
    if !access_log.is_empty() {
        return Err(invalid("it has bytes left over"));
    }
    if Hash::join(&processor[0], &memory[0]) != *before {
        return Err(invalid("its proof does not lead to the agreed state hash"));
    }
    Ok(StepDescription {
        halted: start.exit_code().is_some(),
        pc: start[Word::PC],
        privilege: start.privilege(),
        instruction,
        trap,
        next_hash: Hash::join(&processor[1], &memory[1]),
    })
}

/// For each leaf, its label before the step and then its label after it.
fn old_and_new_labels<'a>(old: &'a [Leaf], new: impl Iterator<Item = &'a Leaf>) -> Vec<Hash> {
    let leaves: Vec<&Leaf> = old.iter().zip(new).flat_map(|(old, new)| [old, new]).collect();
    keccak::digests(&leaves)
}
