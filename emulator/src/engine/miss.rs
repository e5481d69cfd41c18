//! The slow path of a load or store that missed the TLB.

use super::{
    decode_cache::DecodeCache,
    memory::Memory,
    page_flags::{CODE, TABLE, WRITABLE},
    tlb::SlotId,
};
use crate::isa::{
    Access,
    devices::touches_tohost,
    mmu::{Intent, Space},
    processor::{PAGE, Word},
};

impl Memory {
    /// Translates a load or store that missed the TLB, fills the TLB if the page may be in it, and
    /// returns the [addend](super::arena::Arena::addend). The caller must make the access at once, since
    /// that of a write-protected page holds for this access only.
    ///
    /// `None` if the access crosses a page, faults, reaches a device, affects code or is watched.
    /// With `is_window`, the range stands for several of the JIT's accesses, and a page that must stay
    /// out of the TLB also gives `None`.
    #[inline(never)]
    pub fn miss(
        &mut self,
        code: &DecodeCache,
        space: Space,
        intent: Intent,
        address: u64,
        length: u64,
        is_window: bool,
    ) -> Option<u64> {
        if address % PAGE + length > PAGE {
            return None;
        }
        let is_page_watched = self.stops.watches(intent, address & !(PAGE - 1), PAGE);
        if is_page_watched && self.stops.watches(intent, address, length) {
            return None;
        }
        let physical = self.translate(space, intent, address)?;
        let page = (physical / PAGE) as u32;
        let addend = self.arena.addend(address, physical);
        if intent == Intent::Store {
            let tohost = self.get(Word::TOHOST);
            if self.has(page, CODE | TABLE) || tohost / PAGE == u64::from(page) || is_page_watched {
                let is_special = is_window
                    || self.has(page, CODE) && code.overlaps(physical, length)
                    || touches_tohost(tohost, physical, length);
                let is_plain =
                    !is_special && self.try_invalidate_translations_through(physical, length);
                return is_plain.then(|| self.mark_dirty(page)).map(|()| addend);
            }
            self.mark_dirty(page);
            self.evict_from_store_tlb(page);
            let info = self.arena.page_info(page);
            info.flags |= WRITABLE;
            info.tlb_slot = SlotId::of(space, address).0;
        }
        self.file_mapping.note_read(&mut self.arena, page);
        if !is_page_watched {
            let tlb = &mut self.arena.hot_mut().tlb;
            self.used_slots.insert(tlb, space, intent, address, addend);
        }
        Some(addend)
    }
}
