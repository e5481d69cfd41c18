//! The code cache: generated code, its views and exits, and the links between its regions.

use super::{
    abi::{self, DEFAULT_MAP, RegisterMap, Trampolines},
    buffer::{Buffer, CAPACITY},
    exit::{Exit, ExitKind},
    miss::MissRoutines,
    x86,
};
use crate::{
    engine::{
        credit::cost,
        decode_cache::{DecodeCache, FetchTarget},
        jit_state::{JUMP_SLOTS, Jump},
        memory::Memory,
        tlb::slot_of,
    },
    isa::{
        mmu::{Intent, Space},
        processor::PAGE,
    },
};
use rustc_hash::FxHashMap;
use std::{collections::hash_map::Entry, io};

/// The length of the view check with which every region starts.
pub(super) const VIEW_CHECK_BYTES: u32 = 16;
/// An upper bound on the size of one region's code.
const REGION_BYTES: usize = 128 << 10;
/// After this many fallbacks for failed windows, a view is replaced by one with slow paths.
const WINDOW_FAILURES: u16 = 4096;
const MAX_EXITS: usize = 1 << 20;
const MAX_VIEWS: usize = 1 << 16;

/// One decoded physical page, at one virtual address, in one space.
#[derive(Clone, Copy)]
pub(super) struct View {
    /// Counts from 1. In the fetch TLB, 0 means no view.
    pub number: u32,
    /// The page's virtual address.
    pub base: u64,
    pub space: Space,
    /// Whether a failed window continues in a slow path that checks each access alone, and not in
    /// the interpreter. Slow paths nearly double the size of the code.
    pub has_slow_paths: bool,
}

/// Generated code and its metadata. It is valid for one generation of the [`DecodeCache`].
pub(super) struct CodeCache {
    pub buffer: Buffer,
    pub trampolines: Trampolines,
    pub misses: MissRoutines,
    /// Where the next region goes.
    pub end: u32,
    pub exits: Vec<Exit>,
    pub register_maps: Vec<RegisterMap>,
    /// View numbers, by the page's index in the [`DecodeCache`], its virtual address and the space.
    views: FxHashMap<(usize, u64, Space), u32>,
    /// The failed windows of each view, at its number less one. The value [`WINDOW_FAILURES`] marks
    /// a view with slow paths.
    window_failures: Vec<u16>,
    /// The checked entries, by view and offset.
    pub entries: FxHashMap<(u32, u16), u32>,
    generation: u64,
    pub ram_length: u64,
}

#[inline]
fn ram_length(memory: &Memory) -> u64 {
    let ram = memory.arena.hot().processor.ram();
    ram.end - ram.start
}

impl CodeCache {
    pub fn new(mut buffer: Buffer, memory: &Memory, code: &DecodeCache) -> io::Result<Self> {
        let mut asm = x86::Assembler::new(0);
        let trampolines = abi::trampolines(&mut asm);
        let misses = MissRoutines::new(&mut asm);
        let end = asm.position();
        buffer.write(0, &asm.finish())?;
        Ok(Self {
            buffer,
            trampolines,
            misses,
            end,
            exits: vec![Exit { pc: 0, site: 0, map_index: 0, refund: 0, kind: ExitKind::Indirect }],
            register_maps: vec![DEFAULT_MAP],
            views: FxHashMap::default(),
            window_failures: Vec::new(),
            entries: FxHashMap::default(),
            generation: code.generation(),
            ram_length: ram_length(memory),
        })
    }

    /// Whether the code is still valid, and there is room for one more region.
    #[inline]
    pub fn is_current(&self, memory: &Memory, code: &DecodeCache) -> bool {
        self.generation == code.generation()
            && self.ram_length == ram_length(memory)
            && self.end as usize + REGION_BYTES <= CAPACITY
            && self.exits.len() < MAX_EXITS
            && self.window_failures.len() < MAX_VIEWS
    }

