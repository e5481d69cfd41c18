//! What a debugger needs of a machine: pausing, and seeing a step before it is taken.

use super::Machine;
use crate::{
    Trap,
    engine::{Core, DataAccess, Stops},
    isa::{
        self, Access, csr,
        decode::{Op, decode},
        execute::access_length,
        processor::{Processor, Word},
    },
};

/// A write to physical memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Store {
    /// Its first address.
    pub address: u64,
    /// From 1 to 8 bytes.
    pub length: u64,
    /// What it writes, in little-endian order.
    pub value: u64,
}

/// What the next step will do.
pub struct NextStep {
    /// The instruction's bits, if one is fetched.
    pub instruction: Option<u32>,
    /// The exception or interrupt that it takes.
    pub trap: Option<Trap>,
    /// The operand of a load, a store or an atomic that does not trap.
    pub access: Option<DataAccess>,
    /// The processor after the step.
    pub processor: Processor,
    /// In order.
    pub stores: Vec<Store>,
}

/// A view of a core that keeps all changes to itself.
struct DryRun<'a> {
    core: &'a Core,
    processor: Processor,
    stores: Vec<Store>,
}

impl<'a> DryRun<'a> {
    fn new(core: &'a Core) -> Self {
        Self { core, processor: core.processor().clone(), stores: Vec::new() }
    }

    fn byte(&self, address: u64) -> u8 {
        let covers = |store: &&Store| address.wrapping_sub(store.address) < store.length;
        match self.stores.iter().rfind(covers) {
            Some(store) => store.value.to_le_bytes()[(address - store.address) as usize],
            None => self.core.bytes(address, 1)[0],
        }
    }

    /// The memory operand of the instruction with these `bits`.
    fn operand(&mut self, bits: u32) -> Option<DataAccess> {
        use Op::*;
        let instruction = decode(bits);
        let op = instruction.op;
        let base = self.x(instruction.rs1);
        let indexed = base.wrapping_add(instruction.offset());
        let (start, length) = match op {
            Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu | Sb | Sh | Sw | Sd => (indexed, access_length(op)),
            Fload | Fstore => (indexed, instruction.width()),
            _ if op.is_atomic() => (base, instruction.width()),
            _ => return None,
        };
        let reads = !matches!(op, Sb | Sh | Sw | Sd | Fstore | Sc);
        let writes = !reads || op.is_atomic() && op != Lr;
        Some(DataAccess { start, length, reads, writes })
    }
}

impl Access for DryRun<'_> {
    fn get(&mut self, word: Word) -> u64 {
        self.processor[word]
    }

    fn set(&mut self, word: Word, value: u64) {
        self.processor[word] = value;
    }

    fn read(&mut self, address: u64, length: u64) -> u64 {
        (0..length).fold(0, |value, at| value | u64::from(self.byte(address + at)) << (8 * at))
    }

    fn write(&mut self, address: u64, length: u64, value: u64) {
        self.stores.push(Store { address, length, value: value & u64::MAX >> (64 - 8 * length) });
    }
}

#[doc(hidden)]
impl Machine {
    /// Replaces the stops, until a snapshot with another memory layout is restored.
    pub fn set_stops(&mut self, stops: &Stops) {
        self.core.set_stops(stops);
    }

    /// Runs at most `steps` steps, and at least one unless that is zero or the machine has halted. It pauses
    /// before each later step that hits a stop, before and after each trap and each return from one, and at
    /// other times too.
    pub fn run_to_pause(&mut self, steps: u64) {
        let done = self.core.run_to_pause(steps);
        self.step.0 += done;
        self.steps_run += done;
    }

    /// It changes nothing.
    pub fn next_step(&self) -> NextStep {
        let mut run = DryRun::new(&self.core);
        let isa::Effect { instruction, trap } = isa::step(&mut run);
        let completed = if trap.is_none() { instruction } else { None };
        let access = completed.and_then(|bits| DryRun::new(&self.core).operand(bits));
        NextStep { instruction, trap, access, processor: run.processor, stores: run.stores }
    }

    pub fn words(&self) -> &Processor {
        self.core.processor()
    }

    /// `word` must not be one of those that lay out memory.
    pub fn set_word(&mut self, word: Word, value: u64) {
        assert!(
            word.index() < Word::RAM_LENGTH.index()
                || (Word::f(0).0..=Word::f(31).0).contains(&word.0)
        );
        self.core.set(word, value);
    }

    /// A CSR as M-mode reads it. `None` if there is none with this number.
    pub fn csr(&self, number: u32) -> Option<u64> {
        csr::read(&mut DryRun::new(&self.core), number)
    }

    /// Writes a CSR as an instruction in M-mode does.
    pub fn set_csr(&mut self, number: u32, value: u64) {
        csr::write(&mut self.core, number, value);
    }
}
