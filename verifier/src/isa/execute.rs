//! What each instruction does.

use super::{
    Access, csr,
    decode::{Instruction, Op},
    float,
    mmu::{self, Intent},
    processor::{Privilege, Word, status},
    trap::{self, Exception, Trap},
};

/// The low `length` bytes of `value`, sign-extended.
#[inline(always)]
pub fn sign_extend(value: u64, length: u64) -> u64 {
    let unused = 64 - 8 * length;
    ((value << unused) as i64 >> unused) as u64
}

/// The result of an integer operation on two registers, or on a register and an immediate.
#[inline(always)]
pub fn compute(op: Op, x: u64, y: u64) -> u64 {
    use Op::*;
    let word = |value: u32| value as i32 as u64;
    let signed_x = x as i64;
    let signed_y = y as i64;
    let low_x = x as u32;
    let low_y = y as u32;
    match op {
        Add | Addi => x.wrapping_add(y),
        Sub => x.wrapping_sub(y),
        Slt | Slti => (signed_x < signed_y).into(),
        Sltu | Sltiu => (x < y).into(),
        Xor | Xori => x ^ y,
        Or | Ori => x | y,
        And | Andi => x & y,
        Sll | Slli => x.wrapping_shl(low_y),
        Srl | Srli => x.wrapping_shr(low_y),
        Sra | Srai => signed_x.wrapping_shr(low_y) as u64,
        Addw | Addiw => word(low_x.wrapping_add(low_y)),
        Subw => word(low_x.wrapping_sub(low_y)),
        Sllw | Slliw => word(low_x.wrapping_shl(low_y)),
        Srlw | Srliw => word(low_x.wrapping_shr(low_y)),
        Sraw | Sraiw => (x as i32).wrapping_shr(low_y) as u64,
        Mul => x.wrapping_mul(y),
        Mulh => ((i128::from(signed_x) * i128::from(signed_y)) >> 64) as u64,
        Mulhsu => ((i128::from(signed_x) * i128::from(y)) >> 64) as u64,
        Mulhu => ((u128::from(x) * u128::from(y)) >> 64) as u64,
        Mulw => word(low_x.wrapping_mul(low_y)),
        Div if y == 0 => u64::MAX,
        Div => signed_x.wrapping_div(signed_y) as u64,
        Divu => x.checked_div(y).unwrap_or(u64::MAX),
        Rem if y == 0 => x,
        Rem => signed_x.wrapping_rem(signed_y) as u64,
        Remu => x.checked_rem(y).unwrap_or(x),
        Divw if low_y == 0 => u64::MAX,
        Divw => (x as i32).wrapping_div(y as i32) as u64,
        Divuw => word(low_x.checked_div(low_y).unwrap_or(u32::MAX)),
        Remw if low_y == 0 => word(low_x),
        Remw => (x as i32).wrapping_rem(y as i32) as u64,
        Remuw => word(low_x.checked_rem(low_y).unwrap_or(low_x)),
        _ => unreachable!("{op:?} is not integer arithmetic"),
    }
}

/// Whether the branch `op` jumps, given its two operands.
#[inline(always)]
pub fn is_taken(op: Op, x: u64, y: u64) -> bool {
    match op {
        Op::Beq => x == y,
        Op::Bne => x != y,
        Op::Blt => (x as i64) < y as i64,
        Op::Bge => x as i64 >= y as i64,
        Op::Bltu => x < y,
        _ => x >= y,
    }
}

/// What an atomic operation leaves in memory. Both operands are sign-extended.
#[inline(always)]
fn combine(op: Op, old: u64, operand: u64) -> u64 {
    match op {
        Op::Amoadd => old.wrapping_add(operand),
        Op::Amoxor => old ^ operand,
        Op::Amoand => old & operand,
        Op::Amoor => old | operand,
        Op::Amomin => (old as i64).min(operand as i64) as u64,
        Op::Amomax => (old as i64).max(operand as i64) as u64,
        Op::Amominu => old.min(operand),
        Op::Amomaxu => old.max(operand),
        _ => operand,
    }
}

/// The size in bytes of an integer load or store.
#[inline(always)]
pub fn access_length(op: Op) -> u64 {
    match op {
        Op::Lb | Op::Lbu | Op::Sb => 1,
        Op::Lh | Op::Lhu | Op::Sh => 2,
        Op::Lw | Op::Lwu | Op::Sw => 4,
        _ => 8,
    }
}

