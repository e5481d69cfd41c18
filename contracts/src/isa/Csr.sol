// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Trace} from "./Access.sol";
import {Float} from "./Float.sol";
import {Instruction, Op} from "./Instruction.sol";
import {Mmu} from "./Mmu.sol";
import {Privilege, Status, Word} from "./Processor.sol";
import {Trap} from "./Trap.sol";

/// @notice Control and status registers. See `verifier/src/isa/csr.rs`.
/// @dev Reads mask out reserved bits, which a hostile state may have set.
library Csr {
    uint256 internal constant CYCLE_BIT = 1;
    uint256 internal constant INSTRET_BIT = 4;
    uint256 private constant COUNTERS = 7;
    uint256 private constant SSIP = 2;
    uint256 private constant ALL = Bits.WORD_MASK;
    /// @dev RV64 with A, C, D, F, I, M, S and U.
    uint256 private constant ISA = 0x8000_0000_0014_112d;
    uint256 private constant DELEGABLE_EXCEPTIONS = 0xb3fe;
    uint256 private constant UXL = 2 << 32;
    uint256 private constant SXL = 2 << 34;
    uint256 private constant SSTATUS_FIELDS =
        Status.SIE | Status.SPIE | Status.SPP | Status.FS | Status.SUM | Status.MXR;
    uint256 private constant MSTATUS_FIELDS =
        SSTATUS_FIELDS | Status.MIE | Status.MPIE | Status.MPP | Status.MPRV | Status.TVM | Status.TW | Status.TSR;

    uint256 private constant FFLAGS = 0x001;
    uint256 private constant FRM = 0x002;
    uint256 private constant FCSR = 0x003;
    uint256 private constant SSTATUS = 0x100;
    uint256 private constant SIE = 0x104;
    uint256 private constant SIP = 0x144;
    uint256 private constant SATP = 0x180;
    uint256 private constant MSTATUS = 0x300;
    uint256 private constant MISA = 0x301;
    uint256 private constant MIP = 0x344;
    uint256 private constant MCYCLE = 0xb00;
    uint256 private constant MINSTRET = 0xb02;
    uint256 private constant CYCLE = 0xc00;
    uint256 private constant TIME = 0xc01;
    uint256 private constant INSTRET = 0xc02;

    /// @dev Runs one of the six CSR instructions.
    function execute(Trace memory a, Instruction memory instruction) internal pure {
        Op op = instruction.op;
        uint256 number = instruction.imm;
        bool replaces = op == Op.Csrrw || op == Op.Csrrwi;
        bool writes = replaces || instruction.rs1 != 0;
        check(a, number, writes);
        if (a.trapped) return;
        uint256 old = read(a, number);
        if (a.trapped) return;
        if (writes) {
            uint256 operand = op <= Op.Csrrc ? a.x(instruction.rs1) : instruction.rs1;
            if (replaces) write(a, number, operand);
            else write(a, number, op == Op.Csrrs || op == Op.Csrrsi ? old | operand : old & ~operand);
        }
        a.setX(instruction.rd, old);
    }

    function check(Trace memory a, uint256 number, bool writes) private pure {
        uint256 privilege = Privilege.current(a);
        if (privilege < (number >> 8) & 3 || (writes && number >> 10 == 3)) {
            Trap.raiseIllegal(a);
        } else if (isWithin(number, FFLAGS, FCSR)) {
            Float.requireEnabled(a);
        } else if (number == SATP) {
            Trap.requireSupervisor(a, Status.TVM);
        } else if (isWithin(number, CYCLE, INSTRET) && privilege != Privilege.MACHINE) {
            bool isRefused = !hasCounterBit(a, Word.MCOUNTEREN, number)
                || (privilege == Privilege.USER && !hasCounterBit(a, Word.SCOUNTEREN, number));
            if (isRefused) Trap.raiseIllegal(a);
        }
    }

    /// @dev It raises a trap if there is no such register.
    function read(Trace memory a, uint256 number) private pure returns (uint256) {
        if (number == SSTATUS) return readStatus(a, SSTATUS_FIELDS) | UXL;
        if (number == MSTATUS) return readStatus(a, MSTATUS_FIELDS) | UXL | SXL;
        if (number == SIE || number == SIP) {
            uint256 interrupts = a.get(number == SIE ? Word.MIE : Word.MIP);
            return interrupts & Trap.delegatedInterrupts(a);
        }
        if (number == MIP) return Trap.mip(a);
        if (number == MISA) return ISA;
        // Performance events and counters, triggers, and the hart's identity.
        if (isWithin(number, 0x323, 0x33f) || isWithin(number, 0xb03, 0xb1f)) return 0;
        if (isWithin(number, 0x7a0, 0x7a4) || isWithin(number, 0xf11, 0xf15)) return 0;
        (uint256 word, uint256 mask, uint256 shift) = field(number);
        return mask == 0 ? Trap.raiseIllegal(a) : (a.get(word) >> shift) & mask;
    }

    function readStatus(Trace memory a, uint256 fields) private pure returns (uint256 value) {
        value = a.get(Word.MSTATUS) & fields;
        if (value & Status.FS == Status.FS) value |= 1 << 63;
    }

    function write(Trace memory a, uint256 number, uint256 value) private pure {
        if (number == SSTATUS) return a.merge(Word.MSTATUS, SSTATUS_FIELDS, value);
        if (number == MSTATUS) {
            bool isReservedLevel = Bits.field(value, Status.MPP_SHIFT, 2) == 2;
            return a.merge(Word.MSTATUS, MSTATUS_FIELDS, isReservedLevel ? value & ~Status.MPP : value);
        }
        if (number == SIE) return a.merge(Word.MIE, Trap.delegatedInterrupts(a), value);
        if (number == SIP) return a.merge(Word.MIP, Trap.delegatedInterrupts(a) & SSIP, value);
        if (number == MIP) return a.merge(Word.MIP, Trap.SUPERVISOR_INTERRUPTS, value);
        if (number == SATP && value >> 60 != 0 && value >> 60 != Mmu.SV39) return;
        (uint256 word, uint256 mask, uint256 shift) = field(number);
        if (number == MCYCLE || number == MINSTRET) {
            // The next instruction must see `value`, and this step is still to be counted. All ones is minus one.
            return a.set(word, hasCounterBit(a, Word.MCOUNTINHIBIT, number) ? value : value + ALL);
        }
        if (mask != 0) a.merge(word, mask << shift, value << shift);
        if (isWithin(number, FFLAGS, FCSR)) Float.markDirty(a);
    }

    /// @dev For a register that is a bit field of one word: that word, the mask and the shift. For any other, the
    /// mask is zero.
    function field(uint256 number) private pure returns (uint256 word, uint256 mask, uint256 shift) {
        if (number == FFLAGS) return (Word.FCSR, 0x1f, 0);
        if (number == FRM) return (Word.FCSR, 7, 5);
        if (number == FCSR) return (Word.FCSR, 0xff, 0);
        if (number == 0x105) return (Word.STVEC, ALL ^ 2, 0);
        if (number == 0x106) return (Word.SCOUNTEREN, COUNTERS, 0);
        if (number == 0x10a) return (Word.ENVCFG, 1, 1);
        if (number == 0x140) return (Word.SSCRATCH, ALL, 0);
        if (number == 0x141) return (Word.SEPC, ALL ^ 1, 0);
        if (number == 0x142) return (Word.SCAUSE, ALL, 0);
        if (number == 0x143) return (Word.STVAL, ALL, 0);
        if (number == SATP) return (Word.SATP, ALL, 0);
        if (number == 0x302) return (Word.MEDELEG, DELEGABLE_EXCEPTIONS, 0);
        if (number == 0x303) return (Word.MIDELEG, Trap.SUPERVISOR_INTERRUPTS, 0);
        if (number == 0x304) return (Word.MIE, Trap.ALL_INTERRUPTS, 0);
        if (number == 0x305) return (Word.MTVEC, ALL ^ 2, 0);
        if (number == 0x306) return (Word.MCOUNTEREN, COUNTERS, 0);
        if (number == 0x30a) return (Word.ENVCFG, 1, 0);
        if (number == 0x320) return (Word.MCOUNTINHIBIT, CYCLE_BIT | INSTRET_BIT, 0);
        if (number == 0x340) return (Word.MSCRATCH, ALL, 0);
        if (number == 0x341) return (Word.MEPC, ALL ^ 1, 0);
        if (number == 0x342) return (Word.MCAUSE, ALL, 0);
        if (number == 0x343) return (Word.MTVAL, ALL, 0);
        if (number == MCYCLE || number == CYCLE) return (Word.MCYCLE, ALL, 0);
        if (number == TIME) return (Word.MTIME, ALL, 0);
        if (number == MINSTRET || number == INSTRET) return (Word.MINSTRET, ALL, 0);
        return (0, 0, 0);
    }

    /// @dev Whether `word` has the bit of the counter whose register is `number`.
    function hasCounterBit(Trace memory a, uint256 word, uint256 number) private pure returns (bool) {
        return (a.get(word) >> (number & 3)) & 1 != 0;
    }

    function isWithin(uint256 number, uint256 first, uint256 last) private pure returns (bool) {
        return first <= number && number <= last;
    }
}
