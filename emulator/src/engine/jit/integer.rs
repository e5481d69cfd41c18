//! Integer arithmetic, comparisons, and the few CSRs that kernels use all the time.

use super::{
    abi,
    emitter::Compiler,
    region::registers,
    x86::{
        Alu, Cond, RAX, RCX, RDX, Reg, Rm, Shift,
        Size::{self, *},
        Wide, at, indexed,
    },
};
use crate::{
    engine::decode_cache::Decoded,
    isa::{
        csr::{SSTATUS, SSTATUS_FIELDS, UXL},
        decode::{Instruction, Op},
        execute::compute,
        mmu::Space,
        processor::{Word, status},
    },
};

fn is_word_sized(op: Op) -> bool {
    use Op::*;
    matches!(op, Addiw | Slliw | Srliw | Sraiw | Addw | Subw | Sllw | Srlw | Sraw | Mulw)
}

pub(super) fn is_division(op: Op) -> bool {
    use Op::*;
    matches!(op, Div | Divu | Rem | Remu | Divw | Divuw | Remw | Remuw)
}

/// One bit for each instruction of a body: whether anything can see the upper half of its result.
/// Code on 32-bit values saves most of its sign extensions this way.
pub(super) fn upper_halves_needed(body: &[Decoded]) -> u64 {
    use Op::*;
    let (mut needed, mut live) = (0, u32::MAX);
    for (index, Decoded { instruction, .. }) in body.iter().enumerate().rev() {
        let (op, (written, read)) = (instruction.op, registers(instruction));
        let seen = live >> written & 1 != 0;
        needed |= u64::from(seen) << index;
        live &= !(1 << written);
        let low_from_low =
            matches!(op, Add | Sub | Xor | Or | And | Mul | Addi | Xori | Ori | Andi | Slli);
        if !op.is_arithmetic() || is_division(op) {
            // The instruction may exit, which makes every register visible.
            live = u32::MAX;
        } else if !is_word_sized(op) && (seen || !low_from_low) {
            live |= 1 << read[0] | 1 << read[1];
        }
    }
    needed
}

