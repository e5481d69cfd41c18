//! Floats on the host, where it gives RISC-V's result and flags.
//!
//! With all exceptions masked and rounding to nearest even, x86 and RISC-V both follow IEEE 754 and
//! both detect tininess after rounding. They differ only in which NaN comes out, in what an invalid
//! conversion returns, and in whether `0 * inf + NaN` is invalid. In those cases the interpreter
//! does the instruction again. Any flag that the host raised first is one that RISC-V raises too.

use super::{
    abi,
    emitter::Compiler,
    operation::{Float, Sign},
    x86::{
        Alu, Cond, Prefix, RAX, RCX, Reg, Rm, Shift,
        Size::{self, *},
    },
};
use crate::isa::{decode::Instruction, float::DYNAMIC, processor::Word};

const XMM0: Reg = Reg(0);
const XMM1: Reg = Reg(1);
const NEAREST_EVEN: u64 = 0;
const TOWARD_ZERO: u64 = 1;

fn register(index: u8) -> Rm {
    abi::word(Word::f(index))
}

/// The encoding of a scalar instruction of opcode map 1.
fn scalar(wide: bool, opcode: u8) -> (Prefix, u8, u8) {
    (if wide { Prefix::F2 } else { Prefix::F3 }, 1, opcode)
}

impl Compiler<'_> {
    pub fn float_load(&mut self, instruction: &Instruction) {
        let &Instruction { rd, wide, .. } = instruction;
        self.require_host_floats();
        let operand = self.operand(instruction);
        self.load_float(wide, XMM0, operand);
        self.set_float(wide, rd);
    }

    pub fn float_store(&mut self, instruction: &Instruction) {
        let &Instruction { rs2, wide, .. } = instruction;
        self.require_host_floats();
        let operand = self.operand(instruction);
        self.load_float(wide, XMM0, register(rs2));
        self.asm.vex(Dword, scalar(wide, 0x11), XMM0, RAX, operand);
    }

    pub fn float(&mut self, instruction: &Instruction, float: Float) {
        use Float::*;
        let &Instruction { rd, rs1, rs2, wide, .. } = instruction;
        self.require_host_floats();
        let nearest = matches!(instruction.rounding(), NEAREST_EVEN | DYNAMIC);
        match float {
            Binary { opcode } if nearest => {
                self.first_operand(wide, &[rs1, rs2]);
                self.asm.vex(Dword, scalar(wide, opcode), XMM0, XMM0, register(rs2));
                self.set_unless_nan(wide, rd);
            }
            SquareRoot if nearest => {
                self.first_operand(wide, &[rs1]);
                self.asm.vex(Dword, scalar(wide, 0x51), XMM0, XMM0, XMM0);
                self.set_unless_nan(wide, rd);
            }
            Fused { opcode } if nearest => {
                self.first_operand(wide, &[rs1, rs2, instruction.rs3()]);
                self.load_float(wide, XMM1, register(rs2));
                self.asm.vex(
                    Size::of(wide),
                    (Prefix::P66, 2, opcode),
                    XMM0,
                    XMM1,
                    register(instruction.rs3()),
                );
                self.set_unless_nan(wide, rd);
            }
            ConvertFormat if nearest => {
                self.first_operand(!wide, &[rs1]);
                self.asm.vex(Dword, scalar(!wide, 0x5a), XMM0, XMM0, XMM0);
                self.set_unless_nan(wide, rd);
            }
            Equal => {
                self.first_operand(wide, &[rs2, rs1]);
                self.asm.alu(Dword, Alu::Xor, RAX, RAX);
                self.compare_floats(wide, false, register(rs1));
                self.asm.set_if(Cond::NoParity, RCX);
                self.asm.set_if(Cond::Equal, RAX);
                self.asm.alu(Dword, Alu::And, RAX, RCX);
                self.write(rd, RAX);
            }
            Order(cond) => {
                self.first_operand(wide, &[rs2, rs1]);
                self.asm.alu(Dword, Alu::Xor, RAX, RAX);
                self.compare_floats(wide, true, register(rs1));
                self.asm.set_if(cond, RAX);
                self.write(rd, RAX);
            }
            MinMax { opcode } => {
                // Unordered operands compare as equal, and so do the two zeros.
                self.first_operand(wide, &[rs1, rs2]);
                self.compare_floats(wide, false, register(rs2));
                self.fallback_if(Some(Cond::Equal));
                self.asm.vex(Dword, scalar(wide, opcode), XMM0, XMM0, register(rs2));
                self.set_float(wide, rd);
            }
            InjectSign(injected) => self.inject_sign(instruction, injected),
            MoveToInteger => {
                self.asm.load(instruction.width(), true, RAX, register(rs1));
                self.write(rd, RAX);
            }
            MoveFromInteger => {
                let value = self.read(rs1, RAX);
                self.set_float_bits(wide, rd, value);
            }
            ConvertFromInteger if nearest => self.convert_from_integer(instruction),
            ConvertToInteger
                if instruction.rounding() == TOWARD_ZERO || nearest && rs2 % 2 == 0 =>
            {
                self.convert_to_integer(instruction, nearest);
            }
            Binary { .. }
            | SquareRoot
            | Fused { .. }
            | ConvertFormat
            | ConvertFromInteger
            | ConvertToInteger
            | Classify => self.fallback_if(None),
        }
    }

    /// Falls back unless floats may run on the host. One check serves the rest of the body.
    fn require_host_floats(&mut self) {
        if !self.floats_checked {
            self.floats_checked = true;
            self.asm.alu_constant(Dword, Alu::Cmp, abi::host_floats(), 0);
            self.fallback_if(Some(Cond::Equal));
        }
    }

    fn load_float(&mut self, wide: bool, to: Reg, from: Rm) {
        self.asm.vex(Dword, scalar(wide, 0x10), to, RAX, from);
    }

    fn require_boxed(&mut self, wide: bool, sources: &[u8]) {
        for (index, source) in sources.iter().enumerate() {
            if !wide && !sources[..index].contains(source) {
                self.asm.alu_constant(Dword, Alu::Cmp, abi::upper_half(Word::f(*source)), -1);
                self.fallback_if(Some(Cond::NotEqual));
            }
        }
    }

    /// Checks that all of `sources` are NaN-boxed if they are singles, and loads the first into
    /// `xmm0`.
    fn first_operand(&mut self, wide: bool, sources: &[u8]) {
        self.require_boxed(wide, sources);
        self.load_float(wide, XMM0, register(sources[0]));
    }

    /// Compares `xmm0`. With `signaling`, a quiet NaN is invalid too.
    fn compare_floats(&mut self, wide: bool, signaling: bool, with: Rm) {
        let prefix = if wide { Prefix::P66 } else { Prefix::None };
        self.asm.vex(Dword, (prefix, 1, 0x2e + u8::from(signaling)), XMM0, RAX, with);
    }

    fn set_unless_nan(&mut self, wide: bool, rd: u8) {
        self.compare_floats(wide, false, XMM0.into());
        self.fallback_if(Some(Cond::Parity));
        self.set_float(wide, rd);
    }

    fn set_float(&mut self, wide: bool, rd: u8) {
        self.asm.vex(Dword, scalar(wide, 0x11), XMM0, RAX, register(rd));
        self.box_float(wide, rd);
    }

    fn set_float_bits(&mut self, wide: bool, rd: u8, bits: Reg) {
        self.asm.store(if wide { 8 } else { 4 }, register(rd), bits);
        self.box_float(wide, rd);
    }

    fn box_float(&mut self, wide: bool, rd: u8) {
        if !wide {
            self.asm.store_constant(Dword, abi::upper_half(Word::f(rd)), -1);
        }
    }

    fn inject_sign(&mut self, instruction: &Instruction, injected: Sign) {
        let &Instruction { rd, rs1, rs2, wide, .. } = instruction;
        let size = Size::of(wide);
        let sign = if wide { 63 } else { 31 };
        self.require_boxed(wide, &[rs1, rs2]);
        self.asm.mov(size, RAX, register(rs1));
        if injected != Sign::Same || rs1 != rs2 {
            // Compute in the top bit of `rcx` whether the sign flips.
            self.asm.mov(size, RCX, register(rs2));
            match injected {
                Sign::Same => self.asm.alu(size, Alu::Xor, RCX, RAX),
                Sign::Opposite => {
                    self.asm.alu(size, Alu::Xor, RCX, RAX);
                    self.asm.alu_constant(size, Alu::Xor, RCX, -1);
                }
                Sign::Xor => {}
            }
            self.asm.shift_constant(size, Shift::Right, RCX, sign);
            self.asm.shift_constant(size, Shift::Left, RCX, sign);
            self.asm.alu(size, Alu::Xor, RAX, RCX);
        }
        self.set_float_bits(wide, rd, RAX);
    }

    fn convert_from_integer(&mut self, instruction: &Instruction) {
        let &Instruction { rd, rs1, rs2: kind, wide, .. } = instruction;
        self.asm.load(if kind < 2 { 4 } else { 8 }, kind == 0, RAX, self.location(rs1));
        if kind == 3 {
            self.asm.test(Qword, RAX, RAX);
            self.fallback_if(Some(Cond::Sign));
        }
        // Clearing the destination keeps the conversion from waiting for its old value.
        self.asm.vex(Dword, (Prefix::None, 1, 0x57), XMM0, XMM0, XMM0);
        self.asm.vex(Qword, scalar(wide, 0x2a), XMM0, XMM0, RAX);
        self.set_float(wide, rd);
    }

    fn convert_to_integer(&mut self, instruction: &Instruction, nearest: bool) {
        let &Instruction { rd, rs1, rs2: kind, wide, .. } = instruction;
        let size = Size::of(kind >= 2);
        self.first_operand(wide, &[rs1]);
        if kind % 2 == 1 {
            // The host converts only to signed types, so fall back unless the value is below their
            // limit. Compared as unsigned bits, negative numbers and NaNs are above it.
            let exponent = if kind == 1 { 31 } else { 63 };
            let (top, limit) = match wide {
                true => (abi::upper_half(Word::f(rs1)), (1023 + exponent) << 20),
                false => (register(rs1), (127 + exponent) << 23),
            };
            self.asm.alu_constant(Dword, Alu::Cmp, top, limit);
            self.fallback_if(Some(Cond::AboveEqual));
        }
        self.asm.vex(size, scalar(wide, 0x2c + u8::from(nearest)), RAX, RAX, XMM0);
        // An invalid conversion gives the most negative number, the only one that overflows here.
        self.asm.alu_constant(size, Alu::Cmp, RAX, 1);
        self.fallback_if(Some(Cond::Overflow));
        if size == Dword {
            self.asm.load(4, true, RAX, RAX);
        }
        self.write(rd, RAX);
    }
}
