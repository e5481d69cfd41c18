//! The cache of decoded instructions, by physical page.

use super::{credit::cost, handler::Handler, memory::Memory, page_flags::CODE};
use crate::isa::{
    Access,
    decode::{Instruction, Op, decode},
    mmu::{Intent, Space},
    processor::PAGE,
};
use rustc_hash::FxHashMap;
use std::cell::Cell;

/// The halfwords in a page. An instruction may start at any of them.
pub(super) const HALFWORDS: usize = PAGE as usize / 2;
/// The most instructions in a block.
pub(super) const MAX_BLOCK: usize = 64;
/// All decoded blocks are dropped once they take this many bytes. Generated code stays, since it
/// does not need them.
pub(super) const MAX_BYTES: usize = 48 << 20;
/// The cache is cleared, and generated code with it, once this many pages have been added.
const MAX_PAGES: usize = 1 << 13;

#[derive(Clone, Copy)]
pub(super) struct Decoded {
    pub instruction: Instruction,
    /// The instruction's offset in its page.
    pub offset: u16,
    /// How the interpreter dispatches it: alone, or together with the next in its block.
    pub handler: Handler,
    /// The number of instructions from this one to the end of its block.
    left: u8,
}

impl Decoded {
    fn new(bits: u64, offset: u64) -> Self {
        let mut instruction = decode(bits as u32);
        // Arithmetic into x0 becomes a no-op, so only loads, jumps and the like must handle a write
        // to x0.
        if instruction.op.is_arithmetic() && instruction.rd == 0 {
            instruction.op = Op::Fence;
        }
        let handler = Handler::alone(instruction.op);
        Self { instruction, offset: offset as u16, handler, left: 1 }
    }
}

/// The decoded blocks of one physical page. A block continues past conditional branches. It ends at
/// an instruction that [never falls through](ends_block), or before one that is already decoded.
pub(super) struct CodePage {
    /// For each halfword, 1 + the index in `decoded` of the instruction that starts there, or 0. It
    /// is not allocated while `decoded` is empty.
    indices: Box<[u16]>,
    decoded: Vec<Decoded>,
    /// How often the JIT has reached each halfword, to find hot code.
    visits: [Cell<u8>; HALFWORDS],
    /// One bit for each halfword that a decoded instruction covers.
    covered: [u64; HALFWORDS / 64],
    physical: u32,
    /// The offsets of a debugger's breakpoints, in any virtual page that has led here.
    breakpoints: Vec<u16>,
}

// No state depends on `visits`, so a panic cannot leave it wrong.
impl std::panic::RefUnwindSafe for CodePage {}

impl CodePage {
    /// The block from `offset` on. Empty if that is not decoded.
    #[inline(always)]
    pub fn block(&self, offset: u64) -> &[Decoded] {
        let index = self.indices.get(offset as usize / 2 % HALFWORDS).map_or(0, |index| *index);
        let rest = self.decoded.get(usize::from(index).wrapping_sub(1)..).unwrap_or_default();
        rest.first().map_or(rest, |first| &rest[..first.left.into()])
    }

    fn bytes(&self) -> usize {
        size_of_val(&*self.indices) + self.decoded.capacity() * size_of::<Decoded>()
    }

    #[cfg(jit)]
    pub fn visits(&self, offset: u64) -> u8 {
        self.visits[offset as usize / 2 % HALFWORDS].get()
    }

    /// Counts a visit to `offset`, and returns the number of earlier ones.
    #[inline(always)]
    pub fn count_visit(&self, offset: u64) -> u8 {
        let visits = &self.visits[offset as usize / 2 % HALFWORDS];
        visits.replace(visits.get().saturating_add(1))
    }

    /// Decodes the instruction at an even `offset`, and marks its bytes so that a store into them
    /// invalidates the page. An instruction that has a breakpoint or crosses the end of the page is
    /// decoded as illegal, which leaves it to the reference step.
    pub fn decode(&mut self, memory: &mut Memory, offset: u64) -> Decoded {
        if let Some(known) = self.block(offset).first() {
            return *known;
        }
        let address = u64::from(self.physical) * PAGE + offset;
        let bits = match memory.read(address, 2) {
            _ if self.breakpoints.contains(&(offset as u16)) => 0,
            low if low & 3 != 3 => low,
            _ if offset + 4 > PAGE => 0,
            _ => memory.read(address, 4),
        };
        let decoded = Decoded::new(bits, offset);
        self.cover(offset, decoded.instruction.length.into());
        decoded
    }

