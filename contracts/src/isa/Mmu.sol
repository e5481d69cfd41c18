// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Trace} from "./Access.sol";
import {Devices} from "./Devices.sol";
import {Privilege, Processor, Status, Word} from "./Processor.sol";
import {Trap} from "./Trap.sol";

/// @dev The type of a memory access.
enum Intent {
    Load,
    Store,
    Fetch
}

/// @notice Sv39 translation, and the fetches, loads and stores that go through it. See `verifier/src/isa/mmu.rs`.
library Mmu {
    using Bits for uint256;

    uint256 internal constant SV39 = 8;
    uint256 private constant VALID = 1;
    uint256 private constant READ = 1 << 1;
    uint256 private constant WRITE = 1 << 2;
    uint256 private constant EXECUTE = 1 << 3;
    uint256 private constant USER = 1 << 4;
    uint256 private constant ACCESSED = 1 << 6;
    uint256 private constant DIRTY = 1 << 7;

    /// @dev The instruction at `pc`: 16 bits or 32.
    function fetch(Trace memory a, uint256 pc) internal pure returns (uint256) {
        if (pc & 1 != 0) return a.raise(Trap.MISALIGNED_FETCH, pc);
        uint256 physical = locate(a, pc, Intent.Fetch);
        if (a.trapped) return 0;
        uint256 low = a.read(physical, 2);
        if (low & 3 != 3) return low;
        uint256 rest = bytesLeftInPage(pc) > 2 ? physical + 2 : locate(a, (pc + 2).wrap(), Intent.Fetch);
        if (a.trapped) return 0;
        return low | (a.read(rest, 2) << 16);
    }

    function load(Trace memory a, uint256 virtualAddress, uint256 length) internal pure returns (uint256 value) {
        uint256 head = bytesLeftInPage(virtualAddress);
        if (length > head) {
            (uint256 first, uint256 second) = locateTwoPages(a, virtualAddress, Intent.Load);
            if (a.trapped) return 0;
            value = a.read(first, head);
            return value | (a.read(second, length - head) << (8 * head));
        }
        uint256 physical = translate(a, virtualAddress, Intent.Load);
        if (a.trapped) return 0;
        if (Processor.isMemory(a, physical)) return a.read(physical, length);
        if (Devices.isDevice(physical, length)) return Devices.load(a, physical, length);
        return accessFault(a, Intent.Load, virtualAddress);
    }

    function store(Trace memory a, uint256 virtualAddress, uint256 length, uint256 value) internal pure {
        uint256 head = bytesLeftInPage(virtualAddress);
        if (length > head) {
            (uint256 first, uint256 second) = locateTwoPages(a, virtualAddress, Intent.Store);
            if (a.trapped) return;
            write(a, first, head, value);
            return write(a, second, length - head, value >> (8 * head));
        }
        uint256 physical = translate(a, virtualAddress, Intent.Store);
        if (a.trapped) return;
        if (Processor.isMemory(a, physical)) write(a, physical, length, value);
        else if (Devices.isDevice(physical, length)) Devices.store(a, physical, length, value);
        else accessFault(a, Intent.Store, virtualAddress);
    }

    /// @dev Writes memory for the guest, which may thereby make a `tohost` request.
    function write(Trace memory a, uint256 physical, uint256 length, uint256 value) internal pure {
        a.write(physical, length, value);
        Devices.watchTohost(a, physical, length);
    }

    /// @dev The physical address of an atomic access, which must be aligned and in memory.
    function locateAtomic(Trace memory a, uint256 virtualAddress, uint256 length, Intent intent)
        internal
        pure
        returns (uint256)
    {
        if (virtualAddress % length != 0) return accessFault(a, intent, virtualAddress);
        return locate(a, virtualAddress, intent);
    }

    /// @dev Translates an address that must be memory and not a device.
    function locate(Trace memory a, uint256 virtualAddress, Intent intent) private pure returns (uint256 physical) {
        physical = translate(a, virtualAddress, intent);
        if (!a.trapped && !Processor.isMemory(a, physical)) accessFault(a, intent, virtualAddress);
    }

    /// @dev Locates an address, and the start of the page after it.
    function locateTwoPages(Trace memory a, uint256 virtualAddress, Intent intent)
        private
        pure
        returns (uint256 first, uint256 second)
    {
        first = locate(a, virtualAddress, intent);
        if (!a.trapped) second = locate(a, (virtualAddress + bytesLeftInPage(virtualAddress)).wrap(), intent);
    }

    function translate(Trace memory a, uint256 virtualAddress, Intent intent) private pure returns (uint256) {
        uint256 privilege = effectivePrivilege(a, intent);
        if (privilege == Privilege.MACHINE) return virtualAddress;
        (uint256 physical, uint256 entry) = walk(a, virtualAddress, intent);
        if (a.trapped) return 0;
        if (allows(entry, privilege, intent, a.get(Word.MSTATUS))) return physical;
        return pageFault(a, intent, virtualAddress);
    }

    /// @dev The level whose permissions apply. It is M-mode wherever addresses are physical.
    function effectivePrivilege(Trace memory a, Intent intent) private pure returns (uint256 privilege) {
        if (a.get(Word.SATP) >> 60 != SV39) return Privilege.MACHINE;
        privilege = Privilege.current(a);
        if (privilege == Privilege.MACHINE && intent != Intent.Fetch) {
            uint256 mstatus = a.get(Word.MSTATUS);
            if (mstatus & Status.MPRV != 0) privilege = Privilege.fromBits(mstatus >> Status.MPP_SHIFT);
        }
    }

    /// @dev Walks the page table to the `entry` that maps an address.
    function walk(Trace memory a, uint256 virtualAddress, Intent intent)
        private
        pure
        returns (uint256 physical, uint256 entry)
    {
        if (virtualAddress.signExtend(39) != virtualAddress) return (pageFault(a, intent, virtualAddress), 0);
        uint256 table = a.get(Word.SATP).field(0, 44) << 12;
        for (uint256 shift = 30; shift >= 12; shift -= 9) {
            if (!Processor.isMemory(a, table)) return (accessFault(a, intent, virtualAddress), 0);
            entry = a.read(table + 8 * virtualAddress.field(shift, 9), 8);
            if (entry & VALID == 0 || entry & (READ | WRITE) == WRITE || entry >> 54 != 0) break;
            table = (entry >> 10) << 12;
            if (entry & (READ | EXECUTE) != 0) {
                if (table.field(0, shift) != 0) break;
                return (table | virtualAddress.field(0, shift), entry);
            }
            if (entry & (USER | ACCESSED | DIRTY) != 0) break;
        }
        return (pageFault(a, intent, virtualAddress), 0);
    }

    function allows(uint256 entry, uint256 privilege, Intent intent, uint256 mstatus) private pure returns (bool) {
        bool isUserPage = entry & USER != 0;
        if (privilege == Privilege.USER) {
            if (!isUserPage) return false;
        } else if (isUserPage && (intent == Intent.Fetch || mstatus & Status.SUM == 0)) {
            return false;
        }
        if (entry & ACCESSED == 0) return false;
        if (intent == Intent.Fetch) return entry & EXECUTE != 0;
        if (intent == Intent.Store) return entry & (WRITE | DIRTY) == WRITE | DIRTY;
        return entry & READ != 0 || (entry & EXECUTE != 0 && mstatus & Status.MXR != 0);
    }

    function bytesLeftInPage(uint256 virtualAddress) private pure returns (uint256) {
        return Processor.PAGE - (virtualAddress % Processor.PAGE);
    }

    function pageFault(Trace memory a, Intent intent, uint256 virtualAddress) private pure returns (uint256) {
        return a.raise([Trap.LOAD_PAGE, Trap.STORE_PAGE, Trap.FETCH_PAGE][uint256(intent)], virtualAddress);
    }

    function accessFault(Trace memory a, Intent intent, uint256 virtualAddress) private pure returns (uint256) {
        return a.raise([Trap.LOAD_ACCESS, Trap.STORE_ACCESS, Trap.FETCH_ACCESS][uint256(intent)], virtualAddress);
    }
}
