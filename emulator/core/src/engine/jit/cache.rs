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

/// The length of the check of the view, with which a region starts.
pub(super) const VIEW_CHECK_BYTES: u32 = 16;
/// More than any region takes.
const REGION_BYTES: usize = 128 << 10;
/// After so many windows have needed assistance, a view gives way to one with second bodies.
const WINDOW_FAILURES: u16 = 4096;
const MAX_EXITS: usize = 1 << 20;
const MAX_VIEWS: usize = 1 << 16;

#[derive(Clone, Copy)]
pub(super) struct View {
    /// From 1 up.
    pub number: u32,
    /// The page's virtual address.
    pub base: u64,
    pub space: Space,
    /// Whether a window that fails goes on in generated code. That nearly doubles its size.
    pub has_slow_paths: bool,
}

/// Generated code, and what is known about it. It lasts as long as one generation of [`DecodeCache`].
pub(super) struct CodeCache {
    pub buffer: Buffer,
    pub trampolines: Trampolines,
    pub misses: MissRoutines,
    /// Where the next region goes.
    pub end: u32,
    pub exits: Vec<Exit>,
    pub register_maps: Vec<RegisterMap>,
    /// By the page's index in [`DecodeCache`], its virtual address and the space.
    views: FxHashMap<(usize, u64, Space), u32>,
    /// For each view, by its number less one. [`WINDOW_FAILURES`] stands for one with second bodies.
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

    /// Whether the code is still right, and there is room for one more region.
    #[inline]
    pub fn is_current(&self, memory: &Memory, code: &DecodeCache) -> bool {
        self.generation == code.generation()
            && self.ram_length == ram_length(memory)
            && self.end as usize + REGION_BYTES <= CAPACITY
            && self.exits.len() < MAX_EXITS
            && self.window_failures.len() < MAX_VIEWS
    }

    /// The view of the page that was just fetched from, which the fetch TLB then names. `None` if it is new,
    /// and there is no credit to compile for it.
    #[inline]
    pub fn view(
        &mut self,
        memory: &mut Memory,
        fetched: FetchTarget,
        space: Space,
        pc: u64,
    ) -> Option<View> {
        let (base, mut number) = (pc & !(PAGE - 1), (fetched.0 >> 32) as u32);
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

    /// Counts a failed window in the code at `pc`. Returns true if that code is out of reach from now on.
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

    /// Lets the exit that has just led to `pc` go straight to `entry` from now on.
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
            // They are there already if only the TLB was flushed.
            if self.buffer.holds(start, bytes) || !memory.credit.allows_compiling() {
                return Ok(());
            }
            memory.credit.spend(cost::LINK);
            self.buffer.write(start, bytes)
        };
        let ([a, b, c, d], [e, f, g, h]) = (view.number.to_le_bytes(), distance);
        match kind {
            ExitKind::Link => patch(&distance),
            ExitKind::FarLink => patch(&[a, b, c, d, 0x0f, 0x84, e, f, g, h]),
            _ => {
                let jumps = &mut memory.arena.hot_mut().jit.jumps[view.space as usize];
                jumps[pc as usize / 2 % JUMP_SLOTS] =
                    Jump { tag: pc + 1, code: self.buffer.address(entry) };
                Ok(())
            }
        }
    }
}
