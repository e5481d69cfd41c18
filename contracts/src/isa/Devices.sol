// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Trace} from "./Access.sol";
import {Processor, Word} from "./Processor.sol";
import {Trap} from "./Trap.sol";

/// @notice The CLINT, the UART, power-off, and Spike's `tohost` convention. See `verifier/src/isa/devices.rs`.
/// @dev The console is not part of the state, so nothing here prints.
library Devices {
    using Bits for uint256;

    uint256 private constant POWER = 0x10_0000;
    uint256 private constant POWER_END = 0x10_1000;
    uint256 private constant CLINT = 0x200_0000;
    uint256 private constant CLINT_END = 0x201_0000;
    uint256 private constant UART = 0x1000_0000;
    uint256 private constant UART_END = 0x1000_0100;

    uint256 private constant POWER_OFF = 0x5555;
    uint256 private constant POWER_FAIL = 0x3333;
    uint256 private constant POWER_RESET = 0x7777;
    uint256 private constant RESET_EXIT_CODE = 255;

    uint256 private constant CLINT_MSIP = CLINT;
    uint256 private constant CLINT_MTIMECMP = 0x200_4000;
    uint256 private constant CLINT_MTIME = 0x200_bff8;

    uint256 private constant TOHOST_DELAY_STEPS = 64;
    uint256 private constant SYS_WRITE = 64;
    uint256 private constant SYS_EXIT = 93;
    uint256 private constant MINUS_ENOSYS = 2 ** 64 - 38;

    /// @dev Whether a device takes an access of `length` bytes at `physical`. It must be aligned.
    function isDevice(uint256 physical, uint256 length) internal pure returns (bool) {
        if (physical % length != 0) return false;
        if (physical >= UART) return physical < UART_END;
        if (physical >= CLINT) return physical < CLINT_END;
        return physical >= POWER && physical < POWER_END;
    }

    /// @dev Reads a register, where `isDevice` holds.
    function load(Trace memory a, uint256 physical, uint256 length) internal pure returns (uint256) {
        if (physical >= UART) return readUart(a, physical % 8);
        if (physical >= CLINT) return readClint(a, aligned(physical)).field(8 * (physical % 8), 8 * length);
        return 0;
    }

    /// @dev Writes a register, where `isDevice` holds.
    function store(Trace memory a, uint256 physical, uint256 length, uint256 value) internal pure {
        value = value.field(0, 8 * length);
        if (physical >= UART) {
            writeUart(a, physical % 8, value & 0xff);
        } else if (physical >= CLINT) {
            uint256 register = aligned(physical);
            uint256 merged = replaceBytes(readClint(a, register), physical % 8, length, value);
            if (register == CLINT_MSIP) a.merge(Word.MIP, Trap.MSIP, (merged & 1) * Trap.MSIP);
            else if (register == CLINT_MTIMECMP) a.set(Word.MTIMECMP, merged);
            else if (register == CLINT_MTIME) a.set(Word.MTIME, merged);
        } else if (physical == POWER) {
            uint256 command = value & 0xffff;
            if (command == POWER_OFF) halt(a, 0);
            else if (command == POWER_FAIL) halt(a, value.field(16, 16));
            else if (command == POWER_RESET) halt(a, RESET_EXIT_CODE);
        }
    }

    /// @dev Schedules the request to be served, if this write into memory touches `tohost`.
    function watchTohost(Trace memory a, uint256 physical, uint256 length) internal pure {
        uint256 tohost = aligned(a.get(Word.TOHOST));
        if (physical + length <= tohost || physical >= tohost + 8) return;
        if (physical + length >= tohost + 8) a.set(Word.TOHOST_WAIT, 1);
        else if (a.get(Word.TOHOST_WAIT) == 0) a.set(Word.TOHOST_WAIT, TOHOST_DELAY_STEPS);
    }

    /// @dev Serves a `tohost` request that is due. It runs at the end of each step.
    function pollTohost(Trace memory a) internal pure {
        uint256 wait = a.get(Word.TOHOST_WAIT);
        if (wait == 0) return;
        a.set(Word.TOHOST_WAIT, wait - 1);
        if (wait == 1) serveTohost(a);
    }

    function serveTohost(Trace memory a) private pure {
        uint256 tohost = a.get(Word.TOHOST);
        uint256 request = readWord(a, tohost);
        if (request == 0) return;
        writeWord(a, tohost, 0);
        if (request >> 48 != 0) return;
        if (request & 1 != 0) return halt(a, request >> 1);

        uint256 systemCall = readWord(a, request);
        uint256 first = readWord(a, request + 8);
        readWord(a, request + 16);
        uint256 length = readWord(a, request + 24);
        if (systemCall == SYS_EXIT) halt(a, first);
        else writeWord(a, request, systemCall == SYS_WRITE ? length : MINUS_ENOSYS);
        writeWord(a, a.get(Word.FROMHOST), 1);
    }

    /// @dev The aligned word at `physical`, or zero if that is no memory.
    function readWord(Trace memory a, uint256 physical) private pure returns (uint256) {
        return Processor.isMemory(a, physical) ? a.read(aligned(physical), 8) : 0;
    }

    function writeWord(Trace memory a, uint256 physical, uint256 value) private pure {
        if (Processor.isMemory(a, physical)) a.write(aligned(physical), 8, value);
    }

    function halt(Trace memory a, uint256 exitCode) private pure {
        a.set(Word.HALT, (exitCode << 1) | 1);
    }

    function readClint(Trace memory a, uint256 register) private pure returns (uint256) {
        if (register == CLINT_MSIP) return Bits.toBit(a.get(Word.MIP) & Trap.MSIP != 0);
        if (register == CLINT_MTIMECMP) return a.get(Word.MTIMECMP);
        if (register == CLINT_MTIME) return a.get(Word.MTIME);
        return 0;
    }

    /// @dev The byte of the UART's word that backs a register, or zero if none does. The divisor latch takes bytes 5
    /// and 6, since registers 5 and 6 are constant.
    function uartSlot(uint256 registers, uint256 offset) private pure returns (uint256) {
        bool isLatchOpen = registers.field(31, 1) != 0;
        if (offset < 2 && isLatchOpen) return 5 + offset;
        return offset == 5 || offset == 6 ? 0 : offset;
    }

    /// @dev The transmitter is always empty, and nothing is ever received.
    function readUart(Trace memory a, uint256 offset) private pure returns (uint256) {
        uint256 registers = a.get(Word.UART);
        if (offset == 2) {
            uint256 fifo = registers.field(16, 1) != 0 ? 0xc0 : 0;
            return fifo | (registers.field(9, 1) != 0 ? 2 : 1);
        }
        if (offset == 5) return 0x60;
        if (offset == 6) return 0xb0;
        uint256 slot = uartSlot(registers, offset);
        return slot == 0 ? 0 : registers.field(8 * slot, 8);
    }

    function writeUart(Trace memory a, uint256 offset, uint256 value) private pure {
        uint256 registers = a.get(Word.UART);
        uint256 slot = uartSlot(registers, offset);
        if (slot != 0) a.set(Word.UART, replaceBytes(registers, slot, 1, slot == 1 ? value & 0x0f : value));
    }

    /// @dev `word` with `length` bytes from byte `first` on replaced by `value`, which fits them.
    function replaceBytes(uint256 word, uint256 first, uint256 length, uint256 value) private pure returns (uint256) {
        return (word & ~(Bits.mask(8 * length) << (8 * first))) | (value << (8 * first));
    }

    function aligned(uint256 physical) private pure returns (uint256) {
        return physical & ~uint256(7);
    }
}
