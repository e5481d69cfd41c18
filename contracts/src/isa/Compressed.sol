// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Instruction, Op} from "./Instruction.sol";

/// @notice The C extension: each 16-bit instruction decodes as the one that it abbreviates. See
/// `verifier/src/isa/compressed.rs`.
/// @dev `high` and `low` are the two full register fields. `high3` and `low3` are the 3-bit ones for x8 to x15.
library Compressed {
    using Bits for uint256;

    uint256 private constant RA = 1;
    uint256 private constant SP = 2;

    function decode(uint256 bits) internal pure returns (Instruction memory) {
        if (bits & 3 == 0) return quadrant0(bits, bits >> 13);
        if (bits & 3 == 1) return quadrant1(bits, bits >> 13);
        return quadrant2(bits, bits >> 13);
    }

    function quadrant0(uint256 bits, uint256 kind) private pure returns (Instruction memory) {
        uint256 high3 = 8 + bits.field(7, 3);
        uint256 low3 = 8 + bits.field(2, 3);
        if (kind == 0 && bits.field(5, 8) != 0) {
            uint256 imm = move(bits, 7, 4, 6) | move(bits, 11, 2, 4) | move(bits, 5, 1, 3) | move(bits, 6, 1, 2);
            return make(Op.Addi, low3, SP, 0, imm);
        }
        uint256 word = move(bits, 5, 1, 6) | move(bits, 10, 3, 3) | move(bits, 6, 1, 2);
        uint256 double = move(bits, 5, 2, 6) | move(bits, 10, 3, 3);
        if (kind == 1) return make(Op.Fload, low3, high3, 0, double);
        if (kind == 2) return make(Op.Lw, low3, high3, 0, word);
        if (kind == 3) return make(Op.Ld, low3, high3, 0, double);
        if (kind == 5) return make(Op.Fstore, 0, high3, low3, double);
        if (kind == 6) return make(Op.Sw, 0, high3, low3, word);
        if (kind == 7) return make(Op.Sd, 0, high3, low3, double);
        return illegal();
    }

    function quadrant1(uint256 bits, uint256 kind) private pure returns (Instruction memory) {
        uint256 high = bits.field(7, 5);
        uint256 small = (move(bits, 12, 1, 5) | bits.field(2, 5)).signExtend(6);
        if (kind == 0) return make(Op.Addi, high, high, 0, small);
        if (kind == 1) return high == 0 ? illegal() : make(Op.Addiw, high, high, 0, small);
        if (kind == 2) return make(Op.Addi, high, 0, 0, small);
        if (kind == 3 && small == 0) return illegal();
        if (kind == 3 && high != SP) return make(Op.Lui, high, 0, 0, (small << 12).wrap());
        if (kind == 4) return arithmetic(bits, small);
        uint256 imm;
        if (kind == 3) {
            imm = move(bits, 12, 1, 9) | move(bits, 3, 2, 7) | move(bits, 5, 1, 6);
            imm |= move(bits, 2, 1, 5) | move(bits, 6, 1, 4);
            return make(Op.Addi, SP, SP, 0, imm.signExtend(10));
        }
        if (kind == 5) {
            imm = move(bits, 12, 1, 11) | move(bits, 8, 1, 10) | move(bits, 9, 2, 8) | move(bits, 6, 1, 7);
            imm |= move(bits, 7, 1, 6) | move(bits, 2, 1, 5) | move(bits, 11, 1, 4) | move(bits, 3, 3, 1);
            return make(Op.Jal, 0, 0, 0, imm.signExtend(12));
        }
        imm = move(bits, 12, 1, 8) | move(bits, 5, 2, 6) | move(bits, 2, 1, 5);
        imm |= move(bits, 10, 2, 3) | move(bits, 3, 2, 1);
        return make(kind == 6 ? Op.Beq : Op.Bne, 0, 8 + bits.field(7, 3), 0, imm.signExtend(9));
    }

    function arithmetic(uint256 bits, uint256 small) private pure returns (Instruction memory) {
        uint256 high3 = 8 + bits.field(7, 3);
        uint256 kind = bits.field(10, 2);
        if (kind < 3) return make([Op.Srli, Op.Srai, Op.Andi][kind], high3, high3, 0, small);
        Op[8] memory ops = [Op.Sub, Op.Xor, Op.Or, Op.And, Op.Subw, Op.Addw, Op.Illegal, Op.Illegal];
        return make(ops[move(bits, 12, 1, 2) | bits.field(5, 2)], high3, high3, 8 + bits.field(2, 3), 0);
    }

    function quadrant2(uint256 bits, uint256 kind) private pure returns (Instruction memory) {
        uint256 high = bits.field(7, 5);
        uint256 low = bits.field(2, 5);
        uint256 bit5 = move(bits, 12, 1, 5);
        uint256 doubleLoad = move(bits, 2, 3, 6) | bit5 | move(bits, 5, 2, 3);
        uint256 doubleStore = move(bits, 7, 3, 6) | move(bits, 10, 3, 3);
        if (kind == 0) return make(Op.Slli, high, high, 0, bit5 | low);
        if (kind == 1) return make(Op.Fload, high, SP, 0, doubleLoad);
        if (kind == 2 && high != 0) return make(Op.Lw, high, SP, 0, move(bits, 2, 2, 6) | bit5 | move(bits, 4, 3, 2));
        if (kind == 3 && high != 0) return make(Op.Ld, high, SP, 0, doubleLoad);
        if (kind == 4) return jumpOrAdd(bit5 != 0, high, low);
        if (kind == 5) return make(Op.Fstore, 0, SP, low, doubleStore);
        if (kind == 6) return make(Op.Sw, 0, SP, low, move(bits, 7, 2, 6) | move(bits, 9, 4, 2));
        if (kind == 7) return make(Op.Sd, 0, SP, low, doubleStore);
        return illegal();
    }

    function jumpOrAdd(bool bit12, uint256 high, uint256 low) private pure returns (Instruction memory) {
        if (low != 0) return make(Op.Add, high, bit12 ? high : 0, low, 0);
        if (high != 0) return make(Op.Jalr, bit12 ? RA : 0, high, 0, 0);
        return bit12 ? make(Op.Ebreak, 0, 0, 0, 0) : illegal();
    }

    /// @dev `count` bits of `bits` from bit `from` up, moved to start at bit `to`.
    function move(uint256 bits, uint256 from, uint256 count, uint256 to) private pure returns (uint256) {
        return bits.field(from, count) << to;
    }

    function make(Op op, uint256 rd, uint256 rs1, uint256 rs2, uint256 imm) private pure returns (Instruction memory) {
        return Instruction({op: op, rd: rd, rs1: rs1, rs2: rs2, imm: imm, length: 2, wide: true});
    }

    function illegal() private pure returns (Instruction memory) {
        return make(Op.Illegal, 0, 0, 0, 0);
    }
}
