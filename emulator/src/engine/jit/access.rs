//! Loads, stores and atomics.
//!
//! Only this module keeps generated code inside guest memory. Every access is to a range that
//! [`Compiler::check`] has found within RAM or a page in the TLB, or that [`miss`](super::miss) has
//! allowed. Its base register does not change in between.

use super::{
    abi,
    emitter::{Compiler, Window},
    miss::{Lookup, Miss},
    operation::{Arithmetic, Atomic, Operation, Signedness, Update},
    region::registers,
    x86::{
        Alu, Cond, Label, RAX, RBP, RCX, RDX, Reg, Rm,
        Size::{self, *},
        at, indexed,
    },
};
use crate::{
    engine::tlb::{Entry, SLOTS},
    isa::{
        decode::Instruction,
        mmu::{Intent, Space},
        processor::{PAGE, RAM_START, Word},
    },
};

/// A wider window would too often lie across two pages.
const MAX_WINDOW: i32 = 256;

/// The length of a plain load or store, and whether it stores.
fn plain_access(instruction: &Instruction) -> Option<(i32, bool)> {
    use Operation::*;
    match Operation::of(instruction.op) {
        Load(length, _) => Some((length as i32, false)),
        Store(length) => Some((length as i32, true)),
        FloatLoad => Some((instruction.width() as i32, false)),
        FloatStore => Some((instruction.width() as i32, true)),
        Nothing | Arithmetic(..) | Divide(..) | Atomic(_) | Float(_) | Csr(..) | Jump(_) => None,
    }
}

/// Whether the operation's code overwrites `rdx`, which an open window needs.
fn needs_rdx(operation: Operation) -> bool {
    use {self::Arithmetic::*, Operation::*};
    match operation {
        Divide(..) | Atomic(_) => true,
        Arithmetic(arithmetic, _) => match arithmetic {
            MultiplyHigh(_) => true,
            Constant | PcRelative | AddImmediate | AluImmediate(_) | AluRegister(_)
            | ShiftImmediate(_) | ShiftRegister(_) | SetIf(..) | Multiply => false,
        },
        Nothing | Load(..) | Store(_) | FloatLoad | FloatStore | Float(_) | Csr(..) | Jump(_) => {
            false
        }
    }
}