/// Runs the instruction at `pc`, and returns the address of the next.
///
/// # Errors
///
/// The trap that the instruction raises. It has then changed nothing.
pub fn execute(a: &mut impl Access, instruction: &Instruction, pc: u64) -> Result<u64, Trap> {
    use Op::*;
    let &Instruction { op, rd, rs1, rs2, .. } = instruction;
    let imm = instruction.offset();
    let next = pc.wrapping_add(instruction.length.into());
    match op {
        Lui => a.set_x(rd, imm),
        Auipc => a.set_x(rd, pc.wrapping_add(imm)),
        Jal | Jalr => {
            let base = if op == Jal { pc } else { a.x(rs1) };
            a.set_x(rd, next);
            return Ok(base.wrapping_add(imm) & !1);
        }
        Beq | Bne | Blt | Bge | Bltu | Bgeu => {
            if is_taken(op, a.x(rs1), a.x(rs2)) {
                return Ok(pc.wrapping_add(imm));
            }
        }
        Lb | Lh | Lw | Ld | Lbu | Lhu | Lwu => {
            let address = a.x(rs1).wrapping_add(imm);
            let length = access_length(op);
            let value = mmu::load(a, address, length)?;
            a.set_x(
                rd,
                if matches!(op, Lb | Lh | Lw) { sign_extend(value, length) } else { value },
            );
        }
        Sb | Sh | Sw | Sd => {
            let address = a.x(rs1).wrapping_add(imm);
            let value = a.x(rs2);
            mmu::store(a, address, access_length(op), value)?;
        }
        Addi | Slti | Sltiu | Xori | Ori | Andi | Slli | Srli | Srai | Addiw | Slliw | Srliw
        | Sraiw => {
            let value = compute(op, a.x(rs1), imm);
            a.set_x(rd, value);
        }
        Add | Sub | Sll | Slt | Sltu | Xor | Srl | Sra | Or | And | Addw | Subw | Sllw | Srlw
        | Sraw | Mul | Mulh | Mulhsu | Mulhu | Div | Divu | Rem | Remu | Mulw | Divw | Divuw
        | Remw | Remuw => {
            let value = compute(op, a.x(rs1), a.x(rs2));
            a.set_x(rd, value);
        }
        Fence => {}
        Lr | Sc | Amoswap | Amoadd | Amoxor | Amoand | Amoor | Amomin | Amomax | Amominu
        | Amomaxu => {
            let address = a.x(rs1);
            let length = instruction.width();
            let intent = if op == Lr { Intent::Load } else { Intent::Store };
            let physical = mmu::locate_atomic(a, address, length, intent)?;
            let operand = a.x(rs2);
            let (result, stored) = atomic(a, op, physical, length, operand);
            if let Some(value) = stored {
                mmu::write(a, physical, length, value);
            }
            a.set_x(rd, result);
        }
        Fload | Fstore | Fmadd | Fmsub | Fnmsub | Fnmadd | Fadd | Fsub | Fmul | Fdiv | Fsqrt
        | Fsgnj | Fsgnjn | Fsgnjx | Fmin | Fmax | Feq | Flt | Fle | Fclass | FcvtFloat
        | FcvtToInt | FcvtFromInt | FmvToInt | FmvFromInt => float::execute(a, instruction)?,
        Csrrw | Csrrs | Csrrc | Csrrwi | Csrrsi | Csrrci => csr::execute(a, instruction)?,
        Ecall => {
            let call = match Privilege::of(a) {
                Privilege::User => Exception::UserCall,
                Privilege::Supervisor => Exception::SupervisorCall,
                Privilege::Machine => Exception::MachineCall,
            };
            return Err(Trap::new(call, 0));
        }
        Ebreak => return Err(Trap::new(Exception::Breakpoint, pc)),
        Mret => return trap::mret(a),
        Sret => return trap::sret(a),
        Wfi => trap::wfi(a)?,
        SfenceVma => trap::require_supervisor(a, status::TVM)?,
        Illegal => return Err(Trap::ILLEGAL),
    }
    Ok(next)
}

/// An atomic operation at a physical address, all but its write. Returns the value for `rd`, and
/// the one to write.
#[inline]
pub fn atomic(
    a: &mut impl Access,
    op: Op,
    physical: u64,
    length: u64,
    operand: u64,
) -> (u64, Option<u64>) {
    if op == Op::Sc {
        let reserved = a.get(Word::RESERVATION) == physical + 1;
        a.set(Word::RESERVATION, 0);
        return ((!reserved).into(), reserved.then_some(operand));
    }
    let old = sign_extend(a.read(physical, length), length);
    if op == Op::Lr {
        a.set(Word::RESERVATION, physical + 1);
        return (old, None);
    }
    (old, Some(combine(op, old, sign_extend(operand, length))))
}
