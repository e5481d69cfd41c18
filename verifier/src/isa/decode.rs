//! From an instruction's bits to its operation and operands. All engines share this decoder.

use super::compressed;

/// An operation. Atomics and floats have one variant for their 32-bit and 64-bit forms, and their
/// width is in [`Instruction::wide`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[rustfmt::skip]
pub enum Op {
    Lui, Auipc, Jal, Jalr,
    Beq, Bne, Blt, Bge, Bltu, Bgeu,
    Lb, Lh, Lw, Ld, Lbu, Lhu, Lwu, Sb, Sh, Sw, Sd,
    Addi, Slti, Sltiu, Xori, Ori, Andi, Slli, Srli, Srai, Addiw, Slliw, Srliw, Sraiw,
    Add, Sub, Sll, Slt, Sltu, Xor, Srl, Sra, Or, And, Addw, Subw, Sllw, Srlw, Sraw,
    Mul, Mulh, Mulhsu, Mulhu, Div, Divu, Rem, Remu, Mulw, Divw, Divuw, Remw, Remuw,
    /// `fence` and `fence.i`: with one hart and no visible cache, they do nothing.
    Fence,
    Lr, Sc, Amoswap, Amoadd, Amoxor, Amoand, Amoor, Amomin, Amomax, Amominu, Amomaxu,
    Fload, Fstore,
    Fmadd, Fmsub, Fnmsub, Fnmadd, Fadd, Fsub, Fmul, Fdiv, Fsqrt,
    Fsgnj, Fsgnjn, Fsgnjx, Fmin, Fmax, Feq, Flt, Fle, Fclass,
    /// From the other float format to the one that `wide` names.
    FcvtFloat,
    /// The integer type is in `rs2`: 0 to 3 for `w`, `wu`, `l` and `lu`.
    FcvtToInt, FcvtFromInt,
    FmvToInt, FmvFromInt,
    Csrrw, Csrrs, Csrrc, Csrrwi, Csrrsi, Csrrci,
    Ecall, Ebreak, Mret, Sret, Wfi, SfenceVma,
    Illegal,
}

impl Op {
    #[inline(always)]
    fn is_within(self, first: Self, last: Self) -> bool {
        (first as u8..=last as u8).contains(&(self as u8))
    }

    /// Whether it does nothing but compute an integer register from others and from constants.
    #[inline]
    pub fn is_arithmetic(self) -> bool {
        self.is_within(Self::Lui, Self::Auipc) || self.is_within(Self::Addi, Self::Remuw)
    }

    #[inline]
    pub fn is_atomic(self) -> bool {
        self.is_within(Self::Lr, Self::Amomaxu)
    }

    #[inline]
    pub fn is_float(self) -> bool {
        self.is_within(Self::Fload, Self::FmvFromInt)
    }

    #[inline]
    pub fn is_csr(self) -> bool {
        self.is_within(Self::Csrrw, Self::Csrrci)
    }
}

/// A decoded instruction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Instruction {
    pub op: Op,
    pub rd: u8,
    pub rs1: u8,
    pub rs2: u8,
    /// The immediate or the CSR's number; for float arithmetic, the rounding mode and `rs3`.
    pub imm: i32,
    /// 2 or 4 bytes.
    pub length: u8,
    pub wide: bool,
}

impl Instruction {
    /// The sign-extended immediate.
    #[inline(always)]
    pub fn offset(&self) -> u64 {
        i64::from(self.imm) as u64
    }

    #[inline]
    pub fn rounding(&self) -> u64 {
        self.offset() & 7
    }

    #[inline]
    pub fn rs3(&self) -> u8 {
        (self.imm >> 3) as u8
    }

    /// The size in bytes of an atomic's or a float's memory operand.
    #[inline(always)]
    pub fn width(&self) -> u64 {
        if self.wide { 8 } else { 4 }
    }
}

/// `count` bits of `bits`, from bit `low` up.
#[inline(always)]
pub(super) fn bit_field(bits: u32, low: u32, count: u32) -> u32 {
    bits >> low & ((1 << count) - 1)
}