    /// Finds or creates the view of the page that was just fetched from, and stores its number in
    /// the fetch TLB. `None` if it would be new, and there is no credit to compile for it.
    #[inline]
    pub fn view(
        &mut self,
        memory: &mut Memory,
        fetched: FetchTarget,
        space: Space,
        pc: u64,
    ) -> Option<View> {
        let base = pc & !(PAGE - 1);
        let mut number = (fetched.0 >> 32) as u32;
        if number == 0 {
            number = match self.views.entry((fetched.index(), base, space)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(_) if !memory.credit.allows_compiling() => return None,
                Entry::Vacant(new) => {
                    self.window_failures.push(0);
                    *new.insert(self.window_failures.len() as u32)
                }
            };
            let table = &mut memory.arena.hot_mut().tlb.0[Intent::Fetch as usize][space as usize];
            table[slot_of(pc)].target |= u64::from(number) << 32;
        }
        let has_slow_paths = self.window_failures[number as usize - 1] == WINDOW_FAILURES;
        Some(View { number, base, space, has_slow_paths })
    }

    /// Counts a failed window in the code at `pc`. Returns true if that replaced the view, whose
    /// code must then not be resumed.
    #[inline]
    pub fn note_window_failure(&mut self, memory: &mut Memory, space: Space, pc: u64) -> bool {
        let tlb = &mut memory.arena.hot_mut().tlb;
        let Some((target, _)) = tlb.lookup(space, Intent::Fetch, pc, 1) else { return false };
        let index = (target >> 32).wrapping_sub(1) as usize;
        let Some(failures) = self.window_failures.get_mut(index) else { return false };
        if *failures < WINDOW_FAILURES - 1 {
            *failures += 1;
            return false;
        }
        self.window_failures.push(WINDOW_FAILURES);
        let key = (FetchTarget(target).index(), pc & !(PAGE - 1), space);
        self.views.insert(key, self.window_failures.len() as u32);
        tlb.clear(space, Intent::Fetch, slot_of(pc));
        true
    }

    #[inline]
    pub fn entry(&self, view: u32, pc: u64) -> Option<u32> {
        self.entries.get(&(view, (pc % PAGE) as u16)).copied()
    }

    /// Patches the exit that has just led to `pc`, so that it jumps straight to `entry` from now
    /// on. An indirect jump gets an entry in the jump cache instead.
    #[inline]
    pub fn link(
        &mut self,
        memory: &mut Memory,
        exit: Option<Exit>,
        view: View,
        pc: u64,
        entry: u32,
    ) -> io::Result<()> {
        let Some(Exit { kind, site, .. }) = exit else { return Ok(()) };
        let distance = (entry + VIEW_CHECK_BYTES).wrapping_sub(site).to_le_bytes();
        let mut patch = |bytes: &[u8]| {
            let start = site - bytes.len() as u32;
            // The jump is already patched if it failed only because the TLB was flushed.
            if self.buffer.holds(start, bytes) || !memory.credit.allows_compiling() {
                return Ok(());
            }
            memory.credit.spend(cost::LINK);
            self.buffer.write(start, bytes)
        };
        let [a, b, c, d] = view.number.to_le_bytes();
        let [e, f, g, h] = distance;
        match kind {
            ExitKind::Link => patch(&distance),
            ExitKind::FarLink => patch(&[a, b, c, d, 0x0f, 0x84, e, f, g, h]),
            ExitKind::Indirect | ExitKind::Dispatch => {
                let jumps = &mut memory.arena.hot_mut().jit.jumps[view.space as usize];
                jumps[pc as usize / 2 % JUMP_SLOTS] =
                    Jump { tag: pc + 1, code: self.buffer.address(entry) };
                Ok(())
            }
            // The dispatcher returns after these, so they lead to no region.
            ExitKind::OutOfBudget | ExitKind::Step | ExitKind::Fallback { .. } => Ok(()),
        }
    }
}
