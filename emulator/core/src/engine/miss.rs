//! The slow path of a load or store that missed the TLB.

use super::{
    code::Code,
    memory::Memory,
    page_flags::{CODE, TABLE, WRITABLE},
    tlb::Place,
};
use crate::isa::{
    Access,
    devices::touches_tohost,
    mmu::{Intent, Space},
    processor::{PAGE, RAM_START, Word},
};

impl Memory {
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
}
