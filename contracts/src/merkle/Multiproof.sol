// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Reader} from "../Reader.sol";

/// @dev One node in two trees that differ only in their known leaves, as a state does before and after a step.
struct Node {
    uint256 index;
    bytes32 oldLabel;
    bytes32 newLabel;
}

/// @notice Merkle proofs of several leaves at once. See `verifier/src/merkle/multiproof.rs`.
library Multiproof {
    /// @dev The root above the sorted, distinct leaves in `nodes`, which this overwrites. The siblings come off
    /// `proof`, by height and then from left to right. It also returns the rest of the proof.
    function root(uint256 height, Node[] memory nodes, bytes calldata proof)
        internal
        pure
        returns (Node memory, bytes calldata)
    {
        if (nodes.length == 0) {
            bytes32 label;
            (label, proof) = Reader.takeLabel(proof);
            return (Node({index: 0, oldLabel: label, newLabel: label}), proof);
        }
        uint256 count = nodes.length;
        uint256 used = 0;
        unchecked {
            for (; height > 0; --height) {
                uint256 parents = 0;
                for (uint256 next = 0; next < count; ++next) {
                    Node memory node = nodes[next];
                    if (next + 1 < count && nodes[next + 1].index == node.index ^ 1) {
                        ++next;
                        climb(node, nodes[next].oldLabel, nodes[next].newLabel);
                    } else {
                        bytes32 label = labelAt(proof, used);
                        used += 32;
                        climb(node, label, label);
                    }
                    if (parents != next) nodes[parents] = node;
                    ++parents;
                }
                count = parents;
            }
        }
        // This reverts if any label lay past the end.
        (, proof) = Reader.take(proof, used);
        return (nodes[0], proof);
    }

    /// @dev It does not check that the label lies within `proof`.
    function labelAt(bytes calldata proof, uint256 offset) private pure returns (bytes32 label) {
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            label := calldataload(add(proof.offset, offset))
        }
    }

    /// @dev Makes `node` its own parent, given the labels of its sibling.
    function climb(Node memory node, bytes32 oldSibling, bytes32 newSibling) private pure {
        bytes32 oldLabel = node.oldLabel;
        bytes32 newLabel = node.newLabel;
        // Where each of the two goes in the 64 bytes that are hashed.
        uint256 own = (node.index & 1) << 5;
        uint256 sibling = own ^ 32;
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            mstore(own, oldLabel)
            mstore(sibling, oldSibling)
            oldLabel := keccak256(0, 64)
            mstore(own, newLabel)
            mstore(sibling, newSibling)
            newLabel := keccak256(0, 64)
        }
        node.oldLabel = oldLabel;
        node.newLabel = newLabel;
        node.index >>= 1;
    }
}
