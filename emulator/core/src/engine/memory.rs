//! Guest memory as the fast engines see it: TLB fills, dirty pages, and the flags that keep the caches true.

mod tables;

use super::{
    arena::Arena,
    code::Code,
    credit::Credit,
    mapped::Mapped,
    tlb::{Filled, Place},
};
use crate::isa::{
    Access,
    decode::Instruction,
    devices::touches_tohost,
    execute::execute,
    mmu::{Intent, Space},
    processor::{PAGE, Processor, RAM_START, Word, status},
    trap::pending_interrupt,
};
use tables::{TABLE, Tables};

/// The page is in [`Memory::dirty`].
const DIRTY: u8 = 1;
/// The page may be in a store TLB, at the place in its notes and at no other. Only a dirty page with none of
/// the flags below, and none of [`tables`], can be.
const WRITABLE: u8 = 2;
/// The page has decoded instructions.
pub(super) const CODE: u8 = 4;

pub(super) struct Memory {
    pub arena: Arena,
    pub mapped: Mapped,
    pub dirty: Vec<u32>,
    pub filled: Filled,
    pub credit: Credit,
    tables: Tables,
}

impl Memory {
    pub fn new(processor: &Processor) -> Self {
        let mut arena =
            Arena::new(processor.ranges().map(|range| range.end).max().unwrap_or(RAM_START));
        arena.hot_mut().processor = processor.clone();
        arena.hot_mut().tlb.initialise();
        let (mapped, dirty, filled, tables) = Default::default();
        Self { arena, mapped, dirty, filled, credit: Credit::new(), tables }
    }

    #[inline(always)]
    pub fn has(&mut self, page: u32, flags: u8) -> bool {
        *self.arena.flags(page) & flags != 0
    }

    #[inline]
    pub fn mark_dirty(&mut self, page: u32) {
        if !self.has(page, DIRTY) {
            *self.arena.flags(page) |= DIRTY;
            self.mapped.note_write(page);
            self.dirty.push(page);
            self.arena.expect_use(self.dirty.len());
        }
    }

    pub fn clean(&mut self) {
        self.filled.clear_intent(&mut self.arena.hot_mut().tlb, Intent::Store);
        self.dirty.drain(..).for_each(|page| *self.arena.flags(page) &= !(DIRTY | WRITABLE));
    }

    /// Flags a page, so that every store into it takes the slow path.
    pub fn guard(&mut self, page: u32, flags: u8) {
        self.make_unwritable(page);
        *self.arena.flags(page) |= flags;
    }

    #[inline]
    fn make_unwritable(&mut self, page: u32) {
        if self.has(page, WRITABLE) {
            *self.arena.flags(page) &= !WRITABLE;
            let place = Place(self.arena.notes(page).place);
            let tlb = &mut self.arena.hot_mut().tlb;
            let entry = tlb.entry(place.space(), Intent::Store, place.slot());
            if entry.is_some_and(|entry| entry.target == u64::from(page) * PAGE - RAM_START) {
                tlb.clear(place.space(), Intent::Store, place.slot());
            }
        }
    }

    /// After a TLB miss, the offset in guest memory of a load or store that needs nothing but to be carried
    /// out, as it then must be at once. `None` if it crosses a page, faults, reaches a device or affects code.
    /// For a window, which stands for several accesses, also if the page must stay out of the TLB.
    #[inline(never)]
    pub fn miss(
        &mut self,
        code: &Code,
        space: Space,
        intent: Intent,
        address: u64,
        length: u64,
        is_window: bool,
    ) -> Option<u64> {
        if address % PAGE + length > PAGE {
            return None;
        }
        let physical = self.translate(space, intent, address)?;
        let (page, offset) = ((physical / PAGE) as u32, physical - RAM_START);
        if intent == Intent::Store {
            let tohost = self.get(Word::TOHOST);
            if self.has(page, CODE | TABLE) || tohost / PAGE == u64::from(page) {
                let is_special = is_window
                    || self.has(page, CODE) && code.overlaps(physical, length)
                    || touches_tohost(tohost, physical, length);
                let is_plain =
                    !is_special && self.try_forget_translations_through(physical, length);
                return is_plain.then(|| self.mark_dirty(page)).map(|()| offset);
            }
            self.mark_dirty(page);
            self.make_unwritable(page);
            let notes = self.arena.notes(page);
            (notes.flags, notes.place) = (notes.flags | WRITABLE, Place::of(space, address).0);
        }
        self.mapped.note_read(&mut self.arena, page);
        let tlb = &mut self.arena.hot_mut().tlb;
        self.filled.insert(tlb, space, intent, address, offset & !(PAGE - 1));
        Some(offset)
    }

    /// Runs a CSR instruction amid plain ones. If it depends on the time, or may make an interrupt
    /// due or change what an address means, this does nothing and returns false.
    #[inline(never)]
    pub fn try_csr(&mut self, instruction: &Instruction) -> bool {
        let word = match instruction.imm {
            0x100 | 0x300 => Word::MSTATUS,
            0x104 | 0x304 => Word::MIE,
            // The float, scratch and trap registers affect neither.
            0x001..=0x003 | 0x140..=0x143 | 0x340..=0x343 | 0xf14 => {
                return execute(self, instruction, 0).is_ok();
            }
            _ => return false,
        };
        let saved = [word, Word::x(instruction.rd)].map(|word| (word, self.get(word)));
        let mstatus = self.get(Word::MSTATUS);
        if execute(self, instruction, 0).is_err() {
            return false;
        }
        let (old, new) = (mstatus, self.get(Word::MSTATUS));
        let remapped = (old | new) & status::MPRV != 0 || (old ^ new) & status::MXR != 0;
        if remapped || pending_interrupt(self).is_some() {
            saved.into_iter().for_each(|(word, value)| self.set(word, value));
            return false;
        }
        self.follow_mode();
        true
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
