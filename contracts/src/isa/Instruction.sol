// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

/// @dev An operation, in the order of `Op` in `verifier/src/isa/decode.rs`. Code compares them to find a group.
// forgefmt: disable-next-item
enum Op {
    Lui, Auipc, Jal, Jalr,
    Beq, Bne, Blt, Bge, Bltu, Bgeu,
    Lb, Lh, Lw, Ld, Lbu, Lhu, Lwu, Sb, Sh, Sw, Sd,
    Addi, Slti, Sltiu, Xori, Ori, Andi, Slli, Srli, Srai, Addiw, Slliw, Srliw, Sraiw,
    Add, Sub, Sll, Slt, Sltu, Xor, Srl, Sra, Or, And, Addw, Subw, Sllw, Srlw, Sraw,
    Mul, Mulh, Mulhsu, Mulhu, Div, Divu, Rem, Remu, Mulw, Divw, Divuw, Remw, Remuw,
    Fence,
    Lr, Sc, Amoswap, Amoadd, Amoxor, Amoand, Amoor, Amomin, Amomax, Amominu, Amomaxu,
    Fload, Fstore,
    Fmadd, Fmsub, Fnmsub, Fnmadd, Fadd, Fsub, Fmul, Fdiv, Fsqrt,
    Fsgnj, Fsgnjn, Fsgnjx, Fmin, Fmax, Feq, Flt, Fle, Fclass,
    FcvtFloat, FcvtToInt, FcvtFromInt, FmvToInt, FmvFromInt,
    Csrrw, Csrrs, Csrrc, Csrrwi, Csrrsi, Csrrci,
    Ecall, Ebreak, Mret, Sret, Wfi, SfenceVma,
    Illegal
}

/// @dev A decoded instruction.
struct Instruction {
    Op op;
    uint256 rd;
    uint256 rs1;
    uint256 rs2;
    /// The sign-extended immediate or the CSR's number. For float arithmetic, the rounding mode and above it `rs3`.
    uint256 imm;
    /// 2 or 4 bytes.
    uint256 length;
    /// Whether an atomic or a float is of 64 bits, and not of 32.
    bool wide;
}
