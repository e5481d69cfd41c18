//! The flags of a physical page, in its [`PageInfo`](super::arena::PageInfo).

use super::tlb::Group;

/// The page is in the list of dirty pages.
pub(super) const DIRTY: u8 = 1;
/// The page may be in a store TLB, at its `tlb_slot` and nowhere else. Only a dirty page with none
/// of the flags below can be.
pub(super) const WRITABLE: u8 = 2;
/// The page has decoded instructions.
pub(super) const CODE: u8 = 4;
/// The page is the root page table.
pub(super) const ROOT: u8 = 8;
/// The page is a table below the root, for addresses of [`Group::Lower`] or [`Group::Upper`].
pub(super) const HALVES: [(Group, u8); 2] = [(Group::Lower, 16), (Group::Upper, 32)];
pub(super) const BELOW_ROOT: u8 = HALVES[0].1 | HALVES[1].1;
/// The page is a leaf table that maps only one range of 2 MiB, which starts at its `tlb_slot`.
pub(super) const LEAF: u8 = 64;
pub(super) const TABLE: u8 = ROOT | BELOW_ROOT;
