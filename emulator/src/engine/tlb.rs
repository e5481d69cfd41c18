//! Direct-mapped translation caches, one for each space and kind of access.
//!
//! An address hits if it lies in the page that the tag of its slot names. A slot is empty when its
//! tag names a page of another slot, which zero does for every slot but the first.

use crate::isa::{
    mmu::{Intent, Space},
    processor::PAGE,
};

pub(super) const SLOTS: usize = 4096;
/// The entries of a last-level page table.
const TABLE_ENTRIES: usize = 512;
/// Emptying and refilling a slot lists it again, so the lists need a bound of their own.
const MAX_LISTED: usize = 8 * SLOTS;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Entry {
    /// The virtual address of the page.
    pub tag: u64,
    /// For data, the page's offset in guest memory. For a fetch, see [`super::code::Fetched`].
    pub target: u64,
}

#[repr(C)]
pub(super) struct Tlb(pub [[[Entry; SLOTS]; 3]; 3]);

#[inline(always)]
pub(super) fn slot_of(address: u64) -> usize {
    (address / PAGE) as usize % SLOTS
}

fn empty_tag(slot: usize) -> u64 {
    if slot == 0 { PAGE } else { 0 }
}

impl Tlb {
    /// Makes a zeroed TLB empty.
    pub fn initialise(&mut self) {
        self.0.as_flattened_mut().iter_mut().for_each(|table| table[0].tag = empty_tag(0));
    }

    /// The target of the page that holds all `length` bytes, and their offset in it.
    #[inline(always)]
    pub fn lookup(
        &self,
        space: Space,
        intent: Intent,
        address: u64,
        length: u64,
    ) -> Option<(u64, u64)> {
        let entry = &self.0[intent as usize][space as usize][slot_of(address)];
        let offset = address.wrapping_sub(entry.tag);
        (offset <= PAGE - length).then_some((entry.target, offset))
    }

    fn clear(&mut self, space: Space, intent: Intent, slot: usize) {
        self.0[intent as usize][space as usize][slot] = Entry { tag: empty_tag(slot), target: 0 };
    }

    /// Drops all that entry number `index` of any last-level page table can have mapped.
    pub fn clear_congruent(&mut self, index: usize) {
        for slot in (index..SLOTS).step_by(TABLE_ENTRIES) {
            for intent in [Intent::Load, Intent::Store, Intent::Fetch] {
                self.clear(Space::User, intent, slot);
                self.clear(Space::Supervisor, intent, slot);
            }
        }
    }
}

/// Lists of the slots in use, so that emptying a TLB costs only what was in it.
#[derive(Default)]
pub(super) struct Filled {
    slots: [Vec<(Space, u16)>; 3],
    /// Slots in which S-mode has a user page, thanks to `mstatus.SUM`.
    borrowed: Vec<u16>,
}

impl Filled {
    pub fn insert(
        &mut self,
        tlb: &mut Tlb,
        space: Space,
        intent: Intent,
        address: u64,
        target: u64,
    ) {
        if self.slots[intent as usize].len() == MAX_LISTED {
            self.clear(tlb, intent);
        }
        let slot = slot_of(address);
        let entry = &mut tlb.0[intent as usize][space as usize][slot];
        if entry.tag == empty_tag(slot) {
            self.slots[intent as usize].push((space, slot as u16));
        }
        *entry = Entry { tag: address & !(PAGE - 1), target };
    }

    /// Call it before inserting a user page for S-mode.
    pub fn note_borrowed(&mut self, tlb: &mut Tlb, address: u64) {
        if self.borrowed.len() == MAX_LISTED {
            self.clear_borrowed(tlb);
        }
        self.borrowed.push(slot_of(address) as u16);
    }

    pub fn clear_borrowed(&mut self, tlb: &mut Tlb) {
        for slot in self.borrowed.drain(..) {
            tlb.clear(Space::Supervisor, Intent::Load, slot.into());
            tlb.clear(Space::Supervisor, Intent::Store, slot.into());
        }
    }

    pub fn clear(&mut self, tlb: &mut Tlb, intent: Intent) {
        for (space, slot) in self.slots[intent as usize].drain(..) {
            tlb.clear(space, intent, slot.into());
        }
    }

    /// The entries that [`Self::clear_where`] would look at.
    pub fn count(&self, intent: Intent) -> usize {
        self.slots[intent as usize].len()
    }

    /// Drops the entries whose target is `doomed`.
    pub fn clear_where(&mut self, tlb: &mut Tlb, intent: Intent, doomed: impl Fn(u64) -> bool) {
        self.slots[intent as usize].retain(|&(space, slot)| {
            let Entry { tag, target } = tlb.0[intent as usize][space as usize][usize::from(slot)];
            let keep = tag != empty_tag(slot.into()) && !doomed(target);
            if !keep {
                tlb.clear(space, intent, slot.into());
            }
            keep
        });
    }
}
