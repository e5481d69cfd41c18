//! Integer arithmetic and comparisons.

use super::{
    emitter::Compiler,
    operation::{Arithmetic, DivisionResult, Factors, Operation, Signedness, Source},
    region::registers,
    x86::{
        Alu, Cond, RAX, RCX, RDX, Reg, Rm, Shift,
        Size::{self, *},
        Wide, at, indexed,
    },
};
use crate::{
    engine::decode_cache::Decoded,
    isa::decode::{Instruction, Op},
};

/// Whether the lower half of the result depends only on the lower halves of the operands.
fn is_low_from_low(arithmetic: Arithmetic) -> bool {
    use Arithmetic::*;
    match arithmetic {
        AddImmediate | AluImmediate(_) | AluRegister(_) | Multiply => true,
        ShiftImmediate(shift) => shift == Shift::Left,
        Constant | PcRelative | ShiftRegister(_) | SetIf(..) | MultiplyHigh(_) => false,
    }
}

/// One bit for each instruction of a body: whether anything can see the upper half of its result.
/// Code on 32-bit values saves most of its sign extensions this way.
pub(super) fn upper_halves_needed(body: &[Decoded]) -> u64 {
    let mut needed = 0;
    let mut live = u32::MAX;
    for (index, Decoded { instruction, .. }) in body.iter().enumerate().rev() {
        let (written, read) = registers(instruction);
        let seen = live >> written & 1 != 0;
        needed |= u64::from(seen) << index;
        live &= !(1 << written);
        if let Operation::Arithmetic(arithmetic, size) = Operation::of(instruction.op) {
            let is_shifted_out =
                arithmetic == Arithmetic::ShiftImmediate(Shift::Left) && instruction.imm >= 32;
            if size == Qword && !is_shifted_out && (seen || !is_low_from_low(arithmetic)) {
                live |= 1 << read[0] | 1 << read[1];
            }
        } else {
            // The instruction may exit, which makes every register visible.
            live = u32::MAX;
        }
    }
    needed
}

