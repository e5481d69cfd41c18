//! Guest memory as the fast engines see it, with its dirty and write-protected pages.

use super::{
    arena::Arena,
    credit::Credit,
    file_mapping::FileMapping,
    page_flags::{DIRTY, WRITABLE},
    stops::Stops,
    tlb::{SlotId, UsedSlots},
};
use crate::isa::{
    Access,
    mmu::Intent,
    processor::{PAGE, Processor, RAM_START, Word},
};

pub(super) struct Memory {
    pub arena: Arena,
    pub file_mapping: FileMapping,
    /// The pages that may have been written since the last [`Self::clean`].
    pub dirty: Vec<u32>,
    pub used_slots: UsedSlots,
    pub credit: Credit,
    pub tables: Tables,
    pub stops: Stops,
}

/// The page tables that the TLB's entries depend on.
#[derive(Default)]
pub(super) struct Tables {
    pub root: Option<u32>,
    /// The tables below the root, for the lower and the upper half of the address space.
    pub below_root: [Vec<u32>; 2],
    /// The `satp` and `mstatus` under which the TLB was filled.
    pub satp: u64,
    pub mstatus: u64,
}

impl Memory {
    pub fn new(processor: &Processor) -> Self {
        let mut arena =
            Arena::new(processor.ranges().map(|range| range.end).max().unwrap_or(RAM_START));
        arena.hot_mut().processor = processor.clone();
        arena.hot_mut().tlb.initialise();
        let (file_mapping, dirty, used_slots, tables, stops) = Default::default();
        Self { arena, file_mapping, dirty, used_slots, credit: Credit::new(), tables, stops }
    }

    /// Whether `page` has any of `flags`.
    #[inline(always)]
    pub fn has(&mut self, page: u32, flags: u8) -> bool {
        *self.arena.flags(page) & flags != 0
    }

    #[inline]
    pub fn mark_dirty(&mut self, page: u32) {
        if !self.has(page, DIRTY) {
            *self.arena.flags(page) |= DIRTY;
            self.file_mapping.note_write(page);
            self.dirty.push(page);
            self.arena.expect_use(self.dirty.len());
        }
    }

    /// Marks every page clean, and empties the store TLB so that the next store marks it again.
    pub fn clean(&mut self) {
        self.used_slots.clear_intent(&mut self.arena.hot_mut().tlb, Intent::Store);
        self.dirty.drain(..).for_each(|page| *self.arena.flags(page) &= !(DIRTY | WRITABLE));
    }

    /// Flags a page, so that every store into it takes the slow path.
    pub fn write_protect(&mut self, page: u32, flags: u8) {
        self.evict_from_store_tlb(page);
        *self.arena.flags(page) |= flags;
    }

    #[inline]
    pub fn evict_from_store_tlb(&mut self, page: u32) {
        if self.has(page, WRITABLE) {
            *self.arena.flags(page) &= !WRITABLE;
            let tlb_slot = SlotId(self.arena.page_info(page).tlb_slot);
            let (space, slot) = (tlb_slot.space(), tlb_slot.slot());
            let entry = self.arena.hot().tlb.entry(space, Intent::Store, slot);
            let physical = entry.map(|entry| self.arena.physical(entry.tag, entry.target));
            if physical == Some(u64::from(page) * PAGE) {
                self.arena.hot_mut().tlb.clear(space, Intent::Store, slot);
            }
        }
    }
}

/// For page walks, and for instructions that do not store.
impl Access for Memory {
    #[inline(always)]
    fn get(&mut self, word: Word) -> u64 {
        self.arena.hot().processor[word]
    }

    #[inline(always)]
    fn set(&mut self, word: Word, value: u64) {
        self.arena.hot_mut().processor[word] = value;
    }

    #[inline(always)]
    fn read(&mut self, address: u64, length: u64) -> u64 {
        let bytes = self.arena.bytes(address, length);
        match bytes.try_into() {
            Ok(word) => u64::from_le_bytes(word),
            Err(_) => bytes.iter().rev().fold(0, |value, byte| value << 8 | u64::from(*byte)),
        }
    }

    fn write(&mut self, _address: u64, _length: u64, _value: u64) {
        unreachable!("stores go through `Core`, which knows the caches");
    }
}
