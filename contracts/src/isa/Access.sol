// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {FloatUnit} from "../FloatUnit.sol";
import {Merkle} from "../Merkle.sol";
import {Leaf} from "../merkle/Leaf.sol";

/// @dev A step's view of the state. It allows only the accesses that the log lists, in their order.
struct Trace {
    /// Only the leaves that the listed accesses touch have their content.
    Leaf[8] processor;
    /// The leaves of memory that they touch, in ascending order.
    Leaf[] memoryLeaves;
    /// Each listed access, as the little-endian number of its bytes, and then `Access.END`.
    uint256[] accesses;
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
    /// @dev No access has this number.
    uint256 internal constant END = 4;

    /// @dev Reads a word of the processor state.
    function get(Trace memory a, uint256 word) internal pure returns (uint256) {
        expect(a, GET | (word << 8));
        return a.processor[word >> 4].read(word << 3, 8);
    }

    /// @dev Writes the low 64 bits of `value` into a word of the processor state.
    function set(Trace memory a, uint256 word, uint256 value) internal pure {
        expect(a, SET | (word << 8));
        a.processor[word >> 4].write(word << 3, 8, value);
    }

    /// @dev Reads 1 to 8 bytes that lie in one page of memory.
    function read(Trace memory a, uint256 physical, uint256 length) internal pure returns (uint256 value) {
        expect(a, READ | (length << 8) | (physical << 16));
        uint256 head = bytesInQuarter(physical, length);
        value = leafAt(a, physical).read(physical, head);
        if (head < length) value |= leafAt(a, physical + head).read(physical + head, length - head) << (8 * head);
    }

    /// @dev Writes the low 1 to 8 bytes of `value` into one page of memory.
    function write(Trace memory a, uint256 physical, uint256 length, uint256 value) internal pure {
        expect(a, WRITE | (length << 8) | (physical << 16));
        uint256 head = bytesInQuarter(physical, length);
        leafAt(a, physical).write(physical, head, value);
        if (head < length) leafAt(a, physical + head).write(physical + head, length - head, value >> (8 * head));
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
        unchecked {
            if (a.accesses[a.made++] != access) revert OtherAccesses();
        }
    }

    /// @dev The leaf of a byte that a listed access touches.
    function leafAt(Trace memory a, uint256 physical) private pure returns (Leaf memory leaf) {
        uint256 index = physical / Merkle.LEAF_BYTES;
        for (uint256 place = 0; place < a.memoryLeaves.length; ++place) {
            leaf = a.memoryLeaves[place];
            if (leaf.index == index) break;
        }
    }

    /// @dev How many of `length` bytes from `physical` lie in the same quarter of a leaf as the first.
    function bytesInQuarter(uint256 physical, uint256 length) private pure returns (uint256) {
        uint256 left = 32 - (physical & 31);
        return length < left ? length : left;
    }
}
