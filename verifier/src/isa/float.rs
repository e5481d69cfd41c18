//! The F and D extensions, on top of `softfloat`.

use super::{
    Access,
    decode::{Instruction, Op},
    execute::sign_extend,
    mmu,
    processor::{Word, status},
    trap::Trap,
};
use crate::softfloat::{self as soft, Double, Format, Integer, Rounding, Single};

/// NaN-boxing: these bits are set in a register that holds a single.
pub const BOX: u64 = 0xffff_ffff << 32;
/// The rounding mode that defers to `frm`.
pub const DYNAMIC: u64 = 7;

#[inline(always)]
pub(super) fn require_enabled(a: &mut impl Access) -> Result<(), Trap> {
    if a.get(Word::MSTATUS) & status::FS == 0 { Err(Trap::ILLEGAL) } else { Ok(()) }
}

#[inline(always)]
pub(super) fn mark_dirty(a: &mut impl Access) {
    a.update(Word::MSTATUS, |mstatus| mstatus | status::FS);
}

/// Runs an instruction of the F or D extension.
///
/// # Errors
///
/// The trap that the instruction raises. It has then changed nothing.
pub fn execute(a: &mut impl Access, instruction: &Instruction) -> Result<(), Trap> {
    require_enabled(a)?;
    if instruction.wide {
        execute_as::<Double, Single>(a, instruction)
    } else {
        execute_as::<Single, Double>(a, instruction)
    }
}

fn is_single<F: Format>() -> bool {
    F::SIGN == Single::SIGN
}

/// A single that is not properly boxed reads as the canonical NaN.
#[inline(always)]
fn operand<F: Format>(a: &mut impl Access, register: u8) -> u64 {
    let bits = a.get(Word::f(register));
    match is_single::<F>() {
        false => bits,
        true if bits & BOX == BOX => bits & !BOX,
        true => F::CANONICAL_NAN,
    }
}

#[inline(always)]
fn rounding(a: &mut impl Access, instruction: &Instruction) -> Result<Rounding, Trap> {
    let bits = match instruction.rounding() {
        DYNAMIC => a.get(Word::FCSR) >> 5 & 7,
        fixed => fixed,
    };
    Rounding::from_bits(bits).ok_or(Trap::ILLEGAL)
}

#[inline(always)]
fn execute_as<F: Format, Other: Format>(
    a: &mut impl Access,
    instruction: &Instruction,
) -> Result<(), Trap> {
    use Op::*;
    let &Instruction { op, rd, rs1, rs2, .. } = instruction;
    let integer = || Integer::from_bits(rs2.into()).ok_or(Trap::ILLEGAL);
    let (result, flags) = match op {
        Fload | Fstore => {
            let address = a.x(rs1).wrapping_add(instruction.offset());
            if op == Fstore {
                let value = a.get(Word::f(rs2));
                return mmu::store(a, address, instruction.width(), value);
            }
            (mmu::load(a, address, instruction.width())?, 0)
        }
        Fmadd | Fmsub | Fnmsub | Fnmadd => {
            let mode = rounding(a, instruction)?;
            let [x, y, z] = [rs1, rs2, instruction.rs3()].map(|source| operand::<F>(a, source));
            let x = if matches!(op, Fnmsub | Fnmadd) { x ^ F::SIGN } else { x };
            let z = if matches!(op, Fmsub | Fnmadd) { z ^ F::SIGN } else { z };
            soft::fma::<F>(x, y, z, mode)
        }
        Fsqrt => soft::sqrt::<F>(operand::<F>(a, rs1), rounding(a, instruction)?),
        Fclass => (soft::classify::<F>(operand::<F>(a, rs1)), 0),
        FcvtFloat => soft::convert::<Other, F>(operand::<Other>(a, rs1), rounding(a, instruction)?),
        FcvtToInt => {
            soft::to_integer::<F>(operand::<F>(a, rs1), integer()?, rounding(a, instruction)?)
        }
        FcvtFromInt => soft::from_integer::<F>(a.x(rs1), integer()?, rounding(a, instruction)?),
        FmvToInt => (sign_extend(a.get(Word::f(rs1)), instruction.width()), 0),
        FmvFromInt => (a.x(rs1), 0),
        _ => {
            let x = operand::<F>(a, rs1);
            let y = operand::<F>(a, rs2);
            match op {
                Fadd => soft::add::<F>(x, y, rounding(a, instruction)?),
                Fsub => soft::sub::<F>(x, y, rounding(a, instruction)?),
                Fmul => soft::mul::<F>(x, y, rounding(a, instruction)?),
                Fdiv => soft::div::<F>(x, y, rounding(a, instruction)?),
                Fsgnj => (x & !F::SIGN | y & F::SIGN, 0),
                Fsgnjn => (x & !F::SIGN | !y & F::SIGN, 0),
                Fsgnjx => (x ^ y & F::SIGN, 0),
                Fmin => soft::min::<F>(x, y),
                Fmax => soft::max::<F>(x, y),
                Feq => soft::eq::<F>(x, y),
                Flt => soft::lt::<F>(x, y),
                Fle => soft::le::<F>(x, y),
                _ => unreachable!("{op:?} is not a float operation"),
            }
        }
    };
    if writes_integer(op) {
        a.set_x(rd, result);
    } else {
        a.set(Word::f(rd), if is_single::<F>() { result | BOX } else { result });
        mark_dirty(a);
    }
    if flags != 0 {
        a.update(Word::FCSR, |fcsr| fcsr | u64::from(flags));
        mark_dirty(a);
    }
    Ok(())
}

/// Whether a float operation's `rd` is an integer register.
#[inline(always)]
pub fn writes_integer(op: Op) -> bool {
    matches!(op, Op::Feq | Op::Flt | Op::Fle | Op::Fclass | Op::FcvtToInt | Op::FmvToInt)
}
