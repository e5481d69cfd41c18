//! TLB misses in generated code. They are too common to exit for, so generated code calls a handler
//! in Rust. That is the only call that it makes.

use super::{
    abi::{self, CALLEE_SAVED, HOST_REGS, MissContext},
    x86::{Alu, Assembler, Cond, Label, RAX, RCX, RDI, RDX, RSI, Reg, Size::*, at},
};
use crate::isa::{
    mmu::{Intent, Space},
    processor::RAM_START,
};
use std::array;

/// How generated code looked an address up. That decides how to recover the address from what a
/// failed lookup leaves in its register.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lookup {
    /// A physical load, checked against the length of RAM. It leaves the address less
    /// [`RAM_START`].
    Ram,
    /// A TLB lookup. It leaves the address less the tag of the entry whose offset is in `rcx`.
    Tlb(Space, Intent),
}

/// A lookup that calls the handler when it fails. The call is emitted just before its instruction's
/// fallback stub.
pub(super) struct Miss {
    pub start: Label,
    pub lookup: Lookup,
    /// `rax` for one access, and `rdx` for a window.
    pub result: Reg,
    pub length: i32,
    pub resume: Label,
    pub fallback: Label,
}

/// The `kind` argument of [`resolve`] is the length, plus `WINDOW` for a window, plus `LOOKUP`
/// times the index in [`LOOKUPS`].
const WINDOW: usize = 1 << 9;
const LOOKUP: usize = 1 << 10;

const LOOKUPS: [Lookup; 7] = {
    use {Intent::*, Lookup::*, Space::*};
    [
        Ram,
        Tlb(Bare, Load),
        Tlb(Bare, Store),
        Tlb(User, Load),
        Tlb(User, Store),
        Tlb(Supervisor, Load),
        Tlb(Supervisor, Store),
    ]
};

/// The miss handler. Returns the addend of an access or a window, or 0. If the addend is 0, the
/// interpreter makes the access.
extern "sysv64" fn resolve(context: &mut MissContext, address: u64, kind: usize) -> u64 {
    let MissContext { memory, code } = context;
    let length = (kind % WINDOW) as u64;
    let lookup = LOOKUPS[kind / LOOKUP];
    let (space, intent) = match lookup {
        Lookup::Ram => (Space::Bare, Intent::Load),
        Lookup::Tlb(space, intent) => (space, intent),
    };
    let in_tlb = || memory.arena.hot().tlb.lookup(space, intent, address, length);
    let known = (lookup == Lookup::Ram).then(in_tlb).flatten().map(|(addend, _)| addend);
    known
        .or_else(|| memory.miss(code, space, intent, address, length, kind & WINDOW != 0))
        .unwrap_or(0)
}

/// The code to call after a failed lookup. It returns the addend in `rax` and
/// `rdx`, or sets the zero flag. It clobbers `rcx` and the float registers.
#[derive(Clone, Copy)]
pub(super) struct MissRoutines {
    /// For an access of 1, 2, 4 or 8 bytes that was looked up in `rax`.
    alone: [[u32; 4]; LOOKUPS.len()],
    /// For a window that was looked up in `rdx`, with its length in `rax`.
    window: [u32; LOOKUPS.len()],
}

impl MissRoutines {
    pub fn new(asm: &mut Assembler) -> Self {
        let common = asm.label_at(asm.position());
        // The stack is aligned for the call: it holds two return addresses and twelve registers.
        let saved = || HOST_REGS.into_iter().filter(|host| !CALLEE_SAVED.contains(host));
        const { assert!(HOST_REGS.len() == 10 && CALLEE_SAVED.len() == 6) };
        saved().for_each(|host| asm.push(host));
        asm.mov(Qword, RDI, abi::context());
        asm.mov(Qword, RSI, RAX);
        asm.constant(RAX, (resolve as *const ()).expose_provenance() as u64);
        asm.call_to(RAX);
        saved().rev().for_each(|host| asm.pop(host));
        asm.mov(Qword, RDX, RAX);
        asm.test(Qword, RAX, RAX);
        asm.ret();

        let mut routine = |index: usize, length: Option<usize>| {
            let position = asm.position();
            let from = if length.is_some() { RAX } else { RDX };
            match LOOKUPS[index] {
                Lookup::Ram => asm.alu_constant(Qword, Alu::Sub, from, -(RAM_START as i64) as i32),
                Lookup::Tlb(space, intent) => {
                    asm.alu(Qword, Alu::Add, from, abi::tlb_entry(space, intent, RCX)[0])
                }
            }
            if let Some(length) = length {
                asm.constant(RDX, (index * LOOKUP + length) as u64);
            } else {
                asm.lea(Qword, RCX, at(RAX, (index * LOOKUP + WINDOW) as i32));
                asm.mov(Qword, RAX, RDX);
                asm.mov(Qword, RDX, RCX);
            }
            asm.jump(None, common);
            position
        };
        Self {
            alone: array::from_fn(|index| [1, 2, 4, 8].map(|length| routine(index, Some(length)))),
            window: array::from_fn(|index| routine(index, None)),
        }
    }

    /// Emits the call for `miss`. If the access cannot be made, it falls through to the next code.
    pub fn emit(&self, asm: &mut Assembler, miss: Miss) {
        let Miss { start, lookup, result, length, resume, .. } = miss;
        asm.bind(start);
        let index = LOOKUPS.iter().position(|known| *known == lookup).expect("it is no fetch");
        let routine = if result == RAX {
            self.alone[index][length.ilog2() as usize]
        } else {
            asm.constant(RAX, length as u64);
            self.window[index]
        };
        let routine = asm.label_at(routine);
        asm.call(routine);
        asm.jump(Some(Cond::NotEqual), resume);
    }
}
