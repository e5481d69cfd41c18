//! The cache of decoded instructions, by physical page.

use super::{
    interpreter::Handler,
    memory::{CODE, Memory},
};
use crate::isa::{
    Access,
    decode::{Instruction, Op, decode},
    mmu::{Intent, Space},
    processor::PAGE,
};
use rustc_hash::FxHashMap;

/// Instructions start at even offsets.
pub(super) const PLACES: usize = PAGE as usize / 2;
pub(super) const MAX_BLOCK: usize = 64;
/// The cache starts afresh when it has taken about this much.
const MAX_BYTES: usize = 40 << 20;

#[derive(Clone, Copy)]
pub(super) struct Decoded {
    pub instruction: Instruction,
    /// Where it lies in its page.
    pub offset: u16,
    /// How the interpreter dispatches it: alone, or together with the next in its block.
    pub handler: Handler,
}

/// Decoded blocks. A block goes on through conditional branches, up to the first instruction that
/// never lets a fast engine reach the next.
pub(super) struct CodePage {
    /// For each place, 0 or the block that starts there: its index in `decoded` times 256, plus its
    /// length.
    blocks: [u32; PLACES],
    decoded: Vec<Decoded>,
    /// One bit for each place that a decoded instruction covers.
    covered: [u64; PLACES / 64],
    /// How often the JIT has come to each place.
    heat: [u8; PLACES],
    physical: u32,
}

impl CodePage {
    /// Empty if no block starts at `offset`.
    #[inline(always)]
    pub fn block(&self, offset: u64) -> &[Decoded] {
        let block = self.blocks[offset as usize / 2 % PLACES] as usize;
        &self.decoded[block >> 8..(block >> 8) + (block & 0xff)]
    }

    pub fn heat(&self, offset: u64) -> u8 {
        self.heat[offset as usize / 2 % PLACES]
    }

    /// Counts a visit, and returns the number of those before.
    #[inline(always)]
    pub fn warm_up(&mut self, offset: u64) -> u8 {
        let heat = &mut self.heat[offset as usize / 2 % PLACES];
        std::mem::replace(heat, heat.saturating_add(1))
    }

    /// The instruction at an even `offset`, which from now on must not change unnoticed. One that
    /// crosses the end of the page reads as illegal, which leaves it to the reference step.
    pub fn decode(&mut self, memory: &mut Memory, offset: u64) -> Decoded {
        let address = u64::from(self.physical) * PAGE + offset;
        let bits = match memory.read(address, 2) {
            low if low & 3 != 3 => low,
            _ if offset + 4 > PAGE => 0,
            _ => memory.read(address, 4),
        };
        let mut instruction = decode(bits as u32);
        for place in offset as usize / 2..(offset as usize + usize::from(instruction.length)) / 2 {
            self.covered[place / 64] |= 1 << (place % 64);
        }
        // With these gone, only loads, jumps and the like need to mind x0.
        if instruction.op.is_arithmetic() && instruction.rd == 0 {
            instruction.op = Op::Fence;
        }
        Decoded { instruction, offset: offset as u16, handler: Handler::alone(instruction.op) }
    }
}

/// Whether the instruction after this one is reached only by a jump or by a reference step.
pub(super) fn ends_block(op: Op) -> bool {
    use Op::*;
    matches!(op, Jal | Jalr | Ecall | Ebreak | Mret | Sret | Wfi | SfenceVma | Illegal)
}

/// The target of a fetch TLB entry: the low half is the page's index in [`Code`], and the high
/// half the number of the JIT's view of it, or zero.
#[derive(Clone, Copy)]
pub(super) struct Fetched(pub u64);

impl Fetched {
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as u32 as usize
    }
}

#[derive(Default)]
pub(super) struct Code {
    /// A forgotten page leaves a gap, until the cache starts afresh.
    pages: Vec<Option<Box<CodePage>>>,
    by_physical: FxHashMap<u32, usize>,
    bytes: usize,
    generation: u64,
}

impl Code {
    /// Changes whenever the indices of pages are given out anew.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    #[inline(always)]
    pub fn page(&self, fetched: Fetched) -> &CodePage {
        self.pages[fetched.index()].as_ref().expect("the TLB names only live pages")
    }

