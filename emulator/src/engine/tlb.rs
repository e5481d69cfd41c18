//! Direct-mapped translation caches, one for each space and kind of access.
//!
//! An address hits if it lies in the page that its slot's tag names. There is no valid bit: an
//! empty slot has the tag of a page that belongs in another slot, so nothing hits it. That tag is 0
//! for every slot but the first, so zeroed memory is almost an empty TLB.

use crate::isa::{
    mmu::{Intent, Space},
    processor::PAGE,
};

/// Enough for 512 MiB. The host backs only the parts in use.
pub(super) const SLOTS: usize = 1 << 17;
/// The longest list in [`UsedSlots`]. A slot that is emptied and refilled is listed again, so the
/// number of slots does not bound the lists.
const MAX_LISTED: usize = 3 * SLOTS;

#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Entry {
    /// The virtual address of the page.
    pub tag: u64,
    /// For data, the *addend*: the page's host address less its virtual address. For a fetch, see
    /// [`super::decode_cache::FetchTarget`].
    pub target: u64,
}

/// Indexed by intent, space and slot.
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

    pub fn entry(&self, space: Space, intent: Intent, slot: usize) -> Option<Entry> {
        Some(self.0[intent as usize][space as usize][slot])
            .filter(|entry| entry.tag != empty_tag(slot))
    }

    pub fn clear(&mut self, space: Space, intent: Intent, slot: usize) {
        // Writing an empty slot could make the host allocate a page that was never used.
        if self.entry(space, intent, slot).is_some() {
            self.0[intent as usize][space as usize][slot] =
                Entry { tag: empty_tag(slot), target: 0 };
        }
    }

    /// Empties `slot` for every intent in both paged spaces.
    pub fn clear_translated(&mut self, slot: usize) {
        for intent in INTENTS {
            self.clear(Space::User, intent, slot);
            self.clear(Space::Supervisor, intent, slot);
        }
    }
}

const INTENTS: [Intent; 3] = [Intent::Load, Intent::Store, Intent::Fetch];

/// Entries that are dropped together. A kernel maps itself into the upper half of every address
/// space, and so keeps its entries when it changes to another process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Group {
    Lower,
    Upper,
    Physical,
}

impl Group {
    pub const ALL: [Self; 3] = [Self::Lower, Self::Upper, Self::Physical];

    pub fn of(space: Space, address: u64) -> Self {
        match space {
            Space::Bare => Self::Physical,
            Space::User | Space::Supervisor if (address as i64) < 0 => Self::Upper,
            Space::User | Space::Supervisor => Self::Lower,
        }
    }
}

/// A slot and its space, packed into one number.
#[derive(Clone, Copy)]
pub(super) struct SlotId(pub u32);

impl SlotId {
    pub fn of(space: Space, address: u64) -> Self {
        Self((slot_of(address) << 2 | space as usize) as u32)
    }

    pub fn space(self) -> Space {
        match self.0 & 3 {
            0 => Space::Bare,
            1 => Space::User,
            _ => Space::Supervisor,
        }
    }

    pub fn slot(self) -> usize {
        self.0 as usize >> 2
    }
}

/// Lists of the slots in use, so that emptying a TLB costs only what was in it.
#[derive(Default)]
pub(super) struct UsedSlots {
    /// By group and intent.
    lists: [[Vec<SlotId>; 3]; 3],
    /// The slots in which S-mode has a user page, which it may use only while `mstatus.SUM` is set.
    sum_slots: Vec<u32>,
}

impl UsedSlots {
    #[inline]
    pub fn insert(
        &mut self,
        tlb: &mut Tlb,
        space: Space,
        intent: Intent,
        address: u64,
        target: u64,
    ) {
        let group = Group::of(space, address);
        let slot = slot_of(address);
        if self.lists[group as usize][intent as usize].len() == MAX_LISTED {
            self.clear(tlb, group, intent);
        }
        if tlb.entry(space, intent, slot).is_none_or(|old| Group::of(space, old.tag) != group) {
            self.lists[group as usize][intent as usize].push(SlotId::of(space, address));
        }
        tlb.0[intent as usize][space as usize][slot] = Entry { tag: address & !(PAGE - 1), target };
    }

    /// Call it before inserting a user page for S-mode.
    pub fn note_sum_slot(&mut self, tlb: &mut Tlb, address: u64) {
        if self.sum_slots.len() == MAX_LISTED {
            self.clear_sum_slots(tlb);
        }
        self.sum_slots.push(slot_of(address) as u32);
    }

    pub fn clear_sum_slots(&mut self, tlb: &mut Tlb) {
        for slot in self.sum_slots.drain(..) {
            tlb.clear(Space::Supervisor, Intent::Load, slot as usize);
            tlb.clear(Space::Supervisor, Intent::Store, slot as usize);
        }
    }

    fn clear(&mut self, tlb: &mut Tlb, group: Group, intent: Intent) {
        for id in self.lists[group as usize][intent as usize].drain(..) {
            tlb.clear(id.space(), intent, id.slot());
        }
    }

    pub fn clear_group(&mut self, tlb: &mut Tlb, group: Group) {
        INTENTS.into_iter().for_each(|intent| self.clear(tlb, group, intent));
    }

    pub fn clear_intent(&mut self, tlb: &mut Tlb, intent: Intent) {
        Group::ALL.into_iter().for_each(|group| self.clear(tlb, group, intent));
    }

    /// Drops the fetch entries whose target `is_stale`, and returns how many it scanned.
    pub fn clear_fetches(&mut self, tlb: &mut Tlb, is_stale: impl Fn(u64) -> bool) -> u64 {
        let mut seen = 0;
        for lists in &mut self.lists {
            lists[Intent::Fetch as usize].retain(|id| {
                seen += 1;
                let entry = tlb.entry(id.space(), Intent::Fetch, id.slot());
                let keep = entry.is_some_and(|entry| !is_stale(entry.target));
                if !keep {
                    tlb.clear(id.space(), Intent::Fetch, id.slot());
                }
                keep
            });
        }
        seen
    }
}