impl Compiler<'_> {
    /// Emits code that jumps to `miss` unless `length` bytes at a register plus a constant are guest
    /// memory. With paging, it puts their addend into `to`. It clobbers `to` and `rcx`. A range that
    /// is checked for a store may also be loaded from.
    fn check(
        &mut self,
        to: Reg,
        base: u8,
        (constant, length): (i32, i32),
        stores: bool,
        miss: Label,
    ) -> Lookup {
        let ram = self.ram_length.min(i32::MAX as u64) as i32;
        if self.view.space == Space::Bare && !stores && ram >= length {
            self.physical_offset(to, base, constant);
            self.asm.alu_constant(Qword, Alu::Cmp, to, ram - length);
            self.asm.jump(Some(Cond::Above), miss);
            return Lookup::Ram;
        }
        let intent = if stores { Intent::Store } else { Intent::Load };
        let [tag, target] = abi::tlb_entry(self.view.space, intent, RCX);
        self.add_constant(to, base, constant);
        self.asm.rotate_right(Dword, RCX, to, (PAGE as usize / size_of::<Entry>()).ilog2() as u8);
        self.asm.alu_constant(Dword, Alu::And, RCX, ((SLOTS - 1) * size_of::<Entry>()) as i32);
        self.asm.alu(Qword, Alu::Sub, to, tag);
        self.asm.alu_constant(Qword, Alu::Cmp, to, PAGE as i32 - length);
        self.asm.jump(Some(Cond::Above), miss);
        if self.view.space != Space::Bare {
            self.asm.mov(Qword, to, target);
        }
        Lookup::Tlb(self.view.space, intent)
    }

    /// As [`Self::check`], for one access in `rax` or a window in `rdx`, and also arranges what
    /// happens on a miss. After it, [`Self::checked`] gives the operands.
    fn locate(&mut self, to: Reg, base: u8, range: (i32, i32), stores: bool) {
        // While a window is open, handling a miss could invalidate the window's check, so the miss
        // handler must not be called.
        let is_open = self.window.is_some();
        if (is_open || to == RDX) && self.view.has_slow_paths {
            let slow_path = self.slow_path();
            self.check(to, base, range, stores, slow_path);
        } else if is_open {
            let fallback = self.fallback_for_window();
            self.check(to, base, range, stores, fallback);
        } else {
            let fallback = if to == RDX { self.fallback_for_window() } else { self.fallback() };
            let start = self.asm.label();
            let lookup = self.check(to, base, range, stores, start);
            let resume = self.asm.label_at(self.asm.position());
            self.misses.push(Miss { start, lookup, result: to, length: range.1, resume, fallback });
        }
        match self.location(base) {
            Rm::Reg(_) => {}
            base @ Rm::Mem { .. } if self.view.space == Space::Bare => {
                self.asm.mov(Qword, to, base)
            }
            base @ Rm::Mem { .. } => self.asm.alu(Qword, Alu::Add, to, base),
        }
    }

    /// The guest memory at a register plus a constant, in a range that was located with `with`.
    fn checked(&self, with: Reg, base: u8, constant: i32) -> Rm {
        match (self.view.space == Space::Bare, self.location(base)) {
            (true, Rm::Reg(base)) => indexed(RBP, base, 0, abi::PHYSICAL + constant),
            (true, Rm::Mem { .. }) => indexed(RBP, with, 0, abi::PHYSICAL + constant),
            (false, Rm::Reg(base)) => indexed(with, base, 0, constant),
            (false, Rm::Mem { .. }) => at(with, constant),
        }
    }

    fn physical_offset(&mut self, to: Reg, base: u8, constant: i32) {
        const DOWN_TO_RAM: i32 = -(RAM_START as i64) as i32;
        self.add_constant(to, base, DOWN_TO_RAM + constant.max(0));
        if constant < 0 {
            self.asm.alu_constant(Qword, Alu::Add, to, constant);
        }
    }

    /// The window that the current access can open, and whether any access in it stores.
    fn plan_window(&self, first: &Instruction) -> (Window, bool) {
        let mut window = Window { base: first.rs1, low: first.imm, high: first.imm, left: 0 };
        let mut any_stores = false;
        for instruction in self.rest_of_body().iter().map(|decoded| &decoded.instruction) {
            if let Some((length, stores)) =
                plain_access(instruction).filter(|_| instruction.rs1 == window.base)
            {
                let low = window.low.min(instruction.imm);
                let high = window.high.max(instruction.imm + length);
                if high - low > MAX_WINDOW {
                    break;
                }
                window = Window { low, high, left: window.left + 1, ..window };
                any_stores |= stores;
            }
            if needs_rdx(Operation::of(instruction.op)) || registers(instruction).0 == window.base {
                break;
            }
        }
        (window, any_stores)
    }

    /// The memory operand of a plain load or store. It leaves `rcx` free.
    pub fn operand(&mut self, instruction: &Instruction) -> Rm {
        let &Instruction { rs1, imm, .. } = instruction;
        let (length, stores) = plain_access(instruction).expect("a load or a store");
        if self.window.is_none() && self.may_open_windows {
            let (window, stores) = self.plan_window(instruction);
            if window.left > 1 {
                self.locate(RDX, rs1, (window.low, window.high - window.low), stores);
                self.window = Some(window);
            }
        }
        let Some(window) = self.window.filter(|window| window.base == rs1) else {
            self.locate(RAX, rs1, (imm, length), stores);
            return self.checked(RAX, rs1, imm);
        };
        assert!(window.low <= imm && imm + length <= window.high, "an access outside its window");
        self.window = (window.left > 1).then_some(Window { left: window.left - 1, ..window });
        self.checked(RDX, rs1, imm)
    }

    pub fn load(&mut self, instruction: &Instruction, length: u64, signedness: Signedness) {
        let operand = self.operand(instruction);
        let to = self.destination(instruction.rd, RCX);
        self.asm.load(length, signedness == Signedness::Signed, to, operand);
        self.write(instruction.rd, to);
    }

    pub fn store(&mut self, instruction: &Instruction, length: u64) {
        let operand = self.operand(instruction);
        let value = self.read(instruction.rs2, RCX);
        self.asm.store(length, operand, value);
    }

    pub fn atomic(&mut self, instruction: &Instruction, atomic: Atomic) {
        let &Instruction { rd, rs1, rs2, wide, .. } = instruction;
        let length = instruction.width();
        let operand = self.checked(RAX, rs1, 0);
        let reservation = abi::word(Word::RESERVATION);
        self.asm.test_constant(Dword, self.location(rs1), length as i32 - 1);
        self.fallback_if(Some(Cond::NotEqual));
        self.locate(RAX, rs1, (0, length as i32), atomic != Atomic::LoadReserved);
        match atomic {
            Atomic::LoadReserved => {
                self.compute_reservation(operand);
                self.asm.load(length, true, RDX, operand);
                self.asm.store(8, reservation, RCX);
                self.write(rd, RDX);
            }
            Atomic::StoreConditional => {
                self.compute_reservation(operand);
                self.asm.alu(Qword, Alu::Cmp, RCX, reservation);
                self.asm.store_constant(Qword, reservation, 0);
                self.asm.constant(RDX, 1);
                // Linux makes one that fails whenever it returns from a trap.
                let failed = self.asm.label();
                self.asm.jump(Some(Cond::NotEqual), failed);
                let value = self.read(rs2, RCX);
                self.asm.store(length, operand, value);
                self.asm.constant(RDX, 0);
                self.asm.bind(failed);
                self.write(rd, RDX);
            }
            Atomic::Update(update) => {
                self.asm.load(length, true, RDX, operand);
                self.asm.mov(Qword, RCX, self.location(rs2));
                match update {
                    Update::Swap => {}
                    Update::Alu(alu) => self.asm.alu(Qword, alu, RCX, RDX),
                    Update::KeepOldIf(cond) => {
                        self.asm.alu(Size::of(wide), Alu::Cmp, RDX, RCX);
                        self.asm.move_if(cond, RCX, RDX);
                    }
                }
                self.asm.store(length, operand, RCX);
                self.write(rd, RDX);
            }
        }
    }

    /// Puts into `rcx` the reservation for `operand`: its physical address plus one.
    fn compute_reservation(&mut self, operand: Rm) {
        self.asm.lea(Qword, RCX, operand);
        self.asm.alu(Qword, Alu::Sub, RCX, RBP);
        self.asm.alu_constant(Qword, Alu::Sub, RCX, abi::PHYSICAL - 1);
    }
}
