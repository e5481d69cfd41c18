//! Which arm of the interpreter runs an instruction.

use crate::isa::decode::Op;

/// Calls a macro with two lists of operations: those that are fused into pairs (superinstructions),
/// and those that only get an arm of their own. Dispatch is most of an interpreter's time, and a
/// pair is dispatched once.
macro_rules! with_common_ops {
    ($callback:ident $(, $argument:ident)*) => {
        $callback!(
            $($argument,)*
            [Addi Add Ld Sd Lw Lbu Addiw Addw Slli Srli Slliw Srliw Xor Or And Mul Beq Bne Bltu]
            [Lui Auipc Jal Jalr Blt Bge Bgeu Lb Lh Lhu Lwu Sb Sh Sw Slti Sltiu Xori Ori Andi Srai
             Sraiw Sub Sll Slt Sltu Srl Sra Subw Sllw Srlw Mulw Mulhu Fence Fload Fstore Fadd Fsub
             Fmul Fdiv Fsqrt]
        )
    };
}

macro_rules! paired {
    ([$($paired:ident)*] $single:tt) => { &[$(Op::$paired),*] };
}

/// Expands to one `match` in whose arms the operations are constants, so that the shared semantics
/// fold to a few host instructions.
macro_rules! dispatch {
    ($decoded:ident, $run:ident, $paired:tt $single:tt) => {
        dispatch!(@rows $decoded, $run, $paired $paired $single)
    };
    (@rows $decoded:ident, $run:ident, [$($first:ident)*] $seconds:tt $single:tt) => {
        dispatch!(@arms $decoded, $run, $single $($first $seconds)*)
    };
    (@arms $decoded:ident, $run:ident, [$($single:ident)*] $($first:ident [$($second:ident)*])*) => {
        match $decoded.handler {
            $(HandlerOf::<{ Op::$single as u8 }>::ALONE => $run!(Op::$single),)*
            $(HandlerOf::<{ Op::$first as u8 }>::ALONE => $run!(Op::$first),)*
            $($(HandlerOf::<{ Op::$first as u8 }, { Op::$second as u8 }>::PAIR => {
                $run!(Op::$first);
                $run!(Op::$second);
            })*)*
            _ => $run!($decoded.instruction.op),
        }
    };
}

/// The number of an arm of the interpreter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Handler(u16);

impl Handler {
    const PAIRED: &[Op] = with_common_ops!(paired);
    /// For each operation, 0 or 1 + its index in `PAIRED`.
    const RANKS: [u16; 256] = {
        let mut ranks = [0; 256];
        let mut index = 0;
        while index < Self::PAIRED.len() {
            ranks[Self::PAIRED[index] as usize] = index as u16 + 1;
            index += 1;
        }
        ranks
    };

    pub fn alone(op: Op) -> Self {
        Self(op as u16)
    }

    /// The handler of an operation, given the one that follows it.
    pub fn of(op: Op, next: Op) -> Self {
        Self::pair(op as u8, next as u8)
    }

    const fn pair(first: u8, second: u8) -> Self {
        match (Self::RANKS[first as usize], Self::RANKS[second as usize]) {
            (0, _) | (_, 0) => Self(first as u16),
            (row, column) => {
                Self(Op::Illegal as u16 + (row - 1) * Self::PAIRED.len() as u16 + column)
            }
        }
    }
}

/// Handlers as constants, which patterns need.
pub(super) struct HandlerOf<const FIRST: u8, const SECOND: u8 = 0>;

impl<const FIRST: u8, const SECOND: u8> HandlerOf<FIRST, SECOND> {
    pub const ALONE: Handler = Handler(FIRST as u16);
    pub const PAIR: Handler = Handler::pair(FIRST, SECOND);
}

pub(super) use {dispatch, with_common_ops};
