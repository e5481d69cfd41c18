// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {FloatOperation} from "../FloatUnit.sol";
import {Rounding} from "../SoftFloat.sol";
import {Trace} from "./Access.sol";
import {Instruction, Op} from "./Instruction.sol";
import {Mmu} from "./Mmu.sol";
import {Status, Word} from "./Processor.sol";
import {Trap} from "./Trap.sol";

/// @notice The F and D extensions, on top of `FloatUnit`. See `verifier/src/isa/float.rs`.
library Float {
    /// @dev NaN-boxing: these bits are set in a register that holds a single.
    uint256 private constant BOX = 0xffff_ffff << 32;
    uint256 private constant SINGLE_NAN = 0x7fc0_0000;
    /// @dev The rounding mode that defers to `frm`.
    uint256 private constant DYNAMIC = 7;

    function requireEnabled(Trace memory a) internal pure {
        if (a.get(Word.MSTATUS) & Status.FS == 0) Trap.raiseIllegal(a);
    }

    function markDirty(Trace memory a) internal pure {
        a.merge(Word.MSTATUS, Status.FS, Status.FS);
    }

    /// @dev Runs an instruction of the F or D extension.
    function execute(Trace memory a, Instruction memory instruction) internal pure {
        requireEnabled(a);
        if (a.trapped) return;
        Op op = instruction.op;
        uint256 width = instruction.wide ? 8 : 4;
        uint256 result;
        uint256 flags;
        if (op <= Op.Fstore) {
            uint256 virtualAddress = Bits.wrap(a.x(instruction.rs1) + instruction.imm);
            if (op == Op.Fstore) return Mmu.store(a, virtualAddress, width, a.get(Word.F0 + instruction.rs2));
            result = Mmu.load(a, virtualAddress, width);
        } else if (op == Op.FmvToInt) {
            result = Bits.signExtend(a.get(Word.F0 + instruction.rs1), 8 * width);
        } else if (op == Op.FmvFromInt) {
            result = a.x(instruction.rs1);
        } else {
            FloatOperation memory operation = readOperands(a, instruction);
            if (!a.trapped) (result, flags) = a.floatUnit.compute(operation);
        }
        if (a.trapped) return;

        if (writesInteger(op)) {
            a.setX(instruction.rd, result);
        } else {
            a.set(Word.F0 + instruction.rd, instruction.wide ? result : result | BOX);
            markDirty(a);
        }
        if (flags != 0) {
            a.merge(Word.FCSR, flags, flags);
            markDirty(a);
        }
    }

    /// @dev A fused operation reads its rounding mode first, and any other reads it last.
    function readOperands(Trace memory a, Instruction memory instruction)
        private
        pure
        returns (FloatOperation memory operation)
    {
        Op op = instruction.op;
        bool wide = instruction.wide;
        operation.op = op;
        operation.wide = wide;
        if (op <= Op.Fnmadd) {
            operation.rounding = rounding(a, instruction);
            if (a.trapped) return operation;
            operation.x = operand(a, instruction.rs1, wide);
            operation.y = operand(a, instruction.rs2, wide);
            operation.z = operand(a, instruction.imm >> 3, wide);
        } else if (op >= Op.FcvtFloat) {
            if (op == Op.FcvtFromInt) operation.x = a.x(instruction.rs1);
            else operation.x = operand(a, instruction.rs1, op == Op.FcvtFloat ? !wide : wide);
            operation.y = instruction.rs2;
            operation.rounding = rounding(a, instruction);
        } else {
            operation.x = operand(a, instruction.rs1, wide);
            if (op != Op.Fsqrt && op != Op.Fclass) operation.y = operand(a, instruction.rs2, wide);
            if (op <= Op.Fsqrt) operation.rounding = rounding(a, instruction);
        }
    }

    /// @dev A single that is not properly boxed reads as the canonical NaN.
    function operand(Trace memory a, uint256 register, bool wide) private pure returns (uint256) {
        uint256 bits = a.get(Word.F0 + register);
        if (wide) return bits;
        return bits & BOX == BOX ? bits & ~BOX : SINGLE_NAN;
    }

    /// @dev It raises a trap for a reserved mode.
    function rounding(Trace memory a, Instruction memory instruction) private pure returns (Rounding) {
        uint256 mode = instruction.imm & 7;
        if (mode == DYNAMIC) mode = Bits.field(a.get(Word.FCSR), 5, 3);
        if (mode <= uint256(type(Rounding).max)) return Rounding(mode);
        Trap.raiseIllegal(a);
        return Rounding.NearestEven;
    }

    function writesInteger(Op op) private pure returns (bool) {
        return (op >= Op.Feq && op <= Op.Fclass) || op == Op.FcvtToInt || op == Op.FmvToInt;
    }
}
