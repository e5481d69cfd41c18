//! Guest memory as the fast engines see it: TLB fills, dirty pages, and the flags that keep the
//! TLB true to the page tables.

use super::{arena::Arena, code::Code, tlb::Filled};
use crate::isa::{
    Access,
    decode::Instruction,
    devices::touches_tohost,
    execute::execute,
    mmu::{self, Intent, PTE_VALID, Space},
    processor::{PAGE, Processor, RAM_START, Word, is_memory, status},
    trap::pending_interrupt,
};

/// The page is in [`Memory::dirty`].
const DIRTY: u8 = 1;
/// The page may be in a store TLB. Only a dirty page with none of the flags below can be.
const WRITABLE: u8 = 2;
/// The page has decoded instructions.
pub(super) const CODE: u8 = 4;
/// A translation in the TLB may have come through this page as a last-level table.
const LEAF_TABLE: u8 = 8;
/// The same for the two levels above.
const INNER_TABLE: u8 = 16;
const TABLE: u8 = LEAF_TABLE | INNER_TABLE;

/// The bits of `satp` that translation depends on: all but the address-space identifier.
const SATP_IN_USE: u64 = !(0xffff << 44);

pub(super) struct Memory {
    pub arena: Arena,
    pub dirty: Vec<u32>,
    pub filled: Filled,
    /// The pages with a [`TABLE`] flag.
    tables: Vec<u32>,
    /// What the TLB's entries were made under.
    satp: u64,
    mstatus: u64,
}

impl Memory {
    pub fn new(processor: &Processor) -> Self {
        let mut arena =
            Arena::new(processor.ranges().map(|range| range.end).max().unwrap_or(RAM_START));
        arena.hot_mut().processor = processor.clone();
        arena.hot_mut().tlb.initialise();
        Self {
            arena,
            dirty: Vec::new(),
            filled: Filled::default(),
            tables: Vec::new(),
            satp: 0,
            mstatus: 0,
        }
    }

    #[inline(always)]
    pub fn has(&mut self, page: u32, flags: u8) -> bool {
        *self.arena.flags(page) & flags != 0
    }

    #[inline]
    pub fn mark_dirty(&mut self, page: u32) {
        if !self.has(page, DIRTY) {
            *self.arena.flags(page) |= DIRTY;
            self.dirty.push(page);
            self.arena.expect_use(self.dirty.len());
        }
    }

    pub fn clean(&mut self) {
        self.filled.clear(&mut self.arena.hot_mut().tlb, Intent::Store);
        self.dirty.drain(..).for_each(|page| *self.arena.flags(page) &= !(DIRTY | WRITABLE));
    }

    /// Flags a page, so that every store into it takes the slow path.
    pub fn guard(&mut self, page: u32, flag: u8) {
        if self.has(page, WRITABLE) {
            let offset = u64::from(page) * PAGE - RAM_START;
            let tlb = &mut self.arena.hot_mut().tlb;
            self.filled.clear_where(tlb, Intent::Store, |target| target == offset);
        }
        let flags = self.arena.flags(page);
        *flags = *flags & !WRITABLE | flag;
    }

    /// Empties the TLB.
    pub fn flush(&mut self) {
        let tlb = &mut self.arena.hot_mut().tlb;
        for intent in [Intent::Load, Intent::Store, Intent::Fetch] {
            self.filled.clear(tlb, intent);
        }
        self.filled.clear_borrowed(tlb);
        self.tables.drain(..).for_each(|page| *self.arena.flags(page) &= !TABLE);
    }

    /// Drops the translations that a change of `satp` or `mstatus` has made wrong.
    #[inline]
    pub fn follow_mode(&mut self) {
        let (satp, mstatus) = (self.get(Word::SATP) & SATP_IN_USE, self.get(Word::MSTATUS));
        let withdrawn = self.mstatus & !mstatus;
        if satp != self.satp || withdrawn & status::MXR != 0 {
            self.flush();
        } else if withdrawn & status::SUM != 0 {
            self.filled.clear_borrowed(&mut self.arena.hot_mut().tlb);
        }
        (self.satp, self.mstatus) = (satp, mstatus);
    }

    /// Drops the translations that depend on a range of one page, before it is overwritten.
    #[inline]
    pub fn forget_translations_through(&mut self, address: u64, length: u64) {
        let page = (address / PAGE) as u32;
        for entry in (address & !7..address + length).step_by(8) {
            if !self.has(page, TABLE) {
                return;
            }
            // Faults are never cached, so nothing depends on an invalid entry.
            if self.read(entry, 8) & PTE_VALID == 0 {
                continue;
            }
            if self.has(page, INNER_TABLE) {
                self.flush();
            } else {
                self.arena.hot_mut().tlb.clear_congruent((entry % PAGE / 8) as usize);
            }
        }
    }

    /// The physical address of `address`, if the access is allowed and reaches memory. The caller
    /// may put it into the TLB: the page tables behind it are guarded.
    pub fn translate(&mut self, space: Space, intent: Intent, address: u64) -> Option<u64> {
        let mut physical = address;
        if space != Space::Bare {
            let mut tables = [None; 3];
            let note = |level: usize, table| tables[level] = Some((table / PAGE) as u32);
            let mapping = mmu::walk(self, address, intent, note).ok()?;
            if !mapping.allows(space, intent, self.get(Word::MSTATUS)) {
                return None;
            }
            for (table, flag) in tables.into_iter().zip([LEAF_TABLE, INNER_TABLE, INNER_TABLE]) {
                if let Some(table) = table.filter(|table| !self.has(*table, flag)) {
                    self.guard(table, flag);
                    self.tables.push(table);
                }
            }
            if space == Space::Supervisor && mapping.is_user() {
                self.filled.note_borrowed(&mut self.arena.hot_mut().tlb, address);
            }
            physical = mapping.physical;
        }
        is_memory(self, physical).then_some(physical)
    }

    /// After a TLB miss, the offset in guest memory of a load or store that needs nothing but to be
    /// carried out. `None` if it crosses a page, faults, reaches a device or affects a cache.
    #[cold]
    #[inline(never)]
    pub fn miss(
        &mut self,
        code: &Code,
        space: Space,
        intent: Intent,
        address: u64,
        length: u64,
    ) -> Option<u64> {
        if address % PAGE + length > PAGE {
            return None;
        }
        let physical = self.translate(space, intent, address)?;
        let (page, offset) = ((physical / PAGE) as u32, physical - RAM_START);
        if intent == Intent::Store {
            let (tohost, has_code) = (self.get(Word::TOHOST), self.has(page, CODE));
            if self.has(page, TABLE)
                || has_code && code.overlaps(physical, length)
                || touches_tohost(tohost, physical, length)
            {
                return None;
            }
            self.mark_dirty(page);
            if has_code || tohost / PAGE == u64::from(page) {
                return Some(offset);
            }
            *self.arena.flags(page) |= WRITABLE;
        }
        self.filled.insert(
            &mut self.arena.hot_mut().tlb,
            space,
            intent,
            address,
            offset & !(PAGE - 1),
        );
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
