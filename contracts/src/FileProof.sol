// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IndexedArchive} from "./IndexedArchive.sol";
import {Merkle} from "./Merkle.sol";
import {ProcessorState, Span} from "./ProcessorState.sol";
import {RangeProof} from "./RangeProof.sol";
import {Reader} from "./Reader.sol";
import {Processor} from "./isa/Processor.sol";

/// @dev The drive of a proven file, in the order of its number in a proof.
enum Archive {
    Output,
    Input
}

/// @notice Proofs that a job's input or output has a file of some name and content. See `verifier/src/file_proof.rs`.
/// @dev It takes version 3, which is for an indexed archive. The caller chooses the name, so unlike the Rust code
/// it does not refuse one such as `../x`, which only a forged archive has.
library FileProof {
    using ProcessorState for bytes;

    /// @notice The bytes are no proof of version 3 for a file of that drive.
    error NotAProofOfAFile();
    /// @notice The proof is for a file of another name.
    error OtherName();
    /// @notice The proof's runs of leaves are empty, out of order or out of range.
    error MalformedRuns();

    bytes12 private constant HEADER = "PRTRANGE\x03\x00\x00\x00";

    /// @dev Returns the processor state, and the whole content of the file whose name has this hash.
    function verify(bytes32 stateHash, Archive archive, bytes32 nameHash, bytes calldata proof)
        internal
        pure
        returns (bytes calldata processor, bytes calldata content)
    {
        Span[] memory runs;
        (runs, proof) = takeRuns(takeHeader(archive, nameHash, proof));
        (processor, content) = RangeProof.verifyLeaves(stateHash, runs, proof);
        Span memory drive = processor.findDrive(archive == Archive.Input ? bytes("input") : bytes("output"));
        content = IndexedArchive.find(drive, nameHash, runs, content);
    }

    function takeHeader(Archive archive, bytes32 nameHash, bytes calldata proof) private pure returns (bytes calldata) {
        if (bytes12(proof) != HEADER) revert NotAProofOfAFile();
        uint256 number;
        (, proof) = Reader.take(proof, HEADER.length);
        (number, proof) = Reader.takeNumber(proof, 4);
        if (number != uint256(archive)) revert NotAProofOfAFile();
        bytes calldata name;
        (number, proof) = Reader.takeNumber(proof, 4);
        (name, proof) = Reader.take(proof, number);
        if (keccak256(name) != nameHash) revert OtherName();
        return proof;
    }

    function takeRuns(bytes calldata proof) private pure returns (Span[] memory runs, bytes calldata rest) {
        uint256 count;
        bytes calldata listed;
        (count, rest) = Reader.takeNumber(proof, 4);
        (listed, rest) = Reader.take(rest, 8 * count);
        runs = new Span[](count);
        for (uint256 index = 0; index < count; ++index) {
            Span memory run = runs[index];
            run.start = Reader.littleEndian(listed[8 * index:][:4]) * Merkle.LEAF_BYTES;
            run.end = Reader.littleEndian(listed[8 * index + 4:][:4]) * Merkle.LEAF_BYTES;
            bool follows = index == 0 || runs[index - 1].end < run.start;
            if (!follows || run.start >= run.end || run.end > Processor.ADDRESS_SPACE) revert MalformedRuns();
        }
    }
}
