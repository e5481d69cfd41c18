// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Merkle} from "./Merkle.sol";
import {Reader} from "./Reader.sol";
import {Processor, Word} from "./isa/Processor.sol";

/// @dev Some physical addresses: the first, and the one after the last.
struct Span {
    uint256 start;
    uint256 end;
}

/// @notice Reads the whole processor state, as a proof holds it. See `Processor` in `verifier/src/isa/processor.rs`.
library ProcessorState {
    /// @notice The proof belongs to another state or program, whose hash is `found`.
    error OtherHash(bytes32 found);
    /// @notice The state has a format version other than 1.
    error UnknownStateVersion(uint256 version);

    uint256 internal constant BYTES = 8 * Processor.WORDS;

    function word(bytes calldata processor, uint256 index) internal pure returns (uint256) {
        return Reader.littleEndian(processor[8 * index:8 * index + 8]);
    }

    function stateHash(bytes calldata processor, bytes32 memoryLabel) internal pure returns (bytes32) {
        return Merkle.join(Merkle.labelOver(processor), memoryLabel);
    }

    /// @dev Reverts unless `processor` and the memory with this label make the state `expected`.
    function requireHash(bytes calldata processor, bytes32 memoryLabel, bytes32 expected) internal pure {
        bytes32 found = stateHash(processor, memoryLabel);
        if (found != expected) revert OtherHash(found);
        if (word(processor, Word.VERSION) != 1) revert UnknownStateVersion(word(processor, Word.VERSION));
    }

    function ram(bytes calldata processor) internal pure returns (Span memory span) {
        (span.start, span.end) = Processor.span(Processor.RAM_START, word(processor, Word.RAM_LENGTH));
    }

    function drive(bytes calldata processor, uint256 index) internal pure returns (Span memory span) {
        uint256 first = Word.DRIVES + 2 * index;
        (span.start, span.end) = Processor.span(word(processor, first), word(processor, first + 1));
    }

    /// @dev The first drive of this name. It is all zeros if there is none. A name that no machine file can give is
    /// compared as it is, where the Rust code first makes it printable.
    function findDrive(bytes calldata processor, bytes memory name) internal pure returns (Span memory none) {
        for (uint256 index = 0; index < Processor.MAX_DRIVES; ++index) {
            Span memory span = drive(processor, index);
            if (span.start < span.end && keccak256(driveName(processor, index)) == keccak256(name)) return span;
        }
        return none;
    }

    function driveName(bytes calldata processor, uint256 index) private pure returns (bytes calldata) {
        bytes calldata padded = processor[8 * (Word.DRIVE_NAMES + 2 * index):][:16];
        uint256 length = 0;
        while (length < padded.length && padded[length] != 0) ++length;
        return padded[:length];
    }
}
