// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {FloatUnit} from "./FloatUnit.sol";
import {Isa} from "./Isa.sol";
import {Merkle} from "./Merkle.sol";
import {Reader} from "./Reader.sol";
import {Access, Trace} from "./isa/Access.sol";
import {Processor} from "./isa/Processor.sol";
import {Leaf} from "./merkle/Leaf.sol";
import {Multiproof, Node} from "./merkle/Multiproof.sol";

/// @dev The leaves that the accesses of a log touch.
struct TouchedLeaves {
    bool[8] processor;
    /// Two for each access that a log may have. The first `memoryCount` are in use, in ascending order.
    uint256[48] memoryIndices;
    uint256 memoryCount;
    uint256 memoryAccesses;
}

/// @notice Replays one step against nothing but a state hash. See `verifier/src/access_log.rs`.
/// @dev A log lists the step's accesses, then the leaves that they touch, then the proof of those leaves.
library AccessLog {
    /// @notice The access log has a version other than 1.
    error UnknownVersion(uint256 version);
    /// @notice An access is of no known kind, or out of range.
    error MalformedAccess();
    /// @notice The log lists accesses that the step does not make.
    error AccessesLeftOver();
    /// @notice The log is longer, or lists more accesses, than that of any step.
    error TooLong();
    /// @notice The log's proof does not lead to the agreed state hash.
    error OtherState();

    uint256 private constant VERSION = 1;
    /// @dev These bound the gas that a false log can burn, and no true one exceeds them. A step locates at most
    /// four addresses with 68 accesses each, makes at most 135 to serve `tohost`, and fewer than 60 others. Of
    /// those, at most 12 read page tables, 4 are the instruction's own in memory, and 8 serve `tohost` there.
    uint256 private constant MAX_LOG_BYTES = 24 * 1024;
    uint256 private constant MAX_ACCESSES = 512;
    uint256 private constant MAX_MEMORY_ACCESSES = 24;

    /// @dev The state hash after the step from the state hash `before`. It reverts if `log` is not that step's.
    function nextHash(bytes32 before, bytes calldata log, FloatUnit floatUnit) internal pure returns (bytes32) {
        Trace memory a;
        a.floatUnit = floatUnit;
        Leaf[] memory processorLeaves;
        {
            bytes calldata accesses;
            (accesses, log) = takeAccesses(log);
            processorLeaves = listAccesses(a, accesses);
        }
        log = load(processorLeaves, log);
        log = load(a.memoryLeaves, log);

        Isa.step(a);
        if (a.accesses[a.made] != Access.END) revert AccessesLeftOver();

        Node memory processor;
        Node memory memoryRoot;
        (processor, log) = Multiproof.root(Merkle.PROCESSOR_HEIGHT, toNodes(processorLeaves), log);
        (memoryRoot, log) = Multiproof.root(Merkle.MEMORY_HEIGHT, toNodes(a.memoryLeaves), log);
        Reader.requireEnd(log);
        if (Merkle.join(processor.oldLabel, memoryRoot.oldLabel) != before) revert OtherState();
        return Merkle.join(processor.newLabel, memoryRoot.newLabel);
    }

    function takeAccesses(bytes calldata log) private pure returns (bytes calldata accesses, bytes calldata rest) {
        if (log.length > MAX_LOG_BYTES) revert TooLong();
        uint256 number;
        (number, log) = Reader.takeNumber(log, 1);
        if (number != VERSION) revert UnknownVersion(number);
        (number, log) = Reader.takeNumber(log, 2);
        if (number > 2 * MAX_ACCESSES + 5 * MAX_MEMORY_ACCESSES) revert TooLong();
        return Reader.take(log, number);
    }

    /// @dev Lists the accesses in `a`, with the leaves of memory that they touch. Returns those of the processor.
    function listAccesses(Trace memory a, bytes calldata accesses) private pure returns (Leaf[] memory) {
        a.accesses = new uint256[](accesses.length / 2 + 1);
        TouchedLeaves memory touched;
        uint256 count = 0;
        unchecked {
            for (uint256 offset = 0; offset < accesses.length; ++count) {
                uint256 kind = uint8(accesses[offset]);
                if (kind <= Access.SET && offset + 1 < accesses.length) {
                    uint256 word = uint8(accesses[offset + 1]);
                    if (word >= Processor.WORDS) revert MalformedAccess();
                    touched.processor[word >> 4] = true;
                    a.accesses[count] = kind | (word << 8);
                    offset += 2;
                } else {
                    (uint256 access,) = Reader.takeNumber(accesses[offset:], 7);
                    touchMemory(touched, access);
                    a.accesses[count] = access;
                    offset += 7;
                }
            }
        }
        a.accesses[count] = Access.END;
        a.memoryLeaves = new Leaf[](touched.memoryCount);
        for (uint256 place = 0; place < touched.memoryCount; ++place) {
            a.memoryLeaves[place].index = touched.memoryIndices[place];
        }
        return touchedOfProcessor(a, touched.processor);
    }

    function touchedOfProcessor(Trace memory a, bool[8] memory isTouched) private pure returns (Leaf[] memory leaves) {
        uint256 count = 0;
        for (uint256 index = 0; index < isTouched.length; ++index) {
            if (isTouched[index]) ++count;
        }
        leaves = new Leaf[](count);
        count = 0;
        for (uint256 index = 0; index < isTouched.length; ++index) {
            a.processor[index].index = index;
            if (isTouched[index]) leaves[count++] = a.processor[index];
        }
    }

    function touchMemory(TouchedLeaves memory touched, uint256 access) private pure {
        if (++touched.memoryAccesses > MAX_MEMORY_ACCESSES) revert TooLong();
        uint256 kind = access & 0xff;
        uint256 length = (access >> 8) & 0xff;
        uint256 first = access >> 16;
        if (kind > Access.WRITE || length == 0 || length > 8 || first + length > Processor.ADDRESS_SPACE) {
            revert MalformedAccess();
        }
        uint256 firstLeaf = first / Merkle.LEAF_BYTES;
        uint256 lastLeaf = (first + length - 1) / Merkle.LEAF_BYTES;
        insert(touched, firstLeaf);
        if (lastLeaf != firstLeaf) insert(touched, lastLeaf);
    }

    /// @dev Adds a leaf of memory in its place, unless it is there.
    function insert(TouchedLeaves memory touched, uint256 index) private pure {
        uint256[48] memory indices = touched.memoryIndices;
        unchecked {
            uint256 place = 0;
            while (place < touched.memoryCount && indices[place] < index) ++place;
            if (place < touched.memoryCount && indices[place] == index) return;
            for (uint256 last = touched.memoryCount++; last > place; --last) {
                indices[last] = indices[last - 1];
            }
            indices[place] = index;
        }
    }

    /// @dev Takes the content of `leaves` off `log`, and returns the rest.
    function load(Leaf[] memory leaves, bytes calldata log) private pure returns (bytes calldata) {
        for (uint256 place = 0; place < leaves.length; ++place) {
            log = leaves[place].load(log);
        }
        return log;
    }

    function toNodes(Leaf[] memory leaves) private pure returns (Node[] memory nodes) {
        nodes = new Node[](leaves.length);
        for (uint256 place = 0; place < leaves.length; ++place) {
            nodes[place] = leaves[place].toNode();
        }
    }
}
