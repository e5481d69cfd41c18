// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Trace} from "./Access.sol";
import {Csr} from "./Csr.sol";
import {Float} from "./Float.sol";
import {Instruction, Op} from "./Instruction.sol";
import {Intent, Mmu} from "./Mmu.sol";
import {Privilege, Status, Word} from "./Processor.sol";
import {Trap} from "./Trap.sol";

/// @notice What each instruction does. See `verifier/src/isa/execute.rs`.
library Execute {
    using Bits for uint256;
    using Bits for int256;
    using Bits for bool;

    /// @dev Runs the instruction at `pc`, and returns the address of the next. One that traps changes nothing.
    function execute(Trace memory a, Instruction memory instruction, uint256 pc) internal pure returns (uint256 next) {
        Op op = instruction.op;
        next = pc + instruction.length;
        if (op <= Op.Auipc) {
            a.setX(instruction.rd, op == Op.Lui ? instruction.imm : pc + instruction.imm);
        } else if (op <= Op.Jalr) {
            uint256 base = op == Op.Jal ? pc : a.x(instruction.rs1);
            a.setX(instruction.rd, next);
            return (base + instruction.imm) & ~uint256(1);
        } else if (op <= Op.Bgeu) {
            uint256 x = a.x(instruction.rs1);
            if (isTaken(op, x, a.x(instruction.rs2))) return pc + instruction.imm;
        } else if (op <= Op.Sd) {
            loadOrStore(a, instruction);
        } else if (op <= Op.Remuw) {
            uint256 x = a.x(instruction.rs1);
            uint256 y = op <= Op.Sraiw ? instruction.imm : a.x(instruction.rs2);
            a.setX(instruction.rd, op < Op.Mul ? compute(op, x, y) : multiplyOrDivide(op, x, y));
        } else if (op == Op.Fence) {
            return next;
        } else if (op <= Op.Amomaxu) {
            atomic(a, instruction);
        } else if (op <= Op.FmvFromInt) {
            Float.execute(a, instruction);
        } else if (op <= Op.Csrrci) {
            Csr.execute(a, instruction);
        } else {
            return system(a, op, pc, next);
        }
    }

    function system(Trace memory a, Op op, uint256 pc, uint256 next) private pure returns (uint256) {
        if (op == Op.Ecall) return a.raise(Trap.USER_CALL + Privilege.current(a), 0);
        if (op == Op.Ebreak) return a.raise(Trap.BREAKPOINT, pc);
        if (op == Op.Mret) return Trap.mret(a);
        if (op == Op.Sret) return Trap.sret(a);
        if (op == Op.Wfi) Trap.wfi(a);
        else if (op == Op.SfenceVma) Trap.requireSupervisor(a, Status.TVM);
        else Trap.raiseIllegal(a);
        return next;
    }

    function isTaken(Op op, uint256 x, uint256 y) private pure returns (bool) {
        if (op == Op.Beq) return x == y;
        if (op == Op.Bne) return x != y;
        if (op == Op.Blt) return x.signed() < y.signed();
        if (op == Op.Bge) return x.signed() >= y.signed();
        if (op == Op.Bltu) return x < y;
        return x >= y;
    }

    function loadOrStore(Trace memory a, Instruction memory instruction) private pure {
        Op op = instruction.op;
        uint256 virtualAddress = (a.x(instruction.rs1) + instruction.imm).wrap();
        uint256 length = accessLength(op);
        if (op >= Op.Sb) return Mmu.store(a, virtualAddress, length, a.x(instruction.rs2));
        uint256 value = Mmu.load(a, virtualAddress, length);
        if (!a.trapped) a.setX(instruction.rd, op <= Op.Lw ? value.signExtend(8 * length) : value);
    }

    function accessLength(Op op) private pure returns (uint256) {
        if (op == Op.Lb || op == Op.Lbu || op == Op.Sb) return 1;
        if (op == Op.Lh || op == Op.Lhu || op == Op.Sh) return 2;
        if (op == Op.Lw || op == Op.Lwu || op == Op.Sw) return 4;
        return 8;
    }

    /// @dev An operation of the base set. Only the low 64 bits of the result count.
    function compute(Op op, uint256 x, uint256 y) private pure returns (uint256) {
        if (op == Op.Add || op == Op.Addi) return x + y;
        if (op == Op.Sub) return (x.signed() - y.signed()).toWord();
        if (op == Op.Slt || op == Op.Slti) return (x.signed() < y.signed()).toBit();
        if (op == Op.Sltu || op == Op.Sltiu) return (x < y).toBit();
        if (op == Op.Xor || op == Op.Xori) return x ^ y;
        if (op == Op.Or || op == Op.Ori) return x | y;
        if (op == Op.And || op == Op.Andi) return x & y;
        if (op == Op.Sll || op == Op.Slli) return x << (y & 63);
        if (op == Op.Srl || op == Op.Srli) return x >> (y & 63);
        if (op == Op.Sra || op == Op.Srai) return (x.signed() >> (y & 63)).toWord();
        if (op == Op.Addw || op == Op.Addiw) return (x + y).signExtend(32);
        if (op == Op.Subw) return compute(Op.Sub, x, y).signExtend(32);
        if (op == Op.Sllw || op == Op.Slliw) return (x << (y & 31)).signExtend(32);
        if (op == Op.Srlw || op == Op.Srliw) return (x.field(0, 32) >> (y & 31)).signExtend(32);
        return compute(Op.Sra, x.signExtend(32), y & 31);
    }

    /// @dev An operation of the M extension. Only the low 64 bits of the result count.
    function multiplyOrDivide(Op op, uint256 x, uint256 y) private pure returns (uint256) {
        if (op == Op.Mul) return x * y;
        if (op == Op.Mulh) return ((x.signed() * y.signed()) >> 64).toWord();
        if (op == Op.Mulhsu) return ((x.signed() * int256(y)) >> 64).toWord();
        if (op == Op.Mulhu) return (x * y) >> 64;
        if (op == Op.Div) return y == 0 ? Bits.WORD_MASK : (x.signed() / y.signed()).toWord();
        if (op == Op.Divu) return y == 0 ? Bits.WORD_MASK : x / y;
        if (op == Op.Rem) return y == 0 ? x : (x.signed() % y.signed()).toWord();
        if (op == Op.Remu) return y == 0 ? x : x % y;
        if (op == Op.Mulw) return (x * y).signExtend(32);
        if (op == Op.Divw || op == Op.Remw) {
            return multiplyOrDivide(op == Op.Divw ? Op.Div : Op.Rem, x.signExtend(32), y.signExtend(32)).signExtend(32);
        }
        return multiplyOrDivide(op == Op.Divuw ? Op.Divu : Op.Remu, x.field(0, 32), y.field(0, 32)).signExtend(32);
    }

    function atomic(Trace memory a, Instruction memory instruction) private pure {
        Op op = instruction.op;
        uint256 length = instruction.wide ? 8 : 4;
        uint256 physical = Mmu.locateAtomic(a, a.x(instruction.rs1), length, op == Op.Lr ? Intent.Load : Intent.Store);
        if (a.trapped) return;
        uint256 operand = a.x(instruction.rs2).signExtend(8 * length);
        if (op == Op.Sc) {
            bool isReserved = a.get(Word.RESERVATION) == physical + 1;
            a.set(Word.RESERVATION, 0);
            if (isReserved) Mmu.write(a, physical, length, operand);
            return a.setX(instruction.rd, (!isReserved).toBit());
        }
        uint256 old = a.read(physical, length).signExtend(8 * length);
        if (op == Op.Lr) a.set(Word.RESERVATION, physical + 1);
        else Mmu.write(a, physical, length, combine(op, old, operand));
        a.setX(instruction.rd, old);
    }

    /// @dev What an atomic operation leaves in memory. Both operands are sign-extended.
    function combine(Op op, uint256 old, uint256 operand) private pure returns (uint256) {
        if (op == Op.Amoadd) return old + operand;
        if (op == Op.Amoxor) return old ^ operand;
        if (op == Op.Amoand) return old & operand;
        if (op == Op.Amoor) return old | operand;
        if (op == Op.Amomin) return old.signed() < operand.signed() ? old : operand;
        if (op == Op.Amomax) return old.signed() > operand.signed() ? old : operand;
        if (op == Op.Amominu) return old < operand ? old : operand;
        if (op == Op.Amomaxu) return old > operand ? old : operand;
        return operand;
    }
}
