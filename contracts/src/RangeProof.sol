// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Merkle} from "./Merkle.sol";
import {ProcessorState, Span} from "./ProcessorState.sol";
import {Reader} from "./Reader.sol";
import {Multiproof, Node} from "./merkle/Multiproof.sol";

/// @notice Proofs that a range of memory belongs to a state hash. See `verifier/src/range_proof.rs`.
library RangeProof {
    using ProcessorState for bytes;

    /// @notice The bytes are no proof of a range, or one of an unknown version.
    error NotAProofOfARange();
    /// @notice The range does not lie in the drive, or there is no such drive.
    error OutsideDrive();

    bytes12 private constant HEADER = "PRTRANGE\x01\x00\x00\x00";

    /// @dev The bytes that `proof` shows of the drive `name`, and their offset in it.
    function verify(bytes32 stateHash, bytes memory name, bytes calldata proof)
        internal
        pure
        returns (uint256 offset, bytes calldata content)
    {
        if (bytes12(proof) != HEADER) revert NotAProofOfARange();
        (content, proof) = Reader.take(proof, HEADER.length + 16);
        Span memory range;
        range.start = Reader.littleEndian(content[12:20]);
        range.end = range.start + Reader.littleEndian(content[20:]);

        (bytes calldata processor, bytes calldata data) = verifyLeaves(stateHash, leavesOf(range), proof);
        Span memory drive = processor.findDrive(name);
        if (drive.end == 0 || range.start < drive.start || range.end > drive.end) revert OutsideDrive();
        offset = range.start - drive.start;
        content = data.length == 0 ? data : data[range.start % Merkle.LEAF_BYTES:][:range.end - range.start];
    }

    /// @dev Checks the end of a proof, which is the processor state, the `runs` of leaves, and their siblings.
    /// Returns the processor state and the content of the leaves.
    function verifyLeaves(bytes32 stateHash, Span[] memory runs, bytes calldata proof)
        internal
        pure
        returns (bytes calldata processor, bytes calldata data)
    {
        uint256 length = 0;
        for (uint256 run = 0; run < runs.length; ++run) {
            length += runs[run].end - runs[run].start;
        }
        (processor, proof) = Reader.take(proof, ProcessorState.BYTES);
        (data, proof) = Reader.take(proof, length);
        Node memory root;
        (root, proof) = Multiproof.root(Merkle.MEMORY_HEIGHT, toNodes(runs, data), proof);
        Reader.requireEnd(proof);
        processor.requireHash(root.oldLabel, stateHash);
    }

    function leavesOf(Span memory range) private pure returns (Span[] memory runs) {
        if (range.start == range.end) return runs;
        runs = new Span[](1);
        runs[0].start = range.start & ~(Merkle.LEAF_BYTES - 1);
        runs[0].end = (range.end + Merkle.LEAF_BYTES - 1) & ~(Merkle.LEAF_BYTES - 1);
    }

    function toNodes(Span[] memory runs, bytes calldata data) private pure returns (Node[] memory nodes) {
        nodes = new Node[](data.length / Merkle.LEAF_BYTES);
        uint256 count = 0;
        for (uint256 run = 0; run < runs.length; ++run) {
            for (uint256 start = runs[run].start; start < runs[run].end; start += Merkle.LEAF_BYTES) {
                Node memory node = nodes[count];
                node.index = start / Merkle.LEAF_BYTES;
                node.oldLabel = keccak256(data[count * Merkle.LEAF_BYTES:][:Merkle.LEAF_BYTES]);
                ++count;
            }
        }
    }
}
