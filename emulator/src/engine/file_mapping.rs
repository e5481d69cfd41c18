//! The part of guest memory that maps a [`PageFile`].
//!
//! A guest that reads a drive from end to end would keep all of it resident. So each 2 MiB block is
//! released to the kernel once eight newer blocks have been read. A block is released only once, so
//! a guest that reads it again pays for one reload at most.

use super::arena::Arena;
use crate::state::page_file::PageFile;
use std::{collections::VecDeque, ops::Range};

const BLOCK_PAGES: u32 = 512;
/// How many newly read blocks stay resident.
const RECENT: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum BlockState {
    Unread,
    Read,
    /// The block differs from the file, so it is never released.
    Written,
}

#[derive(Default)]
pub(super) struct FileMapping {
    pages: Range<u32>,
    blocks: Vec<BlockState>,
    recent: VecDeque<usize>,
}

impl FileMapping {
    /// Maps `file` into an arena that is all zeros, if it can.
    pub fn new(arena: &mut Arena, file: &PageFile) -> Option<Self> {
        let pages = *file.pages.first()?..*file.pages.last()? + 1;
        let blocks = vec![BlockState::Unread; pages.len().div_ceil(BLOCK_PAGES as usize)];
        arena.map_file(&file.file, pages.clone()).then(|| Self { pages, blocks, ..Self::default() })
    }

    fn block_of(&self, page: u32) -> Option<usize> {
        self.pages.contains(&page).then(|| ((page - self.pages.start) / BLOCK_PAGES) as usize)
    }

    /// Call it before anything writes `page`.
    #[inline]
    pub fn note_write(&mut self, page: u32) {
        self.block_of(page).into_iter().for_each(|block| self.blocks[block] = BlockState::Written);
    }

    #[inline]
    pub fn note_read(&mut self, arena: &mut Arena, page: u32) {
        let Some(block) = self.block_of(page).filter(|at| self.blocks[*at] == BlockState::Unread)
        else {
            return;
        };
        self.blocks[block] = BlockState::Read;
        self.recent.push_back(block);
        if self.recent.len() > RECENT
            && let Some(oldest) =
                self.recent.pop_front().filter(|at| self.blocks[*at] == BlockState::Read)
        {
            let start = self.pages.start + oldest as u32 * BLOCK_PAGES;
            arena.revert_to_file(start..self.pages.end.min(start + BLOCK_PAGES));
        }
    }
}
