// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {FloatUnit} from "./FloatUnit.sol";
import {Isa} from "./Isa.sol";
import {Merkle} from "./Merkle.sol";
import {Reader} from "./Reader.sol";
import {Access, Trace} from "./isa/Access.sol";
import {Processor} from "./isa/Processor.sol";
import {Multiproof, Node} from "./merkle/Multiproof.sol";

/// @notice Replays one step against nothing but a state hash. See `verifier/src/access_log.rs`.
/// @dev A log lists the step's accesses, then the leaves that they touch, then the proof of those leaves.
library AccessLog {
    /// @notice The access log has a version other than 1.
    error UnknownVersion(uint256 version);
    /// @notice An access is of no known kind, or out of range.
    error MalformedAccess();
    /// @notice The log lists accesses that the step does not make.
    error AccessesLeftOver();
    /// @notice The log's proof does not lead to the agreed state hash.
    error OtherState();

    uint256 private constant VERSION = 1;
    /// @dev These bound the gas that a false log can burn, and no true one reaches them. A step locates at most
    /// four addresses with 68 accesses each, makes at most 135 to serve `tohost`, and fewer than 60 others.
    uint256 private constant MAX_ACCESSES = 512;
    uint256 private constant MAX_MEMORY_LEAVES = 24;

    /// @dev The state hash after the step from the state hash `before`. It reverts if `log` is not that step's.
    function nextHash(bytes32 before, bytes calldata log, FloatUnit floatUnit) internal pure returns (bytes32) {
        Trace memory a;
        a.floatUnit = floatUnit;
        log = takeAccesses(a, log);
        log = a.processor.load(log);
        log = a.memoryLeaves.load(log);

        Isa.step(a);
        if (a.made != a.listed) revert AccessesLeftOver();

        Node memory processor;
        Node memory memoryRoot;
        (processor, log) = Multiproof.root(Merkle.PROCESSOR_HEIGHT, a.processor.toNodes(), log);
        (memoryRoot, log) = Multiproof.root(Merkle.MEMORY_HEIGHT, a.memoryLeaves.toNodes(), log);
        Reader.requireEnd(log);
        if (Merkle.join(processor.oldLabel, memoryRoot.oldLabel) != before) revert OtherState();
        return Merkle.join(processor.newLabel, memoryRoot.newLabel);
    }

    /// @dev Lists the accesses in `a`, with the leaves that they touch. Returns the rest of the log.
    function takeAccesses(Trace memory a, bytes calldata log) private pure returns (bytes calldata) {
        uint256 number;
        (number, log) = Reader.takeNumber(log, 1);
        if (number != VERSION) revert UnknownVersion(number);
        (number, log) = Reader.takeNumber(log, 2);
        if (number > 7 * MAX_ACCESSES) revert AccessesLeftOver();
        bytes calldata accesses;
        (accesses, log) = Reader.take(log, number);

        a.accesses = new uint256[](accesses.length / 2);
        a.processor.indices = new uint256[](2 ** Merkle.PROCESSOR_HEIGHT);
        a.memoryLeaves.indices = new uint256[](MAX_MEMORY_LEAVES);
        while (accesses.length > 0) {
            if (a.listed == MAX_ACCESSES) revert AccessesLeftOver();
            bool isOfProcessor = uint8(accesses[0]) <= Access.SET;
            (number, accesses) = Reader.takeNumber(accesses, isOfProcessor ? 2 : 7);
            a.accesses[a.listed++] = number;
            if (isOfProcessor) touchWord(a, number >> 8);
            else touchMemory(a, number);
        }
        return log;
    }

    function touchWord(Trace memory a, uint256 word) private pure {
        if (word >= Processor.WORDS) revert MalformedAccess();
        a.processor.touch(8 * word);
    }

    function touchMemory(Trace memory a, uint256 access) private pure {
        uint256 kind = access & 0xff;
        uint256 length = (access >> 8) & 0xff;
        uint256 first = access >> 16;
        if (kind > Access.WRITE || length == 0 || length > 8 || first + length > Processor.ADDRESS_SPACE) {
            revert MalformedAccess();
        }
        a.memoryLeaves.touch(first);
        a.memoryLeaves.touch(first + length - 1);
    }
}