impl Compiler<'_> {
    /// Compiles an arithmetic instruction. The decoder has made sure that `rd` is not x0.
    pub fn arithmetic(
        &mut self,
        instruction: &Instruction,
        arithmetic: Arithmetic,
        size: Size,
        upper_half_needed: bool,
    ) {
        use Arithmetic::*;
        let &Instruction { rd, rs1, rs2, imm, .. } = instruction;
        let to = self.destination(rd, RAX);
        let result = match arithmetic {
            Constant => return self.set_constant(rd, instruction.offset()),
            PcRelative => {
                let value = self.pc(self.index).wrapping_add(instruction.offset());
                return self.set_constant(rd, value);
            }
            AddImmediate if rs1 == 0 => return self.set_constant(rd, instruction.offset()),
            AddImmediate if imm == 0 && size == Qword => self.read(rs1, to),
            AddImmediate if imm == 0 => {
                self.asm.load(4, true, to, self.location(rs1));
                return self.write(rd, to);
            }
            AddImmediate => {
                let base = self.read(rs1, to);
                self.asm.lea(size, to, at(base, imm));
                to
            }
            AluImmediate(alu) => {
                self.asm.mov(Qword, to, self.location(rs1));
                self.asm.alu_constant(size, alu, to, imm);
                to
            }
            AluRegister(Alu::Add) if size == Qword && (rs1 == 0 || rs2 == 0) => {
                self.read(rs1 | rs2, to)
            }
            AluRegister(alu) => self.alu_register(instruction, alu, size, to),
            ShiftImmediate(shift) => {
                self.asm.mov(Qword, to, self.location(rs1));
                self.asm.shift_constant(size, shift, to, imm as u8);
                to
            }
            ShiftRegister(shift) => {
                let amount = self.read(rs2, RCX);
                self.asm.shift(size, shift, to, self.location(rs1), amount);
                to
            }
            SetIf(cond, source) => {
                self.asm.alu(Dword, Alu::Xor, RAX, RAX);
                match source {
                    Source::Register => self.compare(rs1, rs2),
                    Source::Immediate => {
                        self.asm.alu_constant(Qword, Alu::Cmp, self.location(rs1), imm)
                    }
                }
                self.asm.set_if(cond, RAX);
                RAX
            }
            Multiply => {
                let other = self.commutative_operands(instruction, to);
                self.asm.multiply(size, to, other);
                to
            }
            MultiplyHigh(factors) => self.multiply_high(instruction, factors),
        };
        // A logical shift to the right leaves bit 31 clear.
        let is_extended = arithmetic == ShiftImmediate(Shift::Right) && imm > 0;
        if size == Dword && upper_half_needed && !is_extended {
            self.asm.load(4, true, to, result);
            return self.write(rd, to);
        }
        self.write(rd, result);
    }

    /// Compiles two instructions as one, and returns true, if they are a pair with which RV64GC
    /// extends a value with zeros or scales an index.
    pub fn fuse(&mut self, first: &Instruction, second: &Instruction) -> bool {
        if first.op != Op::Slli || first.rd != second.rd {
            return false;
        }
        let to = self.destination(first.rd, RAX);
        let reads_first = [second.rs1, second.rs2].map(|source| source == first.rd);
        if second.op == Op::Srli
            && reads_first[0]
            && matches!(first.imm, 32 | 48)
            && second.imm <= first.imm
        {
            self.asm.load(8 - first.imm as u64 / 8, false, to, self.location(first.rs1));
            if second.imm < first.imm {
                self.asm.shift_constant(Qword, Shift::Left, to, (first.imm - second.imm) as u8);
            }
        } else if second.op == Op::Add && reads_first[0] != reads_first[1] && first.imm <= 3 {
            let index = self.read(first.rs1, RAX);
            let base = self.read(if reads_first[0] { second.rs2 } else { second.rs1 }, RCX);
            self.asm.lea(Qword, to, indexed(base, index, first.imm as u8, 0));
        } else {
            return false;
        }
        self.write(first.rd, to);
        true
    }

    fn alu_register(
        &mut self,
        instruction: &Instruction,
        alu: Alu,
        size: Size,
        mut to: Reg,
    ) -> Reg {
        let left = self.location(instruction.rs1);
        let mut right = self.location(instruction.rs2);
        if let (Alu::Add, Rm::Reg(left), Rm::Reg(right)) = (alu, left, right)
            && to != left
            && to != right
        {
            self.asm.lea(size, to, indexed(left, right, 0, 0));
            return to;
        }
        match alu {
            Alu::Add | Alu::Or | Alu::And | Alu::Xor => {
                right = self.commutative_operands(instruction, to);
            }
            Alu::Sub | Alu::Cmp => {
                if right == to.into() {
                    to = RAX;
                }
                self.asm.mov(Qword, to, left);
            }
        }
        self.asm.alu(size, alu, to, right);
        to
    }

    /// Puts one of two operands into `to` without overwriting the other, and returns the other.
    fn commutative_operands(&mut self, instruction: &Instruction, to: Reg) -> Rm {
        let left = self.location(instruction.rs1);
        let right = self.location(instruction.rs2);
        if right == to.into() {
            return left;
        }
        self.asm.mov(Qword, to, left);
        right
    }

    fn multiply_high(&mut self, instruction: &Instruction, factors: Factors) -> Reg {
        let left = self.location(instruction.rs1);
        let right = self.location(instruction.rs2);
        self.asm.mov(Qword, RAX, left);
        match factors {
            Factors::Signed => self.asm.wide(Qword, Wide::SignedMul, right),
            Factors::Unsigned => self.asm.wide(Qword, Wide::Mul, right),
            Factors::SignedByUnsigned => {
                self.asm.wide(Qword, Wide::Mul, right);
                // Read as unsigned, a negative factor is 2^64 too large.
                self.asm.mov(Qword, RAX, left);
                self.asm.shift_constant(Qword, Shift::Signed, RAX, 63);
                self.asm.alu(Qword, Alu::And, RAX, right);
                self.asm.alu(Qword, Alu::Sub, RDX, RAX);
            }
        }
        RDX
    }

    pub fn divide(
        &mut self,
        instruction: &Instruction,
        signedness: Signedness,
        wanted: DivisionResult,
        size: Size,
    ) {
        // Linux divides by zero to idle in a busy wait.
        if instruction.rs2 == 0 && wanted == DivisionResult::Quotient {
            self.asm.constant(RAX, u64::MAX);
            return self.write(instruction.rd, RAX);
        }
        // Fall back for a divisor of 0, on which the host traps, and of -1, on which it may.
        let divisor = self.read(instruction.rs2, RCX);
        self.asm.lea(size, RAX, at(divisor, 1));
        self.asm.alu_constant(size, Alu::Cmp, RAX, 1);
        self.fallback_if(Some(Cond::BelowEqual));
        self.asm.mov(Qword, RAX, self.location(instruction.rs1));
        match signedness {
            Signedness::Signed => {
                self.asm.sign_extend_rax(size);
                self.asm.wide(size, Wide::SignedDiv, divisor.into());
            }
            Signedness::Unsigned => {
                self.asm.constant(RDX, 0);
                self.asm.wide(size, Wide::Div, divisor.into());
            }
        }
        let result = match wanted {
            DivisionResult::Quotient => RAX,
            DivisionResult::Remainder => RDX,
        };
        if size == Dword {
            self.asm.load(4, true, result, result);
        }
        self.write(instruction.rd, result);
    }

    /// Sets the flags by comparing two guest registers. Leaves `rax` alone.
    pub fn compare(&mut self, rs1: u8, rs2: u8) {
        match (self.location(rs1), self.location(rs2)) {
            (Rm::Reg(left), _) if rs2 == 0 => self.asm.test(Qword, left, left),
            (left, _) if rs2 == 0 => self.asm.alu_constant(Qword, Alu::Cmp, left, 0),
            (left, Rm::Reg(right)) => self.asm.alu_into(Qword, Alu::Cmp, left, right),
            (_, right) => {
                let left = self.read(rs1, RCX);
                self.asm.alu(Qword, Alu::Cmp, left, right);
            }
        }
    }
}
