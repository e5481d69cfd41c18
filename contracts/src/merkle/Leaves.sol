// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Merkle} from "../Merkle.sol";
import {Reader} from "../Reader.sol";
import {Node} from "./Multiproof.sol";

/// @dev The leaves of one tree that a step touches: those of the processor state, or those of memory.
struct Leaves {
    /// The first `count` are in use, in ascending order.
    uint256[] indices;
    uint256 count;
    /// Each leaf as four little-endian numbers.
    uint256[] quarters;
    /// The label of each before the step.
    bytes32[] oldLabels;
}

using LeavesLibrary for Leaves global;

/// @notice Reads and writes the few leaves that an access log holds.
library LeavesLibrary {
    /// @notice The access log names more leaves than any step touches.
    error TooManyLeaves();

    /// @dev Notes that the byte at `position` is touched.
    function touch(Leaves memory leaves, uint256 position) internal pure {
        uint256 index = position / Merkle.LEAF_BYTES;
        uint256[] memory indices = leaves.indices;
        uint256 place = 0;
        while (place < leaves.count && indices[place] < index) ++place;
        if (place < leaves.count && indices[place] == index) return;
        if (leaves.count == indices.length) revert TooManyLeaves();
        for (uint256 last = leaves.count++; last > place; --last) {
            indices[last] = indices[last - 1];
        }
        indices[place] = index;
    }

    /// @dev Takes the content of the touched leaves off `log`, and returns the rest.
    function load(Leaves memory leaves, bytes calldata log) internal pure returns (bytes calldata) {
        leaves.quarters = new uint256[](4 * leaves.count);
        leaves.oldLabels = new bytes32[](leaves.count);
        for (uint256 place = 0; place < leaves.count; ++place) {
            bytes calldata leaf;
            (leaf, log) = Reader.take(log, Merkle.LEAF_BYTES);
            leaves.oldLabels[place] = keccak256(leaf);
            for (uint256 quarter = 0; quarter < 4; ++quarter) {
                leaves.quarters[4 * place + quarter] = Reader.littleEndian(leaf[32 * quarter:]);
            }
        }
        return log;
    }

    /// @dev Reads 1 to 8 touched bytes.
    function read(Leaves memory leaves, uint256 position, uint256 length) internal pure returns (uint256 value) {
        uint256 head = 32 - (position % 32);
        value = leaves.quarters[quarterOf(leaves, position)] >> (8 * (position % 32));
        if (length > head) value |= leaves.quarters[quarterOf(leaves, position + head)] << (8 * head);
        return value & Bits.mask(8 * length);
    }

    /// @dev Writes the low 1 to 8 bytes of `value` over touched bytes.
    function write(Leaves memory leaves, uint256 position, uint256 length, uint256 value) internal pure {
        uint256 quarter = quarterOf(leaves, position);
        uint256 shift = 8 * (position % 32);
        uint256 mask = Bits.mask(8 * length) << shift;
        leaves.quarters[quarter] = (leaves.quarters[quarter] & ~mask) | ((value << shift) & mask);
        uint256 head = 32 - (position % 32);
        if (length > head) write(leaves, position + head, length - head, value >> (8 * head));
    }

    /// @dev Each leaf with its label from when it was loaded, and its label now.
    function toNodes(Leaves memory leaves) internal pure returns (Node[] memory nodes) {
        nodes = new Node[](leaves.count);
        bytes32[4] memory content;
        for (uint256 place = 0; place < leaves.count; ++place) {
            for (uint256 quarter = 0; quarter < 4; ++quarter) {
                content[quarter] = bytes32(Bits.reverseBytes(leaves.quarters[4 * place + quarter]));
            }
            Node memory node = nodes[place];
            node.index = leaves.indices[place];
            node.oldLabel = leaves.oldLabels[place];
            node.newLabel = keccak256(abi.encode(content));
        }
    }

    function quarterOf(Leaves memory leaves, uint256 position) private pure returns (uint256) {
        uint256 place = 0;
        while (leaves.indices[place] != position / Merkle.LEAF_BYTES) ++place;
        return 4 * place + ((position / 32) % 4);
    }
}