    pub fn page_mut(&mut self, fetched: Fetched) -> &mut CodePage {
        self.pages[fetched.index()].as_mut().expect("the TLB names only live pages")
    }

    /// Whether a range within one page overlaps a decoded instruction.
    pub fn overlaps(&self, address: u64, length: u64) -> bool {
        let index = self.by_physical.get(&((address / PAGE) as u32));
        let Some(page) = index.and_then(|index| self.pages[*index].as_ref()) else { return false };
        let mut places = address % PAGE / 2..(address % PAGE + length).div_ceil(2);
        places.any(|place| page.covered[place as usize / 64] >> (place % 64) & 1 != 0)
    }

    pub fn forget(&mut self, physical: u32, memory: &mut Memory) {
        let Some(index) = self.by_physical.remove(&physical) else { return };
        self.pages[index] = None;
        *memory.arena.flags(physical) &= !CODE;
        let tlb = &mut memory.arena.hot_mut().tlb;
        memory.filled.clear_where(tlb, Intent::Fetch, |target| Fetched(target).index() == index);
    }

    pub fn clear(&mut self, memory: &mut Memory) {
        self.by_physical.keys().for_each(|physical| *memory.arena.flags(*physical) &= !CODE);
        memory.filled.clear(&mut memory.arena.hot_mut().tlb, Intent::Fetch);
        *self = Self { generation: self.generation + 1, ..Self::default() };
    }

    /// Whether the next [`Self::fetch`] will empty the cache. Until then nothing may be decoded.
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    /// The page of `pc`, which is then in the fetch TLB. `None` if the fetch faults.
    #[inline(always)]
    pub fn fetch(&mut self, memory: &mut Memory, space: Space, pc: u64) -> Option<Fetched> {
        if self.is_full() {
            self.clear(memory);
        }
        match memory.arena.hot().tlb.lookup(space, Intent::Fetch, pc, 1) {
            Some((target, _)) => Some(Fetched(target)),
            None => self.miss(memory, space, pc),
        }
    }

    #[cold]
    fn miss(&mut self, memory: &mut Memory, space: Space, pc: u64) -> Option<Fetched> {
        let physical = (memory.translate(space, Intent::Fetch, pc)? / PAGE) as u32;
        let index = *self.by_physical.entry(physical).or_insert_with(|| {
            memory.guard(physical, CODE);
            self.bytes += size_of::<CodePage>();
            let (blocks, covered, heat) = ([0; PLACES], [0; PLACES / 64], [0; PLACES]);
            self.pages.push(Some(Box::new(CodePage {
                blocks,
                decoded: Vec::new(),
                covered,
                heat,
                physical,
            })));
            self.pages.len() - 1
        });
        memory.filled.insert(
            &mut memory.arena.hot_mut().tlb,
            space,
            Intent::Fetch,
            pc,
            index as u64,
        );
        Some(Fetched(index as u64))
    }

    /// Makes sure that a block starts at `offset`.
    #[inline(always)]
    pub fn prepare(&mut self, memory: &mut Memory, fetched: Fetched, offset: u64) {
        if self.page(fetched).block(offset).is_empty() {
            self.decode_block(memory, fetched, offset);
        }
    }

    #[cold]
    fn decode_block(&mut self, memory: &mut Memory, fetched: Fetched, start: u64) {
        let page = self.page_mut(fetched);
        let (first, mut offset) = (page.decoded.len(), start);
        while offset < PAGE && page.decoded.len() - first < MAX_BLOCK {
            let decoded = page.decode(memory, offset);
            if let Some(before) = page.decoded[first..].last_mut() {
                before.handler = Handler::of(before.instruction.op, decoded.instruction.op);
            }
            page.decoded.push(decoded);
            offset += u64::from(decoded.instruction.length);
            if ends_block(decoded.instruction.op) {
                break;
            }
        }
        let length = page.decoded.len() - first;
        page.blocks[start as usize / 2] = (first << 8 | length) as u32;
        self.bytes += length * size_of::<Decoded>();
    }
}