    fn cover(&mut self, offset: u64, length: u64) {
        for halfword in offset as usize / 2..(offset + length) as usize / 2 {
            self.covered[halfword / 64] |= 1 << (halfword % 64);
        }
    }
}

/// Whether the instruction after this one is reached only by a jump or by a reference step.
pub(super) fn ends_block(op: Op) -> bool {
    use Op::*;
    matches!(op, Jal | Jalr | Ecall | Ebreak | Mret | Sret | Wfi | SfenceVma | Illegal)
}

/// The target of a fetch TLB entry: the low half is the page's index in [`DecodeCache`], and the
/// high half the number of the JIT's view of it, or zero.
#[derive(Clone, Copy)]
pub(super) struct FetchTarget(pub u64);

impl FetchTarget {
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as u32 as usize
    }
}

#[derive(Default)]
pub(super) struct DecodeCache {
    /// An invalidated page leaves a gap, until the cache is cleared.
    pages: Vec<Option<Box<CodePage>>>,
    by_physical: FxHashMap<u32, usize>,
    bytes: usize,
    generation: u64,
}

impl DecodeCache {
    /// Changes whenever the cache is cleared, after which page indices are reused.
    #[cfg(jit)]
    pub fn generation(&self) -> u64 {
        self.generation
    }

    #[inline(always)]
    pub fn page(&self, fetched: FetchTarget) -> &CodePage {
        self.pages[fetched.index()].as_ref().expect("the TLB names only live pages")
    }

    pub fn page_mut(&mut self, fetched: FetchTarget) -> &mut CodePage {
        self.pages[fetched.index()].as_mut().expect("the TLB names only live pages")
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.pages.iter().flatten().map(|page| page.bytes()).sum()
    }

    /// Decodes the instruction that starts in the page `first` and ends in `second`, and marks its
    /// bytes in both. `None` if `first` ends in no such instruction, or that has a breakpoint.
    #[cfg(jit)]
    pub fn decode_straddler(
        &mut self,
        memory: &mut Memory,
        first: FetchTarget,
        second: FetchTarget,
    ) -> Option<Decoded> {
        let offset = PAGE - 2;
        let start = |page: FetchTarget| u64::from(self.page(page).physical) * PAGE;
        let bits = memory.read(start(first) + offset, 2) | memory.read(start(second), 2) << 16;
        if bits & 3 != 3 || self.page(first).breakpoints.contains(&(offset as u16)) {
            return None;
        }
        self.page_mut(first).cover(offset, 2);
        self.page_mut(second).cover(0, 2);
        Some(Decoded::new(bits, offset))
    }

    /// Whether a range within one page overlaps a decoded instruction.
    pub fn overlaps(&self, address: u64, length: u64) -> bool {
        let index = self.by_physical.get(&((address / PAGE) as u32));
        let Some(page) = index.and_then(|index| self.pages[*index].as_ref()) else { return false };
        let mut halfwords = address % PAGE / 2..(address % PAGE + length).div_ceil(2);
        halfwords.any(|halfword| page.covered[halfword as usize / 64] >> (halfword % 64) & 1 != 0)
    }

    /// Drops a physical page's decoded code, and the fetch TLB entries that lead to it.
    pub fn invalidate(&mut self, physical: u32, memory: &mut Memory) {
        let Some(index) = self.by_physical.remove(&physical) else { return };
        self.bytes -= self.pages[index].take().map_or(0, |page| page.bytes());
        *memory.arena.flags(physical) &= !CODE;
        let tlb = &mut memory.arena.hot_mut().tlb;
        // Stores on the reference engine come here too, so a lack of credit does not stop them.
        // Without credit, empty the fetch TLB, so that the next store has nothing to scan.
        if !memory.credit.allows_caches() {
            return memory.used_slots.clear_intent(tlb, Intent::Fetch);
        }
        let seen =
            memory.used_slots.clear_fetches(tlb, |target| FetchTarget(target).index() == index);
        memory.credit.spend(seen * cost::SCAN);
    }

    pub fn clear(&mut self, memory: &mut Memory) {
        self.by_physical.keys().for_each(|physical| *memory.arena.flags(*physical) &= !CODE);
        memory.used_slots.clear_intent(&mut memory.arena.hot_mut().tlb, Intent::Fetch);
        *self = Self { generation: self.generation + 1, ..Self::default() };
    }

