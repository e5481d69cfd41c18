//! Control and status registers. Reads mask out reserved bits, which a hostile state may have set.

use super::{
    Access,
    decode::{Instruction, Op},
    float,
    mmu::SV39,
    processor::{Privilege, Word, status},
    trap::{self, ALL_INTERRUPTS, SUPERVISOR_INTERRUPTS, Trap},
};

pub(super) const CYCLE_BIT: u64 = 1;
pub(super) const INSTRET_BIT: u64 = 4;
const COUNTERS: u64 = 7;
const SSIP: u64 = 2;
/// RV64 with A, C, D, F, I, M, S and U.
const MISA: u64 = 2 << 62 | 0x14_112d;
const DELEGABLE_EXCEPTIONS: u64 = 0xb3fe;
pub const UXL: u64 = 2 << 32;
const SXL: u64 = 2 << 34;
pub const SSTATUS_FIELDS: u64 =
    status::SIE | status::SPIE | status::SPP | status::FS | status::SUM | status::MXR;
const MSTATUS_FIELDS: u64 = SSTATUS_FIELDS
    | (status::MIE | status::MPIE | status::MPP | status::MPRV)
    | (status::TVM | status::TW | status::TSR);

const FFLAGS: u32 = 0x001;
const FRM: u32 = 0x002;
const FCSR: u32 = 0x003;
pub const SSTATUS: u32 = 0x100;
const SIE: u32 = 0x104;
const SIP: u32 = 0x144;
const SATP: u32 = 0x180;
const MSTATUS: u32 = 0x300;
const MIP: u32 = 0x344;
const MCYCLE: u32 = 0xb00;
const MINSTRET: u32 = 0xb02;

/// For a register that is a bit field of one word: that word, the mask and the shift.
#[inline]
fn field(number: u32) -> Option<(Word, u64, u32)> {
    let (word, mask) = match number {
        FFLAGS => (Word::FCSR, 0x1f),
        FRM => return Some((Word::FCSR, 7, 5)),
        FCSR => (Word::FCSR, 0xff),
        0x105 => (Word::STVEC, !2),
        0x106 => (Word::SCOUNTEREN, COUNTERS),
        0x10a => return Some((Word::ENVCFG, 1, 1)),
        0x140 => (Word::SSCRATCH, !0),
        0x141 => (Word::SEPC, !1),
        0x142 => (Word::SCAUSE, !0),
        0x143 => (Word::STVAL, !0),
        SATP => (Word::SATP, !0),
        0x302 => (Word::MEDELEG, DELEGABLE_EXCEPTIONS),
        0x303 => (Word::MIDELEG, SUPERVISOR_INTERRUPTS),
        0x304 => (Word::MIE, ALL_INTERRUPTS),
        0x305 => (Word::MTVEC, !2),
        0x306 => (Word::MCOUNTEREN, COUNTERS),
        0x30a => (Word::ENVCFG, 1),
        0x320 => (Word::MCOUNTINHIBIT, CYCLE_BIT | INSTRET_BIT),
        0x340 => (Word::MSCRATCH, !0),
        0x341 => (Word::MEPC, !1),
        0x342 => (Word::MCAUSE, !0),
        0x343 => (Word::MTVAL, !0),
        MCYCLE | 0xc00 => (Word::MCYCLE, !0),
        0xc01 => (Word::MTIME, !0),
        MINSTRET | 0xc02 => (Word::MINSTRET, !0),
        _ => return None,
    };
    Some((word, mask, 0))
}

/// Runs one of the six CSR instructions.
pub(super) fn execute(a: &mut impl Access, instruction: &Instruction) -> Result<(), Trap> {
    let &Instruction { op, rd, rs1, imm, .. } = instruction;
    let number = imm as u32;
    let writes = rs1 != 0 || matches!(op, Op::Csrrw | Op::Csrrwi);
    check(a, number, writes)?;
    let old = read(a, number).ok_or(Trap::ILLEGAL)?;
    if writes {
        let new = match op {
            Op::Csrrw => a.x(rs1),
            Op::Csrrs => old | a.x(rs1),
            Op::Csrrc => old & !a.x(rs1),
            Op::Csrrwi => rs1.into(),
            Op::Csrrsi => old | u64::from(rs1),
            _ => old & !u64::from(rs1),
        };
        write(a, number, new);
    }
    a.set_x(rd, old);
    Ok(())
}

