// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {FloatUnit} from "../FloatUnit.sol";
import {Leaves} from "../merkle/Leaves.sol";

/// @dev A step's view of the state. It allows only the accesses that the log lists, in their order.
struct Trace {
    Leaves processor;
    Leaves memoryLeaves;
    /// Each listed access, as the little-endian number of its bytes. The first `listed` are in use.
    uint256[] accesses;
    uint256 listed;
    uint256 made;
    /// Where the Rust code returns a trap as an error, this code sets these three and returns. Its caller must look.
    bool trapped;
    uint256 trapCause;
    uint256 trapValue;
    FloatUnit floatUnit;
}

using Access for Trace global;

/// @notice Reads and writes of a machine's state. See the trait `Access` in `verifier/src/isa.rs`.
/// @dev The order of accesses is part of the log, and Solidity evaluates operands and arguments in no fixed order.
/// So no statement may make two accesses, unless `&&` or `||` orders them or one needs the other's result.
library Access {
    /// @notice The step makes other accesses than the log lists.
    error OtherAccesses();

    uint256 internal constant GET = 0;
    uint256 internal constant SET = 1;
    uint256 internal constant READ = 2;
    uint256 internal constant WRITE = 3;

    /// @dev Reads a word of the processor state.
    function get(Trace memory a, uint256 word) internal pure returns (uint256) {
        expect(a, GET | (word << 8));
        return a.processor.read(8 * word, 8);
    }

    /// @dev Writes the low 64 bits of `value` into a word of the processor state.
    function set(Trace memory a, uint256 word, uint256 value) internal pure {
        expect(a, SET | (word << 8));
        a.processor.write(8 * word, 8, value);
    }

    /// @dev Reads 1 to 8 bytes that lie in one page of memory.
    function read(Trace memory a, uint256 physical, uint256 length) internal pure returns (uint256) {
        expect(a, READ | (length << 8) | (physical << 16));
        return a.memoryLeaves.read(physical, length);
    }

    /// @dev Writes the low 1 to 8 bytes of `value` into one page of memory.
    function write(Trace memory a, uint256 physical, uint256 length, uint256 value) internal pure {
        expect(a, WRITE | (length << 8) | (physical << 16));
        a.memoryLeaves.write(physical, length, value);
    }

    /// @dev Reads an integer register.
    function x(Trace memory a, uint256 register) internal pure returns (uint256) {
        return register == 0 ? 0 : get(a, register);
    }

    /// @dev Writes an integer register. A write to x0 is dropped.
    function setX(Trace memory a, uint256 register, uint256 value) internal pure {
        if (register != 0) set(a, register, value);
    }

    /// @dev Reads a word, and writes it back with the bits of `mask` taken from `value`.
    function merge(Trace memory a, uint256 word, uint256 mask, uint256 value) internal pure {
        uint256 old = get(a, word);
        set(a, word, (old & ~mask) | (value & mask));
    }

    /// @dev Notes a trap. Returns zero, for a caller that must return some value.
    function raise(Trace memory a, uint256 cause, uint256 value) internal pure returns (uint256) {
        a.trapped = true;
        a.trapCause = cause;
        a.trapValue = value;
        return 0;
    }

    function expect(Trace memory a, uint256 access) private pure {
        if (a.made == a.listed || a.accesses[a.made++] != access) revert OtherAccesses();
    }
}
