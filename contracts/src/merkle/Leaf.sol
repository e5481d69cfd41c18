// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bits} from "../Bits.sol";
import {Merkle} from "../Merkle.sol";
import {Reader} from "../Reader.sol";
import {Node} from "./Multiproof.sol";

/// @dev A leaf that a step touches, of the processor state or of memory.
struct Leaf {
    uint256 index;
    /// Its content, as four little-endian numbers.
    uint256[4] quarters;
    /// Its label before the step.
    bytes32 oldLabel;
}

using LeafLibrary for Leaf global;

/// @notice Reads and writes a leaf that an access log holds.
/// @dev A position counts bytes from the start of the leaf's tree. The bytes of one call lie in one quarter.
library LeafLibrary {
    /// @dev Takes its content off `log`, and returns the rest.
    function load(Leaf memory leaf, bytes calldata log) internal pure returns (bytes calldata rest) {
        (log, rest) = Reader.take(log, Merkle.LEAF_BYTES);
        leaf.oldLabel = keccak256(log);
        (uint256 first, uint256 second, uint256 third, uint256 fourth) =
            abi.decode(log, (uint256, uint256, uint256, uint256));
        leaf.quarters = reversed([first, second, third, fourth]);
    }

    /// @dev Its label from when it was loaded, and its label now.
    function toNode(Leaf memory leaf) internal pure returns (Node memory) {
        bytes32 newLabel = keccak256(abi.encode(reversed(leaf.quarters)));
        return Node({index: leaf.index, oldLabel: leaf.oldLabel, newLabel: newLabel});
    }

    function read(Leaf memory leaf, uint256 position, uint256 length) internal pure returns (uint256) {
        return Bits.field(leaf.quarters[(position >> 5) & 3], (position & 31) << 3, length << 3);
    }

    function write(Leaf memory leaf, uint256 position, uint256 length, uint256 value) internal pure {
        uint256 quarter = (position >> 5) & 3;
        uint256 shift = (position & 31) << 3;
        uint256 mask = Bits.mask(length << 3) << shift;
        leaf.quarters[quarter] = (leaf.quarters[quarter] & ~mask) | ((value << shift) & mask);
    }

    function reversed(uint256[4] memory quarters) private pure returns (uint256[4] memory result) {
        for (uint256 quarter = 0; quarter < 4; ++quarter) {
            result[quarter] = Bits.reverseBytes(quarters[quarter]);
        }
    }
}
