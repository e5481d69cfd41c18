//! Walks page tables, and keeps the TLB consistent with them. Each table that a translation came
//! through is write-protected, so that a store into it invalidates that translation.

use super::{
    credit::cost,
    memory::Memory,
    page_flags::{BELOW_ROOT, HALVES, LEAF, ROOT, TABLE},
    tlb::{Group, slot_of},
};
use crate::isa::{
    Access,
    mmu::{self, Intent, PTE_VALID, Space},
    processor::{PAGE, Word, is_memory, status},
};

const ENTRIES: u64 = 512;
/// The bits of `satp` that translation depends on: all but the address-space identifier.
const SATP_IN_USE: u64 = !(0xffff << 44);

/// The addresses of the table entries that a range touches.
fn entries(address: u64, length: u64) -> impl Iterator<Item = u64> {
    (address / 8..(address + length).div_ceil(8)).map(|index| index * 8)
}

impl Memory {
    /// Empties the TLB.
    pub fn flush(&mut self) {
        self.used_slots.clear_group(&mut self.arena.hot_mut().tlb, Group::Physical);
        self.flush_translations();
    }

    fn flush_translations(&mut self) {
        (0..HALVES.len()).for_each(|half| self.flush_half(half));
        self.set_root(None);
    }

    fn flush_half(&mut self, half: usize) {
        self.credit.spend(cost::FLUSH);
        let (group, flag) = HALVES[half];
        self.used_slots.clear_group(&mut self.arena.hot_mut().tlb, group);
        for page in self.tables.below_root[half].drain(..) {
            *self.arena.flags(page) &= !(flag | LEAF);
        }
    }

    fn set_root(&mut self, root: Option<u32>) {
        if let Some(old) = std::mem::replace(&mut self.tables.root, root) {
            *self.arena.flags(old) &= !ROOT;
        }
        root.into_iter().for_each(|new| self.write_protect(new, ROOT));
    }

    /// Drops the translations that a change of `satp` or `mstatus` has made wrong.
    #[inline]
    pub fn sync_tlb(&mut self) {
        let satp = self.get(Word::SATP) & SATP_IN_USE;
        let mstatus = self.get(Word::MSTATUS);
        let cleared = self.tables.mstatus & !mstatus;
        if cleared & status::MXR != 0 {
            self.flush_translations();
        } else if satp != self.tables.satp {
            self.change_root(satp);
        }
        if cleared & status::SUM != 0 {
            self.used_slots.clear_sum_slots(&mut self.arena.hot_mut().tlb);
        }
        self.tables.satp = satp;
        self.tables.mstatus = mstatus;
    }

    /// Switches to another root table. If its upper half equals the old one's, as when a kernel
    /// switches processes, the upper half's translations stay.
    #[cold]
    fn change_root(&mut self, satp: u64) {
        self.credit.spend(cost::COMPARE_ROOTS);
        let new = mmu::root_table(satp);
        let old = self.tables.root.filter(|_| is_memory(self, new));
        let upper_half = |table: u64| self.arena.bytes(table + PAGE / 2, PAGE / 2);
        if old.is_some_and(|old| upper_half(u64::from(old) * PAGE) == upper_half(new)) {
            self.flush_half(0);
            self.set_root(Some((new / PAGE) as u32));
        } else {
            self.flush_translations();
        }
    }

    /// Whether a translation in the TLB may have come through the word at `entry`. Faults are never
    /// cached, so none depends on an invalid one.
    #[inline]
    fn is_in_use(&mut self, entry: u64) -> bool {
        self.has((entry / PAGE) as u32, TABLE) && self.read(entry, 8) & PTE_VALID != 0
    }

    /// The TLB slot that depends on the page table entry at `entry`, if only one can.
    fn slot_through(&mut self, entry: u64) -> Option<usize> {
        let info = self.arena.page_info((entry / PAGE) as u32);
        (info.flags & (LEAF | ROOT) == LEAF)
            .then(|| (u64::from(info.tlb_slot) + entry / 8 % ENTRIES) as usize)
    }