    /// Looks up the page of `pc`, and fills the fetch TLB on a miss. `None` if the fetch faults.
    #[inline(always)]
    pub fn fetch(&mut self, memory: &mut Memory, space: Space, pc: u64) -> Option<FetchTarget> {
        match memory.arena.hot().tlb.lookup(space, Intent::Fetch, pc, 1) {
            Some((target, _)) => Some(FetchTarget(target)),
            None => self.miss(memory, space, pc),
        }
    }

    #[cold]
    fn miss(&mut self, memory: &mut Memory, space: Space, pc: u64) -> Option<FetchTarget> {
        memory.credit.spend(cost::FETCH_MISS);
        if self.pages.len() == MAX_PAGES {
            self.clear(memory);
        }
        let physical = (memory.translate(space, Intent::Fetch, pc)? / PAGE) as u32;
        let breakpoints = self.invalidate_for_breakpoints(memory, physical, pc);
        let index = *self.by_physical.entry(physical).or_insert_with(|| {
            memory.write_protect(physical, CODE);
            memory.credit.spend(cost::CODE_PAGE);
            let (indices, decoded) = Default::default();
            let visits = [const { Cell::new(0) }; HALFWORDS];
            let covered = [0; HALFWORDS / 64];
            self.pages.push(Some(Box::new(CodePage {
                indices,
                decoded,
                visits,
                covered,
                physical,
                breakpoints,
            })));
            self.pages.len() - 1
        });
        memory.used_slots.insert(
            &mut memory.arena.hot_mut().tlb,
            space,
            Intent::Fetch,
            pc,
            index as u64,
        );
        Some(FetchTarget(index as u64))
    }

    /// Drops the `physical` page of `pc` if it was decoded without some of the breakpoints near `pc`.
    /// Returns those that it needs if it is decoded anew.
    fn invalidate_for_breakpoints(
        &mut self,
        memory: &mut Memory,
        physical: u32,
        pc: u64,
    ) -> Vec<u16> {
        let mut offsets: Vec<_> = memory.stops.breakpoints_near(pc).collect();
        if !offsets.is_empty()
            && let Some(&index) = self.by_physical.get(&physical)
            && let Some(page) = &self.pages[index]
        {
            offsets.retain(|offset| !page.breakpoints.contains(offset));
            if !offsets.is_empty() {
                offsets.extend(&page.breakpoints);
                self.invalidate(physical, memory);
            }
        }
        offsets
    }

    /// Drops each page that was decoded with breakpoints.
    pub fn forget_breakpoints(&mut self, memory: &mut Memory) {
        let marked = self.pages.iter().flatten().filter(|page| !page.breakpoints.is_empty());
        for physical in marked.map(|page| page.physical).collect::<Vec<_>>() {
            self.invalidate(physical, memory);
        }
    }

    /// Decodes a block at `offset`, unless there is one.
    #[inline(always)]
    pub fn prepare(&mut self, memory: &mut Memory, fetched: FetchTarget, offset: u64) {
        if self.page(fetched).block(offset).is_empty() {
            self.decode_block(memory, fetched, offset);
        }
    }

    #[cold]
    fn decode_block(&mut self, memory: &mut Memory, fetched: FetchTarget, start: u64) {
        if self.bytes > MAX_BYTES {
            for page in self.pages.iter_mut().flatten() {
                (page.indices, page.decoded) = Default::default();
            }
            self.bytes = 0;
        }
        let page = self.page_mut(fetched);
        let first = page.decoded.len();
        let mut offset = start;
        let old_bytes = page.bytes();
        if page.indices.is_empty() {
            memory.credit.spend(cost::CODE_PAGE);
            page.indices = vec![0; HALFWORDS].into();
        }
        if page.decoded.capacity() < first + MAX_BLOCK {
            page.decoded.reserve_exact(MAX_BLOCK + (first / 2).max(MAX_BLOCK / 2));
        }
        while offset < PAGE
            && page.decoded.len() - first < MAX_BLOCK
            && page.block(offset).is_empty()
        {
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
        let end = page.decoded.len();
        for (index, decoded) in page.decoded.iter_mut().enumerate().skip(first) {
            page.indices[usize::from(decoded.offset) / 2] = index as u16 + 1;
            decoded.left = (end - index) as u8;
        }
        memory.credit.spend((end - first) as u64 * cost::DECODE);
        self.bytes += page.bytes() - old_bytes;
    }
}