/// Decodes the instruction in the low 16 or 32 bits.
#[inline]
pub fn decode(bits: u32) -> Instruction {
    use Op::*;
    if bits & 3 != 3 {
        return compressed::decode(bits & 0xffff);
    }
    let field = |low, count| bit_field(bits, low, count);
    let funct3 = field(12, 3);
    let funct7 = bits >> 25;
    let rd = field(7, 5) as u8;
    let rs1 = field(15, 5) as u8;
    let rs2 = field(20, 5) as u8;
    let pick = |ops: [Op; 8]| ops[funct3 as usize];
    let sign = bits as i32 >> 31;
    let i_type = bits as i32 >> 20;
    let s_type = i_type & !31 | i32::from(rd);
    let float = (field(27, 5) << 3 | funct3) as i32;
    let mut wide = funct3 == 3;
    let (op, imm) = match bits & 0x7f {
        0x37 => (Lui, bits as i32 & !0xfff),
        0x17 => (Auipc, bits as i32 & !0xfff),
        0x6f => (
            Jal,
            sign << 20 | (field(12, 8) << 12 | field(20, 1) << 11 | field(21, 10) << 1) as i32,
        ),
        0x67 if funct3 == 0 => (Jalr, i_type),
        0x63 => (
            pick([Beq, Bne, Illegal, Illegal, Blt, Bge, Bltu, Bgeu]),
            sign << 12 | (field(7, 1) << 11 | field(25, 6) << 5 | field(8, 4) << 1) as i32,
        ),
        0x03 => (pick([Lb, Lh, Lw, Ld, Lbu, Lhu, Lwu, Illegal]), i_type),
        0x23 => (pick([Sb, Sh, Sw, Sd, Illegal, Illegal, Illegal, Illegal]), s_type),
        0x13 => match (funct3, bits >> 26) {
            (1, 0) => (Slli, i_type),
            (5, 0) => (Srli, i_type),
            (5, 0x10) => (Srai, i_type & 63),
            _ => (pick([Addi, Illegal, Slti, Sltiu, Xori, Illegal, Ori, Andi]), i_type),
        },
        0x1b => match (funct3, funct7) {
            (0, _) => (Addiw, i_type),
            (1, 0) => (Slliw, i_type),
            (5, 0) => (Srliw, i_type),
            (5, 0x20) => (Sraiw, i_type & 31),
            _ => (Illegal, 0),
        },
        0x33 => match (funct7, funct3) {
            (0, _) => (pick([Add, Sll, Slt, Sltu, Xor, Srl, Or, And]), 0),
            (1, _) => (pick([Mul, Mulh, Mulhsu, Mulhu, Div, Divu, Rem, Remu]), 0),
            (0x20, 0) => (Sub, 0),
            (0x20, 5) => (Sra, 0),
            _ => (Illegal, 0),
        },
        0x3b => match (funct7, funct3) {
            (0, _) => (pick([Addw, Sllw, Illegal, Illegal, Illegal, Srlw, Illegal, Illegal]), 0),
            (1, _) => (pick([Mulw, Illegal, Illegal, Illegal, Divw, Divuw, Remw, Remuw]), 0),
            (0x20, 0) => (Subw, 0),
            (0x20, 5) => (Sraw, 0),
            _ => (Illegal, 0),
        },
        0x0f if funct3 < 2 => (Fence, 0),
        0x2f if funct3 & 6 == 2 => (atomic(bits >> 27, rs2), 0),
        0x07 if funct3 & 6 == 2 => (Fload, i_type),
        0x27 if funct3 & 6 == 2 => (Fstore, s_type),
        0x43 | 0x47 | 0x4b | 0x4f if funct7 & 2 == 0 => {
            wide = funct7 & 1 != 0;
            ([Fmadd, Fmsub, Fnmsub, Fnmadd][field(2, 2) as usize], float)
        }
        0x53 if funct7 & 2 == 0 => {
            wide = funct7 & 1 != 0;
            (float_operation(funct7 >> 2, funct3, rs2, wide), float)
        }
        0x73 => match bits {
            0x0000_0073 => (Ecall, 0),
            0x0010_0073 => (Ebreak, 0),
            0x1020_0073 => (Sret, 0),
            0x3020_0073 => (Mret, 0),
            0x1050_0073 => (Wfi, 0),
            _ if bits & 0xfe00_7fff == 0x1200_0073 => (SfenceVma, 0),
            _ => (
                pick([Illegal, Csrrw, Csrrs, Csrrc, Illegal, Csrrwi, Csrrsi, Csrrci]),
                i_type & 0xfff,
            ),
        },
        _ => (Illegal, 0),
    };
    Instruction { op, rd, rs1, rs2, imm, length: 4, wide }
}

#[inline]
fn atomic(funct5: u32, rs2: u8) -> Op {
    match funct5 {
        0x00 => Op::Amoadd,
        0x01 => Op::Amoswap,
        0x02 if rs2 == 0 => Op::Lr,
        0x03 => Op::Sc,
        0x04 => Op::Amoxor,
        0x08 => Op::Amoor,
        0x0c => Op::Amoand,
        0x10 => Op::Amomin,
        0x14 => Op::Amomax,
        0x18 => Op::Amominu,
        0x1c => Op::Amomaxu,
        _ => Op::Illegal,
    }
}

#[inline]
fn float_operation(funct5: u32, funct3: u32, rs2: u8, wide: bool) -> Op {
    match (funct5, funct3, rs2) {
        (0x00, ..) => Op::Fadd,
        (0x01, ..) => Op::Fsub,
        (0x02, ..) => Op::Fmul,
        (0x03, ..) => Op::Fdiv,
        (0x04, 0, _) => Op::Fsgnj,
        (0x04, 1, _) => Op::Fsgnjn,
        (0x04, 2, _) => Op::Fsgnjx,
        (0x05, 0, _) => Op::Fmin,
        (0x05, 1, _) => Op::Fmax,
        (0x08, ..) if rs2 == u8::from(!wide) => Op::FcvtFloat,
        (0x0b, _, 0) => Op::Fsqrt,
        (0x14, 0, _) => Op::Fle,
        (0x14, 1, _) => Op::Flt,
        (0x14, 2, _) => Op::Feq,
        (0x18, _, 0..4) => Op::FcvtToInt,
        (0x1a, _, 0..4) => Op::FcvtFromInt,
        (0x1c, 0, 0) => Op::FmvToInt,
        (0x1c, 1, 0) => Op::Fclass,
        (0x1e, 0, 0) => Op::FmvFromInt,
        _ => Op::Illegal,
    }
}
