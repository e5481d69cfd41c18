//! What the JIT does for each [`Op`].
//!
//! [`Operation::of`] names every `Op` and decides its ALU operation, shift, condition and size. The
//! code generators get those decisions and never see the `Op`, so none of them needs a default case.

use super::x86::{
    Alu, Cond, Shift,
    Size::{self, *},
};
use crate::isa::decode::Op;

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Nothing,
    /// It never exits. A `Dword` result is sign-extended.
    Arithmetic(Arithmetic, Size),
    Divide(Signedness, DivisionResult, Size),
    /// The number is the length in bytes, here and in `Store`.
    Load(u64, Signedness),
    Store(u64),
    Atomic(Atomic),
    FloatLoad,
    FloatStore,
    /// It touches no guest memory.
    Float(Float),
    Csr(CsrChange, Source),
    /// It ends its block.
    Jump(Jump),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Signedness {
    Signed,
    Unsigned,
}

/// Where an instruction's last operand comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Register,
    Immediate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arithmetic {
    Constant,
    PcRelative,
    AddImmediate,
    AluImmediate(Alu),
    AluRegister(Alu),
    ShiftImmediate(Shift),
    ShiftRegister(Shift),
    SetIf(Cond, Source),
    Multiply,
    MultiplyHigh(Factors),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Factors {
    Signed,
    SignedByUnsigned,
    Unsigned,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DivisionResult {
    Quotient,
    Remainder,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Atomic {
    LoadReserved,
    StoreConditional,
    Update(Update),
}

/// How an atomic combines the old value in memory with `rs2`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Update {
    Swap,
    Alu(Alu),
    KeepOldIf(Cond),
}

/// An `opcode` is that of the host's scalar instruction.
#[derive(Clone, Copy)]
pub(super) enum Float {
    Binary {
        opcode: u8,
    },
    SquareRoot,
    Fused {
        opcode: u8,
    },
    ConvertFormat,
    Equal,
    /// The condition compares `rs2` with `rs1`: a NaN makes "above" false, but "below" true.
    Order(Cond),
    MinMax {
        opcode: u8,
    },
    InjectSign(Sign),
    Classify,
    MoveToInteger,
    MoveFromInteger,
    ConvertToInteger,
    ConvertFromInteger,
}

/// How the result's sign follows from that of `rs2`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sign {
    Same,
    Opposite,
    Xor,
}

#[derive(Clone, Copy)]
pub(super) enum CsrChange {
    Write,
    Set,
    Clear,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Jump {
    Direct,
    Indirect,
    Branch(Cond),
    /// Generated code exits, and the reference step runs the instruction.
    Step,
}

impl Operation {
    pub fn of(op: Op) -> Self {
        use {Arithmetic::*, DivisionResult::*, Signedness::*, Source::*};
        match op {
            Op::Fence => Self::Nothing,

            Op::Lui => Self::Arithmetic(Constant, Qword),
            Op::Auipc => Self::Arithmetic(PcRelative, Qword),
            Op::Addi => Self::Arithmetic(AddImmediate, Qword),
            Op::Addiw => Self::Arithmetic(AddImmediate, Dword),
            Op::Xori => Self::Arithmetic(AluImmediate(Alu::Xor), Qword),
            Op::Ori => Self::Arithmetic(AluImmediate(Alu::Or), Qword),
            Op::Andi => Self::Arithmetic(AluImmediate(Alu::And), Qword),
            Op::Add => Self::Arithmetic(AluRegister(Alu::Add), Qword),
            Op::Addw => Self::Arithmetic(AluRegister(Alu::Add), Dword),
            Op::Sub => Self::Arithmetic(AluRegister(Alu::Sub), Qword),
            Op::Subw => Self::Arithmetic(AluRegister(Alu::Sub), Dword),
            Op::Xor => Self::Arithmetic(AluRegister(Alu::Xor), Qword),
            Op::Or => Self::Arithmetic(AluRegister(Alu::Or), Qword),
            Op::And => Self::Arithmetic(AluRegister(Alu::And), Qword),

            Op::Slli => Self::Arithmetic(ShiftImmediate(Shift::Left), Qword),
            Op::Slliw => Self::Arithmetic(ShiftImmediate(Shift::Left), Dword),
            Op::Srli => Self::Arithmetic(ShiftImmediate(Shift::Right), Qword),
            Op::Srliw => Self::Arithmetic(ShiftImmediate(Shift::Right), Dword),
            Op::Srai => Self::Arithmetic(ShiftImmediate(Shift::Signed), Qword),
            Op::Sraiw => Self::Arithmetic(ShiftImmediate(Shift::Signed), Dword),
            Op::Sll => Self::Arithmetic(ShiftRegister(Shift::Left), Qword),
            Op::Sllw => Self::Arithmetic(ShiftRegister(Shift::Left), Dword),
            Op::Srl => Self::Arithmetic(ShiftRegister(Shift::Right), Qword),
            Op::Srlw => Self::Arithmetic(ShiftRegister(Shift::Right), Dword),
            Op::Sra => Self::Arithmetic(ShiftRegister(Shift::Signed), Qword),
            Op::Sraw => Self::Arithmetic(ShiftRegister(Shift::Signed), Dword),

            Op::Slt => Self::Arithmetic(SetIf(Cond::Less, Register), Qword),
            Op::Sltu => Self::Arithmetic(SetIf(Cond::Below, Register), Qword),
            Op::Slti => Self::Arithmetic(SetIf(Cond::Less, Immediate), Qword),
            Op::Sltiu => Self::Arithmetic(SetIf(Cond::Below, Immediate), Qword),

            Op::Mul => Self::Arithmetic(Multiply, Qword),
            Op::Mulw => Self::Arithmetic(Multiply, Dword),
            Op::Mulh => Self::Arithmetic(MultiplyHigh(Factors::Signed), Qword),
            Op::Mulhsu => Self::Arithmetic(MultiplyHigh(Factors::SignedByUnsigned), Qword),
            Op::Mulhu => Self::Arithmetic(MultiplyHigh(Factors::Unsigned), Qword),
            Op::Div => Self::Divide(Signed, Quotient, Qword),
            Op::Divw => Self::Divide(Signed, Quotient, Dword),
            Op::Divu => Self::Divide(Unsigned, Quotient, Qword),
            Op::Divuw => Self::Divide(Unsigned, Quotient, Dword),
            Op::Rem => Self::Divide(Signed, Remainder, Qword),
            Op::Remw => Self::Divide(Signed, Remainder, Dword),
            Op::Remu => Self::Divide(Unsigned, Remainder, Qword),
            Op::Remuw => Self::Divide(Unsigned, Remainder, Dword),

            Op::Lb => Self::Load(1, Signed),
            Op::Lh => Self::Load(2, Signed),
            Op::Lw => Self::Load(4, Signed),
            Op::Ld => Self::Load(8, Signed),
            Op::Lbu => Self::Load(1, Unsigned),
            Op::Lhu => Self::Load(2, Unsigned),
            Op::Lwu => Self::Load(4, Unsigned),
            Op::Sb => Self::Store(1),
            Op::Sh => Self::Store(2),
            Op::Sw => Self::Store(4),
            Op::Sd => Self::Store(8),

            Op::Lr => Self::Atomic(Atomic::LoadReserved),
            Op::Sc => Self::Atomic(Atomic::StoreConditional),
            Op::Amoswap => Self::Atomic(Atomic::Update(Update::Swap)),
            Op::Amoadd => Self::Atomic(Atomic::Update(Update::Alu(Alu::Add))),
            Op::Amoxor => Self::Atomic(Atomic::Update(Update::Alu(Alu::Xor))),
            Op::Amoand => Self::Atomic(Atomic::Update(Update::Alu(Alu::And))),
            Op::Amoor => Self::Atomic(Atomic::Update(Update::Alu(Alu::Or))),
            Op::Amomin => Self::Atomic(Atomic::Update(Update::KeepOldIf(Cond::Less))),
            Op::Amomax => Self::Atomic(Atomic::Update(Update::KeepOldIf(Cond::Greater))),
            Op::Amominu => Self::Atomic(Atomic::Update(Update::KeepOldIf(Cond::Below))),
            Op::Amomaxu => Self::Atomic(Atomic::Update(Update::KeepOldIf(Cond::Above))),

            Op::Fload => Self::FloatLoad,
            Op::Fstore => Self::FloatStore,
            Op::Fadd => Self::Float(Float::Binary { opcode: 0x58 }),
            Op::Fsub => Self::Float(Float::Binary { opcode: 0x5c }),
            Op::Fmul => Self::Float(Float::Binary { opcode: 0x59 }),
            Op::Fdiv => Self::Float(Float::Binary { opcode: 0x5e }),
            Op::Fsqrt => Self::Float(Float::SquareRoot),
            Op::Fmadd => Self::Float(Float::Fused { opcode: 0xa9 }),
            Op::Fmsub => Self::Float(Float::Fused { opcode: 0xab }),
            Op::Fnmsub => Self::Float(Float::Fused { opcode: 0xad }),
            Op::Fnmadd => Self::Float(Float::Fused { opcode: 0xaf }),
            Op::Fmin => Self::Float(Float::MinMax { opcode: 0x5d }),
            Op::Fmax => Self::Float(Float::MinMax { opcode: 0x5f }),
            Op::Feq => Self::Float(Float::Equal),
            Op::Flt => Self::Float(Float::Order(Cond::Above)),
            Op::Fle => Self::Float(Float::Order(Cond::AboveEqual)),
            Op::Fsgnj => Self::Float(Float::InjectSign(Sign::Same)),
            Op::Fsgnjn => Self::Float(Float::InjectSign(Sign::Opposite)),
            Op::Fsgnjx => Self::Float(Float::InjectSign(Sign::Xor)),
            Op::Fclass => Self::Float(Float::Classify),
            Op::FcvtFloat => Self::Float(Float::ConvertFormat),
            Op::FcvtToInt => Self::Float(Float::ConvertToInteger),
            Op::FcvtFromInt => Self::Float(Float::ConvertFromInteger),
            Op::FmvToInt => Self::Float(Float::MoveToInteger),
            Op::FmvFromInt => Self::Float(Float::MoveFromInteger),

            Op::Csrrw => Self::Csr(CsrChange::Write, Register),
            Op::Csrrs => Self::Csr(CsrChange::Set, Register),
            Op::Csrrc => Self::Csr(CsrChange::Clear, Register),
            Op::Csrrwi => Self::Csr(CsrChange::Write, Immediate),
            Op::Csrrsi => Self::Csr(CsrChange::Set, Immediate),
            Op::Csrrci => Self::Csr(CsrChange::Clear, Immediate),

            Op::Jal => Self::Jump(Jump::Direct),
            Op::Jalr => Self::Jump(Jump::Indirect),
            Op::Beq => Self::Jump(Jump::Branch(Cond::Equal)),
            Op::Bne => Self::Jump(Jump::Branch(Cond::NotEqual)),
            Op::Blt => Self::Jump(Jump::Branch(Cond::Less)),
            Op::Bge => Self::Jump(Jump::Branch(Cond::GreaterEqual)),
            Op::Bltu => Self::Jump(Jump::Branch(Cond::Below)),
            Op::Bgeu => Self::Jump(Jump::Branch(Cond::AboveEqual)),
            Op::Ecall
            | Op::Ebreak
            | Op::Mret
            | Op::Sret
            | Op::Wfi
            | Op::SfenceVma
            | Op::Illegal => Self::Jump(Jump::Step),
        }
    }
}

impl Jump {
    pub fn of(op: Op) -> Option<Self> {
        if let Operation::Jump(jump) = Operation::of(op) { Some(jump) } else { None }
    }
}
