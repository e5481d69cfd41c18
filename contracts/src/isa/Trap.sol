// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Trace} from "./Access.sol";
import {Privilege, Status, Word} from "./Processor.sol";

/// @notice Exceptions and interrupts: which is due, taking one, and returning from one. See
/// `verifier/src/isa/trap.rs`.
library Trap {
    uint256 internal constant MISALIGNED_FETCH = 0;
    uint256 internal constant FETCH_ACCESS = 1;
    uint256 internal constant ILLEGAL_INSTRUCTION = 2;
    uint256 internal constant BREAKPOINT = 3;
    uint256 internal constant LOAD_ACCESS = 5;
    uint256 internal constant STORE_ACCESS = 7;
    /// @dev A call from another level has this cause plus that level.
    uint256 internal constant USER_CALL = 8;
    uint256 internal constant FETCH_PAGE = 12;
    uint256 internal constant LOAD_PAGE = 13;
    uint256 internal constant STORE_PAGE = 15;

    uint256 internal constant MSIP = 1 << 3;
    uint256 internal constant SUPERVISOR_INTERRUPTS = 0x222;
    uint256 internal constant ALL_INTERRUPTS = 0xaaa;
    uint256 private constant MTIP = 1 << 7;
    uint256 private constant INTERRUPT = 1 << 63;

    /// @dev `Isa` fills in the instruction's bits as the trap's value.
    function raiseIllegal(Trace memory a) internal pure returns (uint256) {
        return a.raise(ILLEGAL_INSTRUCTION, 0);
    }

    /// @dev The value of `mip`. The timer's bit is not stored: it follows from the time.
    function mip(Trace memory a) internal pure returns (uint256) {
        uint256 time = a.get(Word.MTIME);
        uint256 timer = time >= a.get(Word.MTIMECMP) ? MTIP : 0;
        return (a.get(Word.MIP) & (SUPERVISOR_INTERRUPTS | MSIP)) | timer;
    }

    function delegatedInterrupts(Trace memory a) internal pure returns (uint256) {
        return a.get(Word.MIDELEG) & SUPERVISOR_INTERRUPTS;
    }

    /// @dev Raises the interrupt that this step takes, if there is one.
    function raisePendingInterrupt(Trace memory a) internal pure {
        uint256 due = dueInterrupts(a);
        if (due == 0) return;
        // The machine's external interrupt would come first, but no device raises it.
        uint8[5] memory byUrgency = [3, 7, 9, 1, 5];
        uint256 rank = 0;
        while ((due >> byUrgency[rank]) & 1 == 0) ++rank;
        a.raise(INTERRUPT | byUrgency[rank], 0);
    }

    /// @dev Enters the handler of the trap that `a` has, and returns its address.
    function take(Trace memory a, uint256 pc) internal pure returns (uint256) {
        uint256 from = Privilege.current(a);
        bool isInterrupt = a.trapCause & INTERRUPT != 0;
        uint256 number = a.trapCause & ~INTERRUPT;
        bool isDelegated = false;
        if (from != Privilege.MACHINE) {
            uint256 delegated = isInterrupt ? delegatedInterrupts(a) : a.get(Word.MEDELEG);
            isDelegated = (delegated >> number) & 1 != 0;
        }
        uint256 mstatus = a.get(Word.MSTATUS);
        if (isDelegated) {
            mstatus = copyBit(mstatus, Status.SIE, Status.SPIE) & ~(Status.SIE | Status.SPP);
            a.set(Word.MSTATUS, mstatus | (from * Status.SPP));
        } else {
            mstatus = copyBit(mstatus, Status.MIE, Status.MPIE) & ~(Status.MIE | Status.MPP);
            a.set(Word.MSTATUS, mstatus | (from << Status.MPP_SHIFT));
        }
        a.set(Word.PRIVILEGE, isDelegated ? Privilege.SUPERVISOR : Privilege.MACHINE);
        a.set(isDelegated ? Word.SEPC : Word.MEPC, pc);
        a.set(isDelegated ? Word.SCAUSE : Word.MCAUSE, a.trapCause);
        a.set(isDelegated ? Word.STVAL : Word.MTVAL, a.trapValue);
        uint256 vector = a.get(isDelegated ? Word.STVEC : Word.MTVEC);
        return (vector & ~uint256(3)) + (isInterrupt && vector & 1 != 0 ? 4 * number : 0);
    }

    /// @dev Refuses an instruction of S-mode to U-mode, and to S-mode too if `guard` is set in `mstatus`.
    function requireSupervisor(Trace memory a, uint256 guard) internal pure {
        uint256 privilege = Privilege.current(a);
        if (privilege == Privilege.MACHINE) return;
        if (privilege == Privilege.USER || a.get(Word.MSTATUS) & guard != 0) raiseIllegal(a);
    }

    function mret(Trace memory a) internal pure returns (uint256) {
        if (Privilege.current(a) != Privilege.MACHINE) return raiseIllegal(a);
        uint256 old = a.get(Word.MSTATUS);
        uint256 mstatus = (copyBit(old, Status.MPIE, Status.MIE) & ~Status.MPP) | Status.MPIE;
        return resume(a, Privilege.fromBits(old >> Status.MPP_SHIFT), mstatus, Word.MEPC);
    }

    function sret(Trace memory a) internal pure returns (uint256) {
        requireSupervisor(a, Status.TSR);
        if (a.trapped) return 0;
        uint256 old = a.get(Word.MSTATUS);
        uint256 mstatus = (copyBit(old, Status.SPIE, Status.SIE) & ~Status.SPP) | Status.SPIE;
        return resume(a, old & Status.SPP != 0 ? Privilege.SUPERVISOR : Privilege.USER, mstatus, Word.SEPC);
    }

    /// @dev Moves time to the timer's deadline if only that can wake the hart.
    function wfi(Trace memory a) internal pure {
        requireSupervisor(a, Status.TW);
        if (a.trapped) return;
        uint256 enabled = a.get(Word.MIE);
        if (enabled & MTIP != 0 && mip(a) & enabled == 0) {
            a.set(Word.MTIME, a.get(Word.MTIMECMP));
            a.set(Word.PHASE, 0);
        }
    }

    /// @dev The pending interrupts of the highest level that takes any now.
    function dueInterrupts(Trace memory a) private pure returns (uint256) {
        uint256 enabled = a.get(Word.MIE);
        if (enabled == 0) return 0;
        uint256 pending = mip(a) & enabled;
        if (pending == 0) return 0;
        uint256 privilege = Privilege.current(a);
        uint256 mstatus = a.get(Word.MSTATUS);
        uint256 delegated = delegatedInterrupts(a);
        bool isMachineOpen = privilege != Privilege.MACHINE || mstatus & Status.MIE != 0;
        if (pending & ~delegated != 0 && isMachineOpen) return pending & ~delegated;
        if (privilege == Privilege.MACHINE) return 0;
        return privilege == Privilege.USER || mstatus & Status.SIE != 0 ? pending & delegated : 0;
    }

    function resume(Trace memory a, uint256 to, uint256 mstatus, uint256 epc) private pure returns (uint256) {
        a.set(Word.MSTATUS, to == Privilege.MACHINE ? mstatus : mstatus & ~Status.MPRV);
        a.set(Word.PRIVILEGE, to);
        return a.get(epc) & ~uint256(1);
    }

    /// @dev `value`, with its bit `from` copied to its bit `to`. Both are masks.
    function copyBit(uint256 value, uint256 from, uint256 to) private pure returns (uint256) {
        return value & from != 0 ? value | to : value & ~to;
    }
}
