// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "./Bits.sol";
import {Merkle} from "./Merkle.sol";
import {ProcessorState, Span} from "./ProcessorState.sol";
import {Reader} from "./Reader.sol";
import {Processor} from "./isa/Processor.sol";

/// @dev The subtree of memory that the drive `input` or `state` has to itself. All is zero if there is none.
struct Part {
    Span addresses;
    uint256 height;
    bytes32 label;
}

/// @dev What a proof of parts says. Nothing in it has been checked against a hash.
struct PartsProof {
    Part input;
    Part state;
    /// The labels of the subtrees that hold no part, from left to right.
    bytes32[] others;
    uint256 count;
}

/// @notice The three parts of a state: its program, its input and its state drive. See `verifier/src/parts.rs`.
library Parts {
    using ProcessorState for bytes;

    /// @notice The bytes are no proof of parts, or one of an unknown version.
    error NotAProofOfParts();

    bytes12 private constant HEADER = "PRTPARTS\x01\x00\x00\x00";

    function parse(bytes calldata proof) internal pure returns (bytes calldata processor, PartsProof memory parts) {
        if (bytes12(proof) != HEADER) revert NotAProofOfParts();
        (, proof) = Reader.take(proof, HEADER.length);
        (processor, proof) = Reader.take(proof, ProcessorState.BYTES);
        parts.input = partOf(processor, "input");
        parts.state = partOf(processor, "state");
        parts.others = new bytes32[](2 * Merkle.MEMORY_HEIGHT);
        Reader.requireEnd(takeLabels(parts, Merkle.MEMORY_HEIGHT, 0, proof));
    }

    /// @dev The label of the memory if the two parts have these labels.
    function memoryLabel(PartsProof memory parts, bytes32 input, bytes32 state) internal pure returns (bytes32) {
        parts.count = 0;
        return labelOf(parts, [input, state], Merkle.MEMORY_HEIGHT, 0);
    }

    /// @dev The label of the memory if the two parts are all zeros.
    function programLabel(PartsProof memory parts) internal pure returns (bytes32) {
        return memoryLabel(parts, Merkle.zeroLabel(parts.input.height), Merkle.zeroLabel(parts.state.height));
    }

    function exists(Part memory part) internal pure returns (bool) {
        return part.addresses.end != 0;
    }

    /// @dev A drive is a part only if it starts at a multiple of its size, rounded up to a power of two, and no other
    /// memory lies within that.
    function partOf(bytes calldata processor, bytes memory name) private pure returns (Part memory none) {
        Span memory span = processor.findDrive(name);
        if (span.end == 0) return none;
        uint256 height = Bits.leadingBit((span.end - span.start) / Merkle.LEAF_BYTES - 1) + 1;
        span.end = span.start + bytesUnder(height);
        uint256 within = Bits.toBit(overlap(processor.ram(), span));
        for (uint256 index = 0; index < Processor.MAX_DRIVES; ++index) {
            within += Bits.toBit(overlap(processor.drive(index), span));
        }
        if (span.start % bytesUnder(height) != 0 || within != 1) return none;
        return Part({addresses: span, height: height, label: 0});
    }

    /// @dev Takes the labels within the subtree of `height` at the address `start` off `proof`.
    function takeLabels(PartsProof memory parts, uint256 height, uint256 start, bytes calldata proof)
        private
        pure
        returns (bytes calldata)
    {
        if (isAboveAPart(parts, height, start)) {
            proof = takeLabels(parts, height - 1, start, proof);
            return takeLabels(parts, height - 1, start + bytesUnder(height - 1), proof);
        }
        bytes32 label;
        (label, proof) = Reader.takeLabel(proof);
        if (isAt(parts.input, start)) parts.input.label = label;
        else if (isAt(parts.state, start)) parts.state.label = label;
        else parts.others[parts.count++] = label;
        return proof;
    }

    function labelOf(PartsProof memory parts, bytes32[2] memory own, uint256 height, uint256 start)
        private
        pure
        returns (bytes32)
    {
        if (isAboveAPart(parts, height, start)) {
            bytes32 left = labelOf(parts, own, height - 1, start);
            return Merkle.join(left, labelOf(parts, own, height - 1, start + bytesUnder(height - 1)));
        }
        if (isAt(parts.input, start)) return own[0];
        if (isAt(parts.state, start)) return own[1];
        return parts.others[parts.count++];
    }

    function isAboveAPart(PartsProof memory parts, uint256 height, uint256 start) private pure returns (bool) {
        return isAbove(parts.input, height, start) || isAbove(parts.state, height, start);
    }

    function isAbove(Part memory part, uint256 height, uint256 start) private pure returns (bool) {
        uint256 own = part.addresses.start;
        return exists(part) && height > part.height && start <= own && own < start + bytesUnder(height);
    }

    function isAt(Part memory part, uint256 start) private pure returns (bool) {
        return exists(part) && part.addresses.start == start;
    }

    function overlap(Span memory one, Span memory other) private pure returns (bool) {
        return one.start < one.end && one.start < other.end && other.start < one.end;
    }

    function bytesUnder(uint256 height) private pure returns (uint256) {
        return Merkle.LEAF_BYTES << height;
    }
}