fn check(a: &mut impl Access, number: u32, writes: bool) -> Result<(), Trap> {
    let privilege = Privilege::of(a);
    if (privilege as u32) < (number >> 8 & 3) || writes && number >> 10 == 3 {
        return Err(Trap::ILLEGAL);
    }
    match number {
        FFLAGS..=FCSR => float::require_enabled(a),
        SATP => trap::require_supervisor(a, status::TVM),
        0xc00..=0xc02 => {
            let mut lacks = |word| a.get(word) >> (number & 3) & 1 == 0;
            let refused = privilege < Privilege::Machine && lacks(Word::MCOUNTEREN)
                || privilege == Privilege::User && lacks(Word::SCOUNTEREN);
            if refused { Err(Trap::ILLEGAL) } else { Ok(()) }
        }
        _ => Ok(()),
    }
}

fn delegated(a: &mut impl Access) -> u64 {
    a.get(Word::MIDELEG) & SUPERVISOR_INTERRUPTS
}

fn read_status(a: &mut impl Access, fields: u64) -> u64 {
    let value = a.get(Word::MSTATUS) & fields;
    value | u64::from(value & status::FS == status::FS) << 63
}

/// `None` if there is no such register.
pub fn read(a: &mut impl Access, number: u32) -> Option<u64> {
    Some(match number {
        SSTATUS => read_status(a, SSTATUS_FIELDS) | UXL,
        MSTATUS => read_status(a, MSTATUS_FIELDS) | UXL | SXL,
        SIE => a.get(Word::MIE) & delegated(a),
        SIP => a.get(Word::MIP) & delegated(a),
        MIP => trap::mip(a),
        0x301 => MISA,
        // Performance events and counters, triggers, and the hart's identity.
        0x323..=0x33f | 0xb03..=0xb1f | 0x7a0..=0x7a4 | 0xf11..=0xf15 => 0,
        _ => {
            let (word, mask, shift) = field(number)?;
            a.get(word) >> shift & mask
        }
    })
}

fn merge(a: &mut impl Access, word: Word, mask: u64, value: u64) {
    a.update(word, |old| old & !mask | value & mask);
}

/// Writes the bits that a register has, with no check of the privilege.
pub fn write(a: &mut impl Access, number: u32, value: u64) {
    match number {
        SSTATUS => merge(a, Word::MSTATUS, SSTATUS_FIELDS, value),
        MSTATUS => {
            let reserved_level = value & status::MPP == 2 << status::MPP_SHIFT;
            let value = if reserved_level { value & !status::MPP } else { value };
            merge(a, Word::MSTATUS, MSTATUS_FIELDS, value);
        }
        SIE => {
            let mask = delegated(a);
            merge(a, Word::MIE, mask, value);
        }
        SIP => {
            let mask = delegated(a) & SSIP;
            merge(a, Word::MIP, mask, value);
        }
        MIP => merge(a, Word::MIP, SUPERVISOR_INTERRUPTS, value),
        SATP if !matches!(value >> 60, 0 | SV39) => {}
        MCYCLE | MINSTRET => {
            // The next instruction must see `value`, and this step is still to be counted.
            let counts = !a.get(Word::MCOUNTINHIBIT) >> (number & 3) & 1;
            let word = if number == MCYCLE { Word::MCYCLE } else { Word::MINSTRET };
            a.set(word, value.wrapping_sub(counts));
        }
        _ => {
            if let Some((word, mask, shift)) = field(number) {
                merge(a, word, mask << shift, value << shift);
            }
            if (FFLAGS..=FCSR).contains(&number) {
                float::mark_dirty(a);
            }
        }
    }
}
