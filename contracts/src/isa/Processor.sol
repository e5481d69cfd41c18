// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Trace} from "./Access.sol";

/// @notice The index of each 64-bit word of the processor state. See `verifier/src/isa/processor.rs`.
library Word {
    uint256 internal constant PC = 32;
    uint256 internal constant MCYCLE = 33;
    uint256 internal constant MINSTRET = 34;
    uint256 internal constant MTIME = 35;
    uint256 internal constant PHASE = 36;
    uint256 internal constant HALT = 37;
    uint256 internal constant PRIVILEGE = 38;
    uint256 internal constant MSTATUS = 39;
    uint256 internal constant MIE = 40;
    uint256 internal constant MIP = 41;
    uint256 internal constant MTIMECMP = 42;
    uint256 internal constant SATP = 43;
    uint256 internal constant MCOUNTINHIBIT = 44;
    uint256 internal constant RAM_LENGTH = 45;
    uint256 internal constant TOHOST = 46;
    uint256 internal constant TOHOST_WAIT = 47;
    uint256 internal constant MTVEC = 48;
    uint256 internal constant MEPC = 49;
    uint256 internal constant MCAUSE = 50;
    uint256 internal constant MTVAL = 51;
    uint256 internal constant MSCRATCH = 52;
    uint256 internal constant STVEC = 53;
    uint256 internal constant SEPC = 54;
    uint256 internal constant SCAUSE = 55;
    uint256 internal constant STVAL = 56;
    uint256 internal constant SSCRATCH = 57;
    uint256 internal constant MEDELEG = 58;
    uint256 internal constant MIDELEG = 59;
    uint256 internal constant MCOUNTEREN = 60;
    uint256 internal constant SCOUNTEREN = 61;
    uint256 internal constant FCSR = 62;
    uint256 internal constant RESERVATION = 63;
    uint256 internal constant F0 = 64;
    /// @dev Each drive has its start and then its length.
    uint256 internal constant DRIVES = 96;
    uint256 internal constant FROMHOST = 110;
    uint256 internal constant VERSION = 111;
    /// @dev Each drive's name takes two words.
    uint256 internal constant DRIVE_NAMES = 112;
    uint256 internal constant ENVCFG = 126;
    uint256 internal constant UART = 127;
}

/// @notice The fields of `mstatus`.
library Status {
    uint256 internal constant SIE = 1 << 1;
    uint256 internal constant MIE = 1 << 3;
    uint256 internal constant SPIE = 1 << 5;
    uint256 internal constant MPIE = 1 << 7;
    uint256 internal constant SPP = 1 << 8;
    uint256 internal constant MPP_SHIFT = 11;
    uint256 internal constant MPP = 3 << 11;
    uint256 internal constant FS = 3 << 13;
    uint256 internal constant MPRV = 1 << 17;
    uint256 internal constant SUM = 1 << 18;
    uint256 internal constant MXR = 1 << 19;
    uint256 internal constant TVM = 1 << 20;
    uint256 internal constant TW = 1 << 21;
    uint256 internal constant TSR = 1 << 22;
}

/// @notice The privilege levels.
library Privilege {
    uint256 internal constant USER = 0;
    uint256 internal constant SUPERVISOR = 1;
    uint256 internal constant MACHINE = 3;

    function fromBits(uint256 bits) internal pure returns (uint256) {
        return bits & 2 != 0 ? MACHINE : bits & 1;
    }

    function current(Trace memory a) internal pure returns (uint256) {
        return fromBits(a.get(Word.PRIVILEGE));
    }
}

/// @notice Where a machine's memory lies.
library Processor {
    uint256 internal constant WORDS = 128;
    uint256 internal constant PAGE = 4096;
    uint256 internal constant RAM_START = 0x8000_0000;
    uint256 internal constant ADDRESS_SPACE = 1 << 36;
    uint256 internal constant MAX_DRIVES = 7;

    /// @dev The first address of RAM or a drive, and the one after its last. Any start and length are valid: they are
    /// rounded down to whole pages, and clamped to the address space.
    function span(uint256 start, uint256 length) internal pure returns (uint256 first, uint256 end) {
        unchecked {
            start &= ~(PAGE - 1);
            length &= ~(PAGE - 1);
            return (clamp(start), clamp(start + length));
        }
    }

    /// @dev Whether `physical` is in RAM or in a drive.
    function isMemory(Trace memory a, uint256 physical) internal pure returns (bool) {
        if (physical < RAM_START) return false;
        if (contains(RAM_START, a.get(Word.RAM_LENGTH), physical)) return true;
        unchecked {
            for (uint256 word = Word.DRIVES; word < Word.DRIVES + 2 * MAX_DRIVES; word += 2) {
                uint256 start = a.get(word);
                if (contains(start, a.get(word + 1), physical)) return true;
            }
        }
        return false;
    }

    function contains(uint256 start, uint256 length, uint256 physical) private pure returns (bool) {
        (uint256 first, uint256 end) = span(start, length);
        return first <= physical && physical < end;
    }

    function clamp(uint256 physical) private pure returns (uint256) {
        if (physical < RAM_START) return RAM_START;
        return physical < ADDRESS_SPACE ? physical : ADDRESS_SPACE;
    }
}
