//! Loads, stores and atomics.
//!
//! Only this module keeps generated code inside guest memory. Every access uses an offset that
//! [`Compiler::locate`] has checked against the length of RAM or a page in the TLB, or that
//! [`miss`](super::miss) has returned.

use super::{
    abi,
    emitter::{Compiler, Window},
    integer::is_division,
    miss::{Lookup, Miss},
    region::registers,
    x86::{
        Alu, Cond, Label, RAX, RCX, RDX, Reg, Rm,
        Size::{self, *},
        at,
    },
};
use crate::{
    engine::tlb::{Entry, SLOTS},
    isa::{
        decode::{Instruction, Op},
        execute::access_length,
        mmu::{Intent, Space},
        processor::{PAGE, RAM_START, Word},
    },
};

/// A wider window would too often lie across two pages.
const MAX_WINDOW: i32 = 256;

/// The length of a plain load or store, and whether it stores.
fn plain_access(instruction: &Instruction) -> Option<(i32, bool)> {
    use Op::*;
    let length = match instruction.op {
        Fload | Fstore => instruction.width(),
        op @ (Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu | Sb | Sh | Sw | Sd) => access_length(op),
        _ => return None,
    };
    Some((length as i32, matches!(instruction.op, Sb | Sh | Sw | Sd | Fstore)))
}

impl Compiler<'_> {
    /// Emits code that puts into `to` the offset in guest memory of `length` bytes at a register
    /// plus a constant, or else jumps to `miss`. It clobbers `rcx`. A range that is checked for a
    /// store may also be loaded from.
    fn locate(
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
        if self.view.space == Space::Bare {
            // This equals the TLB's target, but does not wait for that load. Later loads may have
            // to wait for this address.
            self.physical_offset(to, base, constant);
        } else {
            self.asm.alu(Qword, Alu::Add, to, target);
        }
        Lookup::Tlb(self.view.space, intent)
    }

    /// As [`Self::locate`], for one access in `rax` or a window in `rdx`, and also arranges what
    /// happens on a miss.
    fn locate_or_miss(&mut self, to: Reg, base: u8, range: (i32, i32), stores: bool) {
        // While a window is open, handling a miss could invalidate the window's check, so the miss
        // handler must not be called.
        let is_open = self.window.is_some();
        if (is_open || to == RDX) && self.view.has_slow_paths {
            let slow_path = self.slow_path();
            self.locate(to, base, range, stores, slow_path);
        } else if is_open {
            let fallback = self.fallback_for_window();
            self.locate(to, base, range, stores, fallback);
        } else {
            let fallback = if to == RDX { self.fallback_for_window() } else { self.fallback() };
            let start = self.asm.label();
            let lookup = self.locate(to, base, range, stores, start);
            let resume = self.asm.label_at(self.asm.position());
            self.misses.push(Miss { start, lookup, result: to, length: range.1, resume, fallback });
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
            let op = instruction.op;
            if let Some((length, stores)) =
                plain_access(instruction).filter(|_| instruction.rs1 == window.base)
            {
                let (low, high) =
                    (window.low.min(instruction.imm), window.high.max(instruction.imm + length));
                if high - low > MAX_WINDOW {
                    break;
                }
                window = Window { low, high, left: window.left + 1, ..window };
                any_stores |= stores;
            }
            let needs_rdx = is_division(op)
                || op.is_atomic()
                || matches!(op, Op::Mulh | Op::Mulhsu | Op::Mulhu);
            if needs_rdx || registers(instruction).0 == window.base {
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
                self.locate_or_miss(RDX, rs1, (window.low, window.high - window.low), stores);
                self.window = Some(window);
            }
        }
        let Some(window) = self.window.filter(|window| window.base == rs1) else {
            self.locate_or_miss(RAX, rs1, (imm, length), stores);
            return abi::guest(RAX, 0);
        };
        assert!(window.low <= imm && imm + length <= window.high, "an access outside its window");
        self.window = (window.left > 1).then_some(Window { left: window.left - 1, ..window });
        abi::guest(RDX, imm - window.low)
    }

    pub fn load_or_store(&mut self, instruction: &Instruction) {
        let &Instruction { op, rd, rs2, .. } = instruction;
        let (operand, length) = (self.operand(instruction), access_length(op));
        if matches!(op, Op::Sb | Op::Sh | Op::Sw | Op::Sd) {
            let value = self.read(rs2, RCX);
            self.asm.store(length, operand, value);
        } else {
            let to = self.destination(rd, RCX);
            self.asm.load(length, matches!(op, Op::Lb | Op::Lh | Op::Lw), to, operand);
            self.write(rd, to);
        }
    }

    pub fn atomic(&mut self, instruction: &Instruction) {
        use Op::*;
        let &Instruction { op, rd, rs1, rs2, wide, .. } = instruction;
        let (length, operand) = (instruction.width(), abi::guest(RAX, 0));
        self.asm.test_constant(Dword, self.location(rs1), length as i32 - 1);
        self.fallback_if(Some(Cond::NotEqual));
        self.locate_or_miss(RAX, rs1, (0, length as i32), op != Lr);
        let reservation = abi::word(Word::RESERVATION);
        if matches!(op, Lr | Sc) {
            self.asm.lea(Qword, RCX, at(RAX, (RAM_START / 2) as i32));
            self.asm.alu_constant(Qword, Alu::Add, RCX, (RAM_START / 2) as i32 + 1);
        }
        if op == Sc {
            self.asm.alu(Qword, Alu::Cmp, RCX, reservation);
            self.fallback_if(Some(Cond::NotEqual));
            self.asm.store_constant(Qword, reservation, 0);
            let value = self.read(rs2, RCX);
            self.asm.store(length, operand, value);
            return self.set_constant(rd, 0);
        }
        self.asm.load(length, true, RDX, operand);
        if op == Lr {
            self.asm.store(8, reservation, RCX);
            return self.write(rd, RDX);
        }
        self.asm.mov(Qword, RCX, self.location(rs2));
        let mut keep_old_if = |cond| {
            self.asm.alu(Size::of(wide), Alu::Cmp, RDX, RCX);
            self.asm.move_if(cond, RCX, RDX);
        };
        match op {
            Amomin => keep_old_if(Cond::Less),
            Amomax => keep_old_if(Cond::Greater),
            Amominu => keep_old_if(Cond::Below),
            Amomaxu => keep_old_if(Cond::Above),
            Amoadd => self.asm.alu(Qword, Alu::Add, RCX, RDX),
            Amoxor => self.asm.alu(Qword, Alu::Xor, RCX, RDX),
            Amoand => self.asm.alu(Qword, Alu::And, RCX, RDX),
            Amoor => self.asm.alu(Qword, Alu::Or, RCX, RDX),
            _ => {}
        }
        self.asm.store(length, operand, RCX);
        self.write(rd, RDX);
    }
}
