//! Immutable states that share what they have in common.

use super::{State, tree::Tree};
use crate::isa::processor::{Drive, PROCESSOR_BYTES, Privilege, Processor, Word};
use prt_protocol::{Hash, Step};
use std::{fmt, sync::Arc};

/// The error for a range of addresses that is not all in RAM or in drives.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the {length} bytes at {start:#x} are not all in RAM or in a drive")]
#[non_exhaustive]
pub struct OutsideMemory {
    /// The physical address of the range.
    pub start: u64,
    /// Its length in bytes.
    pub length: u64,
}

impl OutsideMemory {
    pub(crate) fn check(processor: &Processor, start: u64, length: u64) -> Result<(), Self> {
        if processor.covers(start, length) { Ok(()) } else { Err(Self { start, length }) }
    }
}

/// A machine's state at some step. Clones are cheap, and a snapshot shares with the one before it
/// all pages that did not change.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) state: Arc<State>,
    pub(crate) step: Step,
    pub(crate) steps_run: u64,
}

impl Snapshot {
    pub(crate) fn new(state: State, step: Step) -> Self {
        Self { state: Arc::new(state), step, steps_run: step.0 }
    }

    /// The state hash. It does not cover the step.
    pub fn state_hash(&self) -> Hash {
        self.state.hash
    }

    /// The step that the machine was at.
    pub fn step(&self) -> Step {
        self.step
    }

    /// How many steps ran: [`step`](Self::step), or the step of the halt if the machine halted earlier.
    pub fn steps_run(&self) -> u64 {
        self.steps_run
    }

    /// The same state, counted as being at `step`.
    pub fn at_step(&self, step: Step) -> Self {
        let steps_run = if self.is_halted() { self.steps_run.min(step.0) } else { step.0 };
        Self { state: self.state.clone(), step, steps_run }
    }

    /// Whether the guest has ended.
    pub fn is_halted(&self) -> bool {
        self.exit_code().is_some()
    }

    /// The guest's exit code, once it has ended.
    pub fn exit_code(&self) -> Option<u64> {
        self.state.processor.exit_code()
    }

    /// The address of the next instruction.
    pub fn pc(&self) -> u64 {
        self.state.processor[Word::PC]
    }

    /// The privilege level at which the next step runs.
    pub fn privilege(&self) -> Privilege {
        self.state.processor.privilege()
    }

    /// The size of RAM in bytes.
    pub fn ram_size(&self) -> u64 {
        let ram = self.state.processor.ram();
        ram.end - ram.start
    }

    /// The size in bytes of RAM and the drives together: the most that the guest can touch.
    pub fn memory_size(&self) -> u64 {
        self.state.processor.memory_size()
    }

    /// The drives, in the order of the machine file.
    pub fn drives(&self) -> Vec<Drive> {
        self.state.processor.drives()
    }

    /// Fills `buffer` from physical memory at `start`.
    ///
    /// # Errors
    ///
    /// If the range is not all in RAM or in drives.
    pub fn read(&self, start: u64, buffer: &mut [u8]) -> Result<(), OutsideMemory> {
        OutsideMemory::check(&self.state.processor, start, buffer.len() as u64)?;
        self.state.memory.read(start, buffer);
        Ok(())
    }

    /// The host memory that this snapshot holds and `other` does not share; with no `other`, all
    /// that it holds. Large drives are kept in a temporary file, and count for little.
    pub fn unshared_bytes(&self, other: Option<&Self>) -> usize {
        if other.is_some_and(|other| Arc::ptr_eq(&self.state, &other.state)) {
            return 0;
        }
        let theirs = other.map_or(&Tree::Zero, |other| &other.state.memory);
        size_of::<State>() + self.state.memory.unshared_bytes(theirs)
    }

    /// The size in bytes of the pages that are not all zeros, which is about the size of its image.
    pub fn image_bytes(&self) -> u64 {
        self.state.memory.differing_bytes(&Tree::Zero)
    }

    /// Not a stable interface: the size in bytes of the pages that `other` does not have in the same place.
    #[doc(hidden)]
    pub fn differing_bytes(&self, other: &Self) -> u64 {
        self.state.memory.differing_bytes(&other.state.memory)
    }

    /// The processor state, laid out as `docs/machine.md` says.
    pub fn processor(&self) -> [u8; PROCESSOR_BYTES] {
        self.state.processor.to_bytes()
    }

    /// This snapshot with another processor state. Any bytes will do: every state has a next one.
    pub fn with_processor(&self, bytes: &[u8; PROCESSOR_BYTES]) -> Self {
        let memory = self.state.memory.clone();
        let page_file = self.state.page_file.clone();
        Self::new(State::new(Processor::from_bytes(bytes), memory, page_file), self.step)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Snapshot({} at step {})", self.state.hash, self.step.0)
    }
}
