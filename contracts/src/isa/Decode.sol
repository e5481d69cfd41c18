// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Compressed} from "./Compressed.sol";
import {Instruction, Op} from "./Instruction.sol";

/// @notice From an instruction's bits to its operation and operands. See `verifier/src/isa/decode.rs`.
library Decode {
    using Bits for uint256;

    /// @dev Decodes the instruction in the low 16 or 32 bits.
    function decode(uint256 bits) internal pure returns (Instruction memory instruction) {
        if (bits & 3 != 3) return Compressed.decode(bits);
        uint256 opcode = bits & 0x7f;
        instruction.op = operation(bits);
        instruction.rd = bits.field(7, 5);
        instruction.rs1 = bits.field(15, 5);
        instruction.rs2 = bits.field(20, 5);
        instruction.imm = immediate(bits);
        instruction.length = 4;
        instruction.wide = isFused(opcode) || opcode == 0x53 ? bits.field(25, 1) == 1 : bits.field(12, 3) == 3;
    }

    function isFused(uint256 opcode) private pure returns (bool) {
        return opcode & 0x73 == 0x43;
    }

    /// @dev A shift's immediate keeps the bits above its count, which the shift ignores.
    function immediate(uint256 bits) private pure returns (uint256) {
        uint256 opcode = bits & 0x7f;
        uint256 sign = bits >> 31;
        if (opcode == 0x37 || opcode == 0x17) return (bits & 0xffff_f000).signExtend(32);
        if (opcode == 0x6f) {
            uint256 low = (bits.field(20, 1) << 11) | (bits.field(21, 10) << 1);
            return ((sign << 20) | (bits.field(12, 8) << 12) | low).signExtend(21);
        }
        if (opcode == 0x63) {
            uint256 low = (bits.field(25, 6) << 5) | (bits.field(8, 4) << 1);
            return ((sign << 12) | (bits.field(7, 1) << 11) | low).signExtend(13);
        }
        if (opcode == 0x23 || opcode == 0x27) return ((bits.field(25, 7) << 5) | bits.field(7, 5)).signExtend(12);
        if (isFused(opcode) || opcode == 0x53) return (bits.field(27, 5) << 3) | bits.field(12, 3);
        if (opcode == 0x73) return bits >> 20;
        return (bits >> 20).signExtend(12);
    }

    function operation(uint256 bits) private pure returns (Op) {
        uint256 opcode = bits & 0x7f;
        uint256 funct3 = bits.field(12, 3);
        uint256 funct7 = bits >> 25;
        if (opcode == 0x37) return Op.Lui;
        if (opcode == 0x17) return Op.Auipc;
        if (opcode == 0x6f) return Op.Jal;
        if (opcode == 0x67 && funct3 == 0) return Op.Jalr;
        if (opcode == 0x63) return [Op.Beq, Op.Bne, Op.Illegal, Op.Illegal, Op.Blt, Op.Bge, Op.Bltu, Op.Bgeu][funct3];
        if (opcode == 0x03) return [Op.Lb, Op.Lh, Op.Lw, Op.Ld, Op.Lbu, Op.Lhu, Op.Lwu, Op.Illegal][funct3];
        if (opcode == 0x23 && funct3 < 4) return [Op.Sb, Op.Sh, Op.Sw, Op.Sd][funct3];
        if (opcode == 0x13) return withImmediate(funct3, bits >> 26);
        if (opcode == 0x1b) return wordWithImmediate(funct3, funct7);
        if (opcode == 0x33) return withRegister(funct3, funct7);
        if (opcode == 0x3b) return wordWithRegister(funct3, funct7);
        if (opcode == 0x0f && funct3 < 2) return Op.Fence;
        if (opcode == 0x2f && funct3 & 6 == 2) return atomic(bits >> 27, bits.field(20, 5));
        if (opcode == 0x07 && funct3 & 6 == 2) return Op.Fload;
        if (opcode == 0x27 && funct3 & 6 == 2) return Op.Fstore;
        if (isFused(opcode) && funct7 & 2 == 0) return [Op.Fmadd, Op.Fmsub, Op.Fnmsub, Op.Fnmadd][bits.field(2, 2)];
        if (opcode == 0x53 && funct7 & 2 == 0) return floatOperation(funct7, funct3, bits.field(20, 5));
        if (opcode == 0x73) return system(bits, funct3);
        return Op.Illegal;
    }

    function withImmediate(uint256 funct3, uint256 funct6) private pure returns (Op) {
        if (funct3 == 1 && funct6 == 0) return Op.Slli;
        if (funct3 == 5 && funct6 == 0) return Op.Srli;
        if (funct3 == 5 && funct6 == 0x10) return Op.Srai;
        return [Op.Addi, Op.Illegal, Op.Slti, Op.Sltiu, Op.Xori, Op.Illegal, Op.Ori, Op.Andi][funct3];
    }

    function wordWithImmediate(uint256 funct3, uint256 funct7) private pure returns (Op) {
        if (funct3 == 0) return Op.Addiw;
        if (funct3 == 1 && funct7 == 0) return Op.Slliw;
        if (funct3 == 5 && funct7 == 0) return Op.Srliw;
        if (funct3 == 5 && funct7 == 0x20) return Op.Sraiw;
        return Op.Illegal;
    }

    function withRegister(uint256 funct3, uint256 funct7) private pure returns (Op) {
        if (funct7 == 0) return [Op.Add, Op.Sll, Op.Slt, Op.Sltu, Op.Xor, Op.Srl, Op.Or, Op.And][funct3];
        if (funct7 == 1) return [Op.Mul, Op.Mulh, Op.Mulhsu, Op.Mulhu, Op.Div, Op.Divu, Op.Rem, Op.Remu][funct3];
        if (funct7 == 0x20 && funct3 == 0) return Op.Sub;
        if (funct7 == 0x20 && funct3 == 5) return Op.Sra;
        return Op.Illegal;
    }

    function wordWithRegister(uint256 funct3, uint256 funct7) private pure returns (Op) {
        if (funct7 == 0 && funct3 == 0) return Op.Addw;
        if (funct7 == 0 && funct3 == 1) return Op.Sllw;
        if (funct7 == 0 && funct3 == 5) return Op.Srlw;
        if (funct7 == 1 && funct3 == 0) return Op.Mulw;
        if (funct7 == 1 && funct3 >= 4) return [Op.Divw, Op.Divuw, Op.Remw, Op.Remuw][funct3 & 3];
        if (funct7 == 0x20 && funct3 == 0) return Op.Subw;
        if (funct7 == 0x20 && funct3 == 5) return Op.Sraw;
        return Op.Illegal;
    }

    function atomic(uint256 funct5, uint256 rs2) private pure returns (Op) {
        if (funct5 == 1) return Op.Amoswap;
        if (funct5 == 2 && rs2 == 0) return Op.Lr;
        if (funct5 == 3) return Op.Sc;
        if (funct5 & 3 != 0) return Op.Illegal;
        return [Op.Amoadd, Op.Amoxor, Op.Amoor, Op.Amoand, Op.Amomin, Op.Amomax, Op.Amominu, Op.Amomaxu][funct5 >> 2];
    }

    function floatOperation(uint256 funct7, uint256 funct3, uint256 rs2) private pure returns (Op) {
        uint256 funct5 = funct7 >> 2;
        if (funct5 < 0x04) return [Op.Fadd, Op.Fsub, Op.Fmul, Op.Fdiv][funct5];
        if (funct5 == 0x04 && funct3 < 3) return [Op.Fsgnj, Op.Fsgnjn, Op.Fsgnjx][funct3];
        if (funct5 == 0x05 && funct3 < 2) return [Op.Fmin, Op.Fmax][funct3];
        // `rs2` names the format to convert from, which must be the other one.
        if (funct5 == 0x08 && rs2 == (funct7 & 1) ^ 1) return Op.FcvtFloat;
        if (funct5 == 0x0b && rs2 == 0) return Op.Fsqrt;
        if (funct5 == 0x14 && funct3 < 3) return [Op.Fle, Op.Flt, Op.Feq][funct3];
        if (funct5 == 0x18 && rs2 < 4) return Op.FcvtToInt;
        if (funct5 == 0x1a && rs2 < 4) return Op.FcvtFromInt;
        if (funct5 == 0x1c && funct3 < 2 && rs2 == 0) return [Op.FmvToInt, Op.Fclass][funct3];
        if (funct5 == 0x1e && funct3 == 0 && rs2 == 0) return Op.FmvFromInt;
        return Op.Illegal;
    }

    function system(uint256 bits, uint256 funct3) private pure returns (Op) {
        if (bits == 0x0000_0073) return Op.Ecall;
        if (bits == 0x0010_0073) return Op.Ebreak;
        if (bits == 0x1020_0073) return Op.Sret;
        if (bits == 0x3020_0073) return Op.Mret;
        if (bits == 0x1050_0073) return Op.Wfi;
        if (bits & 0xfe00_7fff == 0x1200_0073) return Op.SfenceVma;
        return [Op.Illegal, Op.Csrrw, Op.Csrrs, Op.Csrrc, Op.Illegal, Op.Csrrwi, Op.Csrrsi, Op.Csrrci][funct3];
    }
}