    /// Drops the translations that depend on a range of one page, before it is overwritten.
    #[inline]
    pub fn invalidate_translations_through(&mut self, address: u64, length: u64) {
        let page = (address / PAGE) as u32;
        if !self.has(page, TABLE) {
            return;
        }
        // Without credit, flush the table's whole half. That unprotects the table, so further
        // stores into it cost nothing.
        let has_credit = self.credit.allows_caches();
        for entry in entries(address, length) {
            if !self.is_in_use(entry) {
                continue;
            }
            if let Some(slot) = self.slot_through(entry).filter(|_| has_credit) {
                self.credit.spend(cost::TABLE_ENTRY);
                self.arena.hot_mut().tlb.clear_translated(slot);
                continue;
            }
            for (half, (_, flag)) in HALVES.into_iter().enumerate() {
                if self.has(page, flag)
                    || self.has(page, ROOT) && entry % PAGE / (PAGE / 2) == half as u64
                {
                    self.flush_half(half);
                }
            }
        }
    }

    /// As [`Self::invalidate_translations_through`], while a fast engine runs. It does nothing and
    /// returns false if that could drop the translation of the code that is running.
    pub fn try_invalidate_translations_through(&mut self, address: u64, length: u64) -> bool {
        let space = Space::of(self, Intent::Fetch);
        let has_credit = self.credit.allows_caches();
        let keeps_fetch_entry = entries(address, length).all(|entry| {
            let is_fetched = |memory: &Self, slot| {
                memory.arena.hot().tlb.entry(space, Intent::Fetch, slot).is_some()
            };
            !self.is_in_use(entry)
                || has_credit
                    && self.slot_through(entry).is_some_and(|slot| !is_fetched(self, slot))
        });
        if keeps_fetch_entry {
            self.invalidate_translations_through(address, length);
        }
        keeps_fetch_entry
    }

    /// The physical address of `address`, if the access is allowed and reaches memory. The caller
    /// may put it into the TLB, because the page tables behind it are now write-protected.
    #[inline(always)]
    pub fn translate(&mut self, space: Space, intent: Intent, address: u64) -> Option<u64> {
        let mut physical = address;
        if space != Space::Bare {
            let mut tables = [None; 3];
            let note = |level: usize, table| tables[level] = Some((table / PAGE) as u32);
            let mapping = mmu::walk(self, address, intent, note).ok()?;
            if !mapping.allows(space, intent, self.get(Word::MSTATUS)) {
                return None;
            }
            let [leaf, middle, root] = tables;
            if self.tables.root != root {
                self.set_root(root);
            }
            middle.into_iter().for_each(|table| self.protect_table(table, address, false));
            leaf.into_iter().for_each(|table| self.protect_table(table, address, true));
            if space == Space::Supervisor && mapping.is_user() {
                self.used_slots.note_sum_slot(&mut self.arena.hot_mut().tlb, address);
            }
            physical = mapping.physical;
        }
        is_memory(self, physical).then_some(physical)
    }

    /// Notes that the translation of `address` came through `table`.
    #[inline(always)]
    fn protect_table(&mut self, table: u32, address: u64, is_leaf: bool) {
        let half = (address >> 63) as usize;
        let first_slot = slot_of(address & !(ENTRIES * PAGE - 1)) as u32;
        let flag = HALVES[half].1;
        let is_first_use = !self.has(table, BELOW_ROOT);
        if !self.has(table, flag) {
            self.write_protect(table, flag);
            self.tables.below_root[half].push(table);
        }
        let info = self.arena.page_info(table);
        if is_first_use && is_leaf {
            info.flags |= LEAF;
            info.tlb_slot = first_slot;
        } else if !is_leaf || info.tlb_slot != first_slot {
            info.flags &= !LEAF;
        }
    }
}
