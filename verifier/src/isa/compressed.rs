//! The C extension: each 16-bit instruction decodes as the one that it abbreviates.

use super::decode::{Instruction, Op, bit_field};

const RA: u8 = 1;
const SP: u8 = 2;

#[inline]
pub(super) fn decode(bits: u32) -> Instruction {
    use Op::*;
    let field = |low, count| bit_field(bits, low, count) as i32;
    // The full register fields, and the 3-bit ones that name x8 to x15.
    let high = field(7, 5) as u8;
    let low = field(2, 5) as u8;
    let high3 = 8 + (high & 7);
    let low3 = 8 + (low & 7);
    let sign = -field(12, 1);
    let small = sign << 5 | field(2, 5);
    let word = field(5, 1) << 6 | field(10, 3) << 3 | field(6, 1) << 2;
    let double = field(5, 2) << 6 | field(10, 3) << 3;
    let stack_load = field(2, 3) << 6 | field(12, 1) << 5 | field(5, 2) << 3;
    let stack_store = field(7, 3) << 6 | field(10, 3) << 3;
    let illegal = (Illegal, 0, 0, 0, 0);
    let (op, rd, rs1, rs2, imm) = match (bits & 3, bits >> 13) {
        (0, 0) if field(5, 8) != 0 => {
            let imm = field(7, 4) << 6 | field(11, 2) << 4 | field(5, 1) << 3 | field(6, 1) << 2;
            (Addi, low3, SP, 0, imm)
        }
        (0, 1) => (Fload, low3, high3, 0, double),
        (0, 2) => (Lw, low3, high3, 0, word),
        (0, 3) => (Ld, low3, high3, 0, double),
        (0, 5) => (Fstore, 0, high3, low3, double),
        (0, 6) => (Sw, 0, high3, low3, word),
        (0, 7) => (Sd, 0, high3, low3, double),
        (1, 0) => (Addi, high, high, 0, small),
        (1, 1) if high != 0 => (Addiw, high, high, 0, small),
        (1, 2) => (Addi, high, 0, 0, small),
        (1, 3) if small == 0 => illegal,
        (1, 3) if high == SP => {
            let upper = sign << 9 | field(3, 2) << 7 | field(5, 1) << 6;
            (Addi, SP, SP, 0, upper | field(2, 1) << 5 | field(6, 1) << 4)
        }
        (1, 3) => (Lui, high, 0, 0, small << 12),
        (1, 4) => match field(10, 2) {
            0 => (Srli, high3, high3, 0, small & 63),
            1 => (Srai, high3, high3, 0, small & 63),
            2 => (Andi, high3, high3, 0, small),
            _ => {
                let ops = [Sub, Xor, Or, And, Subw, Addw, Illegal, Illegal];
                (ops[(field(12, 1) << 2 | field(5, 2)) as usize], high3, high3, low3, 0)
            }
        },
        (1, 5) => {
            let upper = sign << 11 | field(8, 1) << 10 | field(9, 2) << 8 | field(6, 1) << 7;
            let lower = field(7, 1) << 6 | field(2, 1) << 5 | field(11, 1) << 4 | field(3, 3) << 1;
            (Jal, 0, 0, 0, upper | lower)
        }
        (1, kind @ (6 | 7)) => {
            let upper = sign << 8 | field(5, 2) << 6 | field(2, 1) << 5;
            let op = if kind == 6 { Beq } else { Bne };
            (op, 0, high3, 0, upper | field(10, 2) << 3 | field(3, 2) << 1)
        }
        (2, 0) => (Slli, high, high, 0, small & 63),
        (2, 1) => (Fload, high, SP, 0, stack_load),
        (2, 2) if high != 0 => {
            (Lw, high, SP, 0, field(2, 2) << 6 | field(12, 1) << 5 | field(4, 3) << 2)
        }
        (2, 3) if high != 0 => (Ld, high, SP, 0, stack_load),
        (2, 4) => match (field(12, 1), high, low) {
            (0, 0, 0) => illegal,
            (0, _, 0) => (Jalr, 0, high, 0, 0),
            (0, ..) => (Add, high, 0, low, 0),
            (_, 0, 0) => (Ebreak, 0, 0, 0, 0),
            (_, _, 0) => (Jalr, RA, high, 0, 0),
            _ => (Add, high, high, low, 0),
        },
        (2, 5) => (Fstore, 0, SP, low, stack_store),
        (2, 6) => (Sw, 0, SP, low, field(7, 2) << 6 | field(9, 4) << 2),
        (2, 7) => (Sd, 0, SP, low, stack_store),
        _ => illegal,
    };
    Instruction { op, rd, rs1, rs2, imm, length: 2, wide: true }
}
