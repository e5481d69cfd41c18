// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

/// @notice The shape of the Merkle tree over a machine's state, and its hashing. See `verifier/src/merkle.rs`.
library Merkle {
    uint256 internal constant LEAF_BYTES = 128;
    uint256 internal constant PROCESSOR_HEIGHT = 3;
    uint256 internal constant MEMORY_HEIGHT = 29;

    /// @dev The label of a node, from those of its children.
    function join(bytes32 left, bytes32 right) internal pure returns (bytes32 label) {
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            mstore(0, left)
            mstore(32, right)
            label := keccak256(0, 64)
        }
    }

    /// @dev The label of a subtree of zeros.
    function zeroLabel(uint256 height) internal pure returns (bytes32 label) {
        label = keccak256(new bytes(LEAF_BYTES));
        for (uint256 below = 0; below < height; ++below) {
            label = join(label, label);
        }
    }

    /// @dev The label of the tree over `data`, which is a power of two of leaves.
    function labelOver(bytes calldata data) internal pure returns (bytes32) {
        if (data.length == LEAF_BYTES) return keccak256(data);
        uint256 half = data.length / 2;
        return join(labelOver(data[:half]), labelOver(data[half:]));
    }
}