impl Compiler<'_> {
    /// Compiles an arithmetic instruction. The decoder has made sure that `rd` is not x0.
    pub fn arithmetic(&mut self, instruction: &Instruction, upper_half_needed: bool) {
        use Op::*;
        let &Instruction { op, rd, rs1, rs2, imm, .. } = instruction;
        let size = Size::of(!is_word_sized(op));
        let to = self.destination(rd, RAX);
        let result = match op {
            Lui => return self.set_constant(rd, instruction.offset()),
            Addi | Addiw if rs1 == 0 => {
                return self.set_constant(rd, compute(op, 0, instruction.offset()));
            }
            Addi if imm == 0 => self.read(rs1, to),
            Add if rs1 == 0 || rs2 == 0 => self.read(rs1 | rs2, to),
            Addiw if imm == 0 => {
                self.asm.load(4, true, to, self.location(rs1));
                return self.write(rd, to);
            }
            Addi | Addiw => {
                let base = self.read(rs1, to);
                self.asm.lea(size, to, at(base, imm));
                to
            }
            Xori | Ori | Andi => {
                self.asm.mov(Qword, to, self.location(rs1));
                self.asm.alu_constant(Qword, alu_of(op), to, imm);
                to
            }
            Slli | Srli | Srai | Slliw | Srliw | Sraiw => {
                self.asm.mov(Qword, to, self.location(rs1));
                self.asm.shift_constant(size, shift_of(op), to, imm as u8);
                to
            }
            Sll | Srl | Sra | Sllw | Srlw | Sraw => {
                let amount = self.read(rs2, RCX);
                self.asm.shift(size, shift_of(op), to, self.location(rs1), amount);
                to
            }
            Slt | Sltu | Slti | Sltiu => {
                self.asm.alu(Dword, Alu::Xor, RAX, RAX);
                if matches!(op, Slt | Sltu) {
                    self.compare(Op::Blt, rs1, rs2);
                } else {
                    self.asm.alu_constant(Qword, Alu::Cmp, self.location(rs1), imm);
                }
                self.asm
                    .set_if(if matches!(op, Slt | Slti) { Cond::Less } else { Cond::Below }, RAX);
                RAX
            }
            Mulh | Mulhsu | Mulhu => self.multiply_high(instruction),
            _ if is_division(op) => self.divide(instruction),
            _ => self.binary(instruction, size, to),
        };
        // A logical shift to the right leaves bit 31 clear.
        if size == Dword && upper_half_needed && !(op == Srliw && imm > 0) {
            self.asm.load(4, true, to, result);
            return self.write(rd, to);
        }
        self.write(rd, result);
    }

    fn binary(&mut self, instruction: &Instruction, size: Size, mut to: Reg) -> Reg {
        let op = instruction.op;
        let (mut left, mut right) =
            (self.location(instruction.rs1), self.location(instruction.rs2));
        if let (Op::Add | Op::Addw, Rm::Reg(left), Rm::Reg(right)) = (op, left, right)
            && to != left
            && to != right
        {
            self.asm.lea(size, to, indexed(left, right, 0, 0));
            return to;
        }
        if right == to.into() {
            match op {
                Op::Sub | Op::Subw => to = RAX,
                _ => (left, right) = (right, left),
            }
        }
        self.asm.mov(Qword, to, left);
        match op {
            Op::Mul | Op::Mulw => self.asm.multiply(size, to, right),
            _ => self.asm.alu(size, alu_of(op), to, right),
        }
        to
    }

    fn multiply_high(&mut self, instruction: &Instruction) -> Reg {
        let (left, right) = (self.location(instruction.rs1), self.location(instruction.rs2));
        self.asm.mov(Qword, RAX, left);
        self.asm.wide(
            Qword,
            if instruction.op == Op::Mulh { Wide::SignedMul } else { Wide::Mul },
            right,
        );
        if instruction.op == Op::Mulhsu {
            // Read as unsigned, a negative factor is 2^64 too large.
            self.asm.mov(Qword, RAX, left);
            self.asm.shift_constant(Qword, Shift::Signed, RAX, 63);
            self.asm.alu(Qword, Alu::And, RAX, right);
            self.asm.alu(Qword, Alu::Sub, RDX, RAX);
        }
        RDX
    }

    fn divide(&mut self, instruction: &Instruction) -> Reg {
        use Op::*;
        let op = instruction.op;
        let size = Size::of(matches!(op, Div | Divu | Rem | Remu));
        // Linux divides by zero to idle in a busy wait.
        if instruction.rs2 == 0 && matches!(op, Div | Divu | Divw | Divuw) {
            self.asm.constant(RAX, u64::MAX);
            return RAX;
        }
        // Fall back for a divisor of 0, on which the host traps, and of -1, on which it may.
        let divisor = self.read(instruction.rs2, RCX);
        self.asm.lea(size, RAX, at(divisor, 1));
        self.asm.alu_constant(size, Alu::Cmp, RAX, 1);
        self.fallback_if(Some(Cond::BelowEqual));
        self.asm.mov(Qword, RAX, self.location(instruction.rs1));
        if matches!(op, Div | Rem | Divw | Remw) {
            self.asm.sign_extend_rax(size);
            self.asm.wide(size, Wide::SignedDiv, divisor.into());
        } else {
            self.asm.constant(RDX, 0);
            self.asm.wide(size, Wide::Div, divisor.into());
        }
        let result = if matches!(op, Div | Divu | Divw | Divuw) { RAX } else { RDX };
        if size == Dword {
            self.asm.load(4, true, result, result);
        }
        result
    }

    /// Sets the flags for a branch, and returns the condition to take it on. Leaves `rax` alone.
    pub fn compare(&mut self, op: Op, rs1: u8, rs2: u8) -> Cond {
        match (self.location(rs1), self.location(rs2)) {
            (Rm::Reg(left), _) if rs2 == 0 => self.asm.test(Qword, left, left),
            (left, _) if rs2 == 0 => self.asm.alu_constant(Qword, Alu::Cmp, left, 0),
            (left, Rm::Reg(right)) => self.asm.alu_into(Qword, Alu::Cmp, left, right),
            (_, right) => {
                let left = self.read(rs1, RCX);
                self.asm.alu(Qword, Alu::Cmp, left, right);
            }
        }
        match op {
            Op::Beq => Cond::Equal,
            Op::Bne => Cond::NotEqual,
            Op::Blt => Cond::Less,
            Op::Bge => Cond::GreaterEqual,
            Op::Bltu => Cond::Below,
            _ => Cond::AboveEqual,
        }
    }

    /// Compiles setting and clearing `sstatus.SIE`, which a kernel does every few hundred
    /// instructions. Any other CSR instruction falls back.
    pub fn csr(&mut self, instruction: &Instruction) {
        use Op::*;
        let &Instruction { op, rd, rs1, imm, .. } = instruction;
        if self.view.space != Space::Supervisor
            || imm as u32 != SSTATUS
            || matches!(op, Csrrw | Csrrwi)
        {
            return self.fallback_if(None);
        }
        let (sets, mstatus) = (matches!(op, Csrrs | Csrrsi), abi::word(Word::MSTATUS));
        if matches!(op, Csrrs | Csrrc) {
            self.asm.mov(Qword, RCX, self.location(rs1));
        } else {
            self.asm.constant(RCX, rs1.into());
        }
        if sets {
            self.asm.op(Qword, &[0x85], RCX, abi::sstatus_deny_mask());
        } else {
            self.asm.test_constant(Qword, RCX, !status::SIE as i32);
        }
        self.fallback_if(Some(Cond::NotEqual));
        self.asm.mov(Qword, RAX, mstatus);
        if sets {
            self.asm.alu(Qword, Alu::Or, RCX, RAX);
        } else {
            self.asm.alu_constant(Qword, Alu::Xor, RCX, -1);
            self.asm.alu(Qword, Alu::And, RCX, RAX);
        }
        self.asm.store(8, mstatus, RCX);
        if rd != 0 {
            // Compute SD: adding one to FS carries out of the field exactly when FS is dirty.
            self.asm.alu_constant(Dword, Alu::And, RAX, SSTATUS_FIELDS as i32);
            self.asm.lea(Dword, RCX, at(RAX, 1 << status::FS.trailing_zeros()));
            self.asm.shift_constant(Dword, Shift::Right, RCX, status::FS.ilog2() as u8 + 1);
            self.asm.shift_constant(Qword, Shift::Left, RCX, 63);
            self.asm.alu(Qword, Alu::Or, RAX, RCX);
            self.asm.constant(RCX, UXL);
            self.asm.alu(Qword, Alu::Or, RAX, RCX);
            self.write(rd, RAX);
        }
    }
}

fn alu_of(op: Op) -> Alu {
    match op {
        Op::Sub | Op::Subw => Alu::Sub,
        Op::Xor | Op::Xori => Alu::Xor,
        Op::Or | Op::Ori => Alu::Or,
        Op::And | Op::Andi => Alu::And,
        _ => Alu::Add,
    }
}

fn shift_of(op: Op) -> Shift {
    match op {
        Op::Sll | Op::Slli | Op::Sllw | Op::Slliw => Shift::Left,
        Op::Srl | Op::Srli | Op::Srlw | Op::Srliw => Shift::Right,
        _ => Shift::Signed,
    }
}
