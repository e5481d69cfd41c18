// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Trace} from "./isa/Access.sol";
import {Csr} from "./isa/Csr.sol";
import {Decode} from "./isa/Decode.sol";
import {Devices} from "./isa/Devices.sol";
import {Execute} from "./isa/Execute.sol";
import {Mmu} from "./isa/Mmu.sol";
import {Word} from "./isa/Processor.sol";
import {Trap} from "./isa/Trap.sol";

/// @notice The meaning of a step. See `verifier/src/isa.rs`.
/// @dev No content of any word may cause a revert: every state has a next state, however strange.
library Isa {
    uint256 private constant STEPS_PER_TICK = 100;

    /// @dev Takes one step: an instruction, or a trap.
    function step(Trace memory a) internal pure {
        if (a.get(Word.HALT) != 0) return;
        uint256 pc = a.get(Word.PC);
        uint256 next = runInstruction(a, pc);
        if (a.trapped) next = Trap.take(a, pc);
        a.set(Word.PC, next);
        passTime(a);
        Devices.pollTohost(a);
    }

    /// @dev Returns the address of the next instruction, unless there is a trap.
    function runInstruction(Trace memory a, uint256 pc) private pure returns (uint256 next) {
        Trap.raisePendingInterrupt(a);
        if (a.trapped) return 0;
        uint256 bits = Mmu.fetch(a, pc);
        if (a.trapped) return 0;
        next = Execute.execute(a, Decode.decode(bits), pc);
        if (a.trapped && a.trapCause == Trap.ILLEGAL_INSTRUCTION) a.trapValue = bits;
    }

    /// @dev Moves the counters and the clock on by one step.
    function passTime(Trace memory a) private pure {
        uint256 inhibit = a.get(Word.MCOUNTINHIBIT);
        if (inhibit & Csr.CYCLE_BIT == 0) increment(a, Word.MCYCLE);
        if (!a.trapped && inhibit & Csr.INSTRET_BIT == 0) increment(a, Word.MINSTRET);
        uint256 phase = (a.get(Word.PHASE) + 1) % STEPS_PER_TICK;
        a.set(Word.PHASE, phase);
        if (phase == 0) increment(a, Word.MTIME);
    }

    function increment(Trace memory a, uint256 word) private pure {
        a.set(word, a.get(word) + 1);
    }
}
