//! A debugger's breakpoints and watchpoints. They change no result: the fast engines only leave the
//! instructions that may hit one to the reference step.

use crate::isa::{mmu::Intent, processor::PAGE};

/// A range of virtual addresses, and whether it is read and whether it is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DataAccess {
    /// Its first address.
    pub start: u64,
    /// In bytes.
    pub length: u64,
    /// Whether loads count.
    pub reads: bool,
    /// Whether stores count.
    pub writes: bool,
}

impl DataAccess {
    pub(super) fn overlaps(&self, start: u64, length: u64) -> bool {
        start.wrapping_sub(self.start) < self.length || self.start.wrapping_sub(start) < length
    }

    /// Whether both read or both write some byte.
    pub fn meets(&self, other: &Self) -> bool {
        let is_same_kind = self.reads && other.reads || self.writes && other.writes;
        is_same_kind && self.overlaps(other.start, other.length)
    }
}

/// Where a machine pauses for a debugger. The addresses are virtual, in any address space.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Stops {
    /// Addresses of instructions.
    pub breakpoints: Vec<u64>,
    /// The accesses to pause before.
    pub watchpoints: Vec<DataAccess>,
}

impl Stops {
    /// The offsets of the breakpoints in the page of `pc`.
    pub(super) fn breakpoints_near(&self, pc: u64) -> impl Iterator<Item = u16> {
        let in_page = self.breakpoints.iter().filter(move |address| *address / PAGE == pc / PAGE);
        in_page.map(|address| (address % PAGE) as u16)
    }

    /// Whether an access to this range may hit a watchpoint. An atomic counts as a store, and also reads.
    #[inline]
    pub(super) fn watches(&self, intent: Intent, start: u64, length: u64) -> bool {
        let applies = |watched: &&DataAccess| watched.reads || intent == Intent::Store;
        self.watchpoints.iter().filter(applies).any(|watched| watched.overlaps(start, length))
    }

    pub(super) fn watches_reads(&self) -> bool {
        self.watchpoints.iter().any(|watched| watched.reads)
    }
}
