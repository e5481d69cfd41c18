//! The conventions of generated code: which host register holds what, where the state lies, and how
//! the code is entered and left.

use super::x86::{Assembler, RAX, RBP, RDI, RDX, RSI, Reg, Rm, Size, at, indexed};
use crate::{
    engine::{
        arena::{HOT_BYTES, HotState},
        decode_cache::DecodeCache,
        jit_state::{HOST_REG_COUNT, JUMP_SLOTS, Jump},
        memory::Memory,
        tlb::{Entry, SLOTS, slot_of},
    },
    isa::{
        mmu::{Intent, Space},
        processor::{RAM_START, Word},
    },
};
use std::mem::offset_of;

/// `rbp` points this far into the hot state, so that a one-byte offset reaches each x register.
const BIAS: usize = 128;
/// The register that counts the steps left. `rax`, `rcx` and `rdx` are scratch.
pub(super) const BUDGET: Reg = Reg(15);
/// The host registers that hold guest registers.
pub(super) const HOST_REGS: [Reg; HOST_REG_COUNT] =
    [Reg(3), RSI, RDI, Reg(8), Reg(9), Reg(10), Reg(11), Reg(12), Reg(13), Reg(14)];
pub(super) const CALLEE_SAVED: [Reg; 6] = [Reg(3), RBP, Reg(12), Reg(13), Reg(14), Reg(15)];

/// The guest register in each of [`HOST_REGS`]. The others stay in the processor state.
pub(super) type RegisterMap = [u8; HOST_REGS.len()];
/// The register map between regions: the guest registers that compilers use most.
pub(super) const DEFAULT_MAP: RegisterMap = [15, 14, 10, 13, 2, 8, 11, 12, 9, 18];

fn offset(in_hot: usize) -> i32 {
    in_hot as i32 - BIAS as i32
}

pub(super) fn word(word: Word) -> Rm {
    word_part(word, 0)
}

/// The upper four bytes of a processor word.
pub(super) fn upper_half(word: Word) -> Rm {
    word_part(word, 4)
}

fn word_part(word: Word, byte: usize) -> Rm {
    at(RBP, offset(offset_of!(HotState, processor) + 8 * word.index() + byte))
}

pub(super) fn host_floats() -> Rm {
    at(RBP, offset(offset_of!(HotState, jit.host_floats)))
}

pub(super) fn context() -> Rm {
    at(RBP, offset(offset_of!(HotState, jit.context)))
}

pub(super) fn sstatus_deny_mask() -> Rm {
    at(RBP, offset(offset_of!(HotState, jit.sstatus_deny_mask)))
}

/// What to add to `rbp` and a physical address to get its host address.
pub(super) const PHYSICAL: i32 = ((HOT_BYTES - BIAS) as i64 - RAM_START as i64) as i32;

fn table(space: Space, intent: Intent) -> usize {
    offset_of!(HotState, tlb) + (3 * intent as usize + space as usize) * SLOTS * size_of::<Entry>()
}

/// The tag and the target of the TLB entry that lies `entry` bytes into its table.
pub(super) fn tlb_entry(space: Space, intent: Intent, entry: Reg) -> [Rm; 2] {
    let fields = [offset_of!(Entry, tag), offset_of!(Entry, target)];
    fields.map(|field| indexed(RBP, entry, 0, offset(table(space, intent) + field)))
}

/// The number of the view that the fetch TLB has in the slot of `pc`.
pub(super) fn fetched_view(space: Space, pc: u64) -> Rm {
    let entry = table(space, Intent::Fetch) + slot_of(pc) * size_of::<Entry>();
    at(RBP, offset(entry + offset_of!(Entry, target) + 4))
}

/// The tag and the code of a jump cache entry. The register `twice` holds twice its index.
pub(super) fn jump_entry(space: Space, twice: Reg) -> [Rm; 2] {
    let table = offset_of!(HotState, jit.jumps) + space as usize * JUMP_SLOTS * size_of::<Jump>();
    let fields = [offset_of!(Jump, tag), offset_of!(Jump, code)];
    fields.map(|field| indexed(RBP, twice, 3, offset(table + field)))
}

/// What the handler of a TLB miss needs. Generated code only passes the pointer on.
pub(super) struct MissContext<'a> {
    pub memory: &'a mut Memory,
    pub code: &'a DecodeCache,
}

/// Runs generated code from the address in the second argument, and returns its exit's number.
pub(super) type Enter = unsafe extern "sysv64" fn(*mut HotState, usize, &mut MissContext) -> u32;

/// The positions of the entry and exit code that all regions share. [`Enter`] is at 0.
#[derive(Clone, Copy)]
pub(super) struct Trampolines {
    /// Returns from [`Enter`], with the exit's number in `eax`.
    pub leave: u32,
    /// Leaves by exit 0 after a miss in the jump cache. `rax` holds the guest address plus one.
    pub leave_indirect: u32,
}

pub(super) fn trampolines(asm: &mut Assembler) -> Trampolines {
    let host = |index: usize| at(RBP, offset(offset_of!(HotState, jit.host_regs) + 8 * index));
    let budget = at(RBP, offset(offset_of!(HotState, jit.budget)));
    CALLEE_SAVED.into_iter().for_each(|reg| asm.push(reg));
    asm.lea(Size::Qword, RBP, at(RDI, BIAS as i32));
    asm.store(8, context(), RDX);
    asm.mov(Size::Qword, RAX, RSI);
    HOST_REGS
        .into_iter()
        .enumerate()
        .for_each(|(index, reg)| asm.mov(Size::Qword, reg, host(index)));
    asm.mov(Size::Qword, BUDGET, budget);
    asm.jump_to(RAX);

    let leave_indirect = asm.position();
    asm.lea(Size::Qword, RAX, at(RAX, -1));
    asm.store(8, word(Word::PC), RAX);
    asm.constant(RAX, 0);
    let leave = asm.position();
    HOST_REGS.into_iter().enumerate().for_each(|(index, reg)| asm.store(8, host(index), reg));
    asm.store(8, budget, BUDGET);
    CALLEE_SAVED.into_iter().rev().for_each(|reg| asm.pop(reg));
    asm.ret();
    Trampolines { leave, leave_indirect }
}
