//! The pre-decoded interpreter.

mod csr;
mod hart;

use super::{
    credit::cost,
    decode_cache::{DecodeCache, FetchTarget},
    handler::{HandlerOf, dispatch, with_common_ops},
    memory::Memory,
};
use crate::isa::{
    Access,
    decode::Op,
    mmu::{Intent, Space},
    processor::{PAGE, Word},
};
use hart::{Flow, Hart, after};

/// [`run_blocks`] returns after this many jumps to another page, so that the credit is checked.
const MAX_PAGE_CHANGES: u64 = 1024;

/// Runs plain instructions until `budget` or the credit is spent, or one needs the reference step,
/// and returns what is left of the budget.
pub(super) fn run(memory: &mut Memory, code: &mut DecodeCache, mut budget: u64) -> u64 {
    let spaces = Spaces::of(memory);
    while budget > 0 && memory.credit.allows_caches() {
        let pc = memory.get(Word::PC);
        let before = budget;
        let Some(fetched) = code.fetch(memory, spaces.fetch, pc) else { break };
        code.prepare(memory, fetched, pc % PAGE);
        let is_plain = run_blocks(memory, code, spaces, fetched, None, &mut budget);
        memory.credit.spend(cost::DISPATCH);
        memory.credit.earn(before - budget, spaces.fetch);
        if !is_plain {
            break;
        }
    }
    budget
}

/// The address spaces of fetches and of data accesses. They differ under `mstatus.MPRV`.
#[derive(Clone, Copy)]
pub(super) struct Spaces {
    pub fetch: Space,
    pub data: Space,
}

impl Spaces {
    pub fn of(memory: &mut Memory) -> Self {
        Self { fetch: Space::of(memory, Intent::Fetch), data: Space::of(memory, Intent::Load) }
    }
}

/// Runs the block at `pc`, and keeps going while the next block is decoded and in the fetch TLB.
///
/// With a `hot_threshold`, it counts its visits to the later blocks, and stops before one that has
/// had that many, so that the JIT can take over. Returns false if it stopped at an instruction that
/// needs the reference step.
#[inline(never)]
pub(super) fn run_blocks(
    memory: &mut Memory,
    code: &DecodeCache,
    spaces: Spaces,
    fetched: FetchTarget,
    hot_threshold: Option<u8>,
    budget: &mut u64,
) -> bool {
    // SAFETY: the handle ends with this call, and nothing here keeps a reference into the arena.
    let hot = unsafe { memory.arena.handle() };
    let mut hart = Hart { hot, memory, code, space: spaces.data };
    let mut pc = hot.get(Word::PC);
    let mut page = code.page(fetched);
    let mut base = pc & !(PAGE - 1);
    let mut left = *budget;
    let mut page_changes = 0;
    let plain = 'blocks: loop {
        let block = page.block(pc);
        let block = &block[..block.len().min(left as usize)];
        let Some((mut decoded, rest)) = block.split_first() else { break true };
        left -= block.len() as u64;
        let mut rest = rest.iter();
        pc = 'block: loop {
            macro_rules! run {
                ($op:expr) => {{
                    match hart.perform($op, base, decoded) {
                        Some(Flow::Next) => {}
                        Some(Flow::Jump(target)) => break 'block target,
                        None => {
                            pc = base + u64::from(decoded.offset);
                            left += rest.len() as u64 + 1;
                            break 'blocks false;
                        }
                    }
                    let Some(next) = rest.next() else { break 'block after(base, decoded) };
                    decoded = next;
                }};
            }
            with_common_ops!(dispatch, decoded, run);
        };
        left += rest.len() as u64;
        if pc.wrapping_sub(base) >= PAGE {
            let Some((target, offset)) = hot.lookup(spaces.fetch, Intent::Fetch, pc, 1) else {
                break true;
            };
            page = code.page(FetchTarget(target));
            base = pc - offset;
            page_changes += 1;
            if page_changes == MAX_PAGE_CHANGES {
                break true;
            }
        }
        if hot_threshold.is_some_and(|hot_threshold| page.count_visit(pc) >= hot_threshold) {
            break true;
        }
    };
    hot.set(Word::PC, pc);
    *budget = left;
    memory.credit.spend(page_changes * cost::PAGE_CHANGE);
    plain
}
