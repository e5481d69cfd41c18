//! Entering generated code, and handling its exits.

use super::{
    abi::{Enter, MissContext},
    cache::CodeCache,
    exit::{Exit, ExitKind},
    host_floats::HostFloats,
    region::MAX_REGION,
};
use crate::{
    engine::{
        credit::cost,
        decode_cache::{DecodeCache, FetchTarget},
        interpreter::{self, Spaces},
        memory::Memory,
    },
    isa::{
        Access,
        mmu::Intent,
        processor::{Word, status},
        trap::mip,
    },
};

/// Generated code checks its budget only at region entries and loop heads, so it can overrun by one
/// region. It is given this many steps fewer than are left.
pub(super) const MARGIN: u64 = MAX_REGION as u64;

impl CodeCache {
    /// Runs generated code from `position`, and resumes it after each fallback that the interpreter
    /// completes. Returns the exit that the dispatcher must handle.
    #[inline]
    pub fn execute(
        &mut self,
        memory: &mut Memory,
        code: &mut DecodeCache,
        spaces: Spaces,
        mut position: u32,
        budget: &mut u64,
    ) -> Exit {
        memory.arena.hot_mut().jit.budget = (*budget - MARGIN) as i64;
        let mut map_index = 0;
        loop {
            let mut exit = self.enter(memory, code, position, map_index);
            if exit.kind != ExitKind::Indirect {
                memory.set(Word::PC, exit.pc);
            }
            let mut refund = u64::from(exit.refund);
            if let ExitKind::Fallback { steps, for_window } = exit.kind {
                let left = interpret(memory, code, spaces, steps.into());
                let is_replaced =
                    for_window && self.note_window_failure(memory, spaces.fetch, exit.pc);
                if left == 0 && !is_replaced && memory.credit.allows_generated_code() {
                    position = exit.site;
                    map_index = exit.map_index;
                    continue;
                }
                refund -= u64::from(steps) - left;
                if left == 0 {
                    // Return to the dispatcher, which updates the credit and carries on.
                    exit.kind = ExitKind::Dispatch;
                }
            }
            *budget = (MARGIN + refund).strict_add_signed(memory.arena.hot().jit.budget);
            return exit;
        }
    }

    #[inline(always)]
    fn enter(
        &mut self,
        memory: &mut Memory,
        code: &DecodeCache,
        position: u32,
        map_index: u32,
    ) -> Exit {
        let mstatus = memory.get(Word::MSTATUS);
        let fcsr = memory.get(Word::FCSR);
        let host_floats = mstatus & status::FS == status::FS && fcsr >> 5 & 7 == 0;
        let interrupt_waits = mip(memory) & memory.get(Word::MIE) != 0;
        let hot = memory.arena.hot_mut();
        hot.jit.host_floats = host_floats.into();
        hot.jit.sstatus_deny_mask = if interrupt_waits { !0 } else { !status::SIE };
        for (host, register) in
            hot.jit.host_regs.iter_mut().zip(self.register_maps[map_index as usize])
        {
            *host = hot.processor[Word::x(register)];
        }
        let floats = host_floats.then(|| HostFloats::begin(fcsr));
        let hot = memory.arena.as_ptr();
        // SAFETY: the buffer starts with the trampoline of this type, and `position` is an entry or
        // a place to resume in code that is current. That code touches only the hot state and guest
        // memory (see `access`), both of which the arena's pointer reaches and nothing else
        // borrows. It passes the context on to `miss` alone.
        let exit = unsafe {
            let start = std::ptr::with_exposed_provenance::<()>(self.buffer.address(0));
            std::mem::transmute::<*const (), Enter>(start)(
                hot,
                self.buffer.address(position),
                &mut MissContext { memory, code },
            )
        };
        let exit = self.exits[exit as usize];
        let hot = memory.arena.hot_mut();
        hot.processor[Word::FCSR] |= floats.map_or(0, HostFloats::end);
        for (host, register) in
            hot.jit.host_regs.iter().zip(self.register_maps[exit.map_index as usize])
        {
            hot.processor[Word::x(register)] = *host;
        }
        exit
    }
}

/// Interprets `steps` instructions, none of them a jump, and returns how many it could not run.
#[inline]
fn interpret(memory: &mut Memory, code: &mut DecodeCache, spaces: Spaces, mut steps: u64) -> u64 {
    memory.credit.spend(cost::DISPATCH);
    while steps > 0 {
        let pc = memory.get(Word::PC);
        let found = memory.arena.hot().tlb.lookup(spaces.fetch, Intent::Fetch, pc, 1);
        let Some((target, offset)) = found else { break };
        code.prepare(memory, FetchTarget(target), offset);
        if !interpreter::run_blocks(memory, code, spaces, FetchTarget(target), None, &mut steps) {
            break;
        }
    }
    steps
}
