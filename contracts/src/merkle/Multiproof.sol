// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Merkle} from "../Merkle.sol";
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
        bytes32 label;
        uint256 count = nodes.length;
        if (count == 0) {
            (label, proof) = Reader.takeLabel(proof);
            return (Node({index: 0, oldLabel: label, newLabel: label}), proof);
        }
        for (; height > 0; --height) {
            uint256 parents = 0;
            for (uint256 next = 0; next < count;) {
                Node memory node = nodes[next++];
                if (next < count && nodes[next].index == node.index ^ 1) {
                    Node memory right = nodes[next++];
                    climb(node, right.oldLabel, right.newLabel);
                } else {
                    (label, proof) = Reader.takeLabel(proof);
                    climb(node, label, label);
                }
                nodes[parents++] = node;
            }
            count = parents;
        }
        return (nodes[0], proof);
    }

    /// @dev Makes `node` its own parent, given the labels of its sibling.
    function climb(Node memory node, bytes32 oldSibling, bytes32 newSibling) private pure {
        if (node.index & 1 == 0) {
            node.oldLabel = Merkle.join(node.oldLabel, oldSibling);
            node.newLabel = Merkle.join(node.newLabel, newSibling);
        } else {
            node.oldLabel = Merkle.join(oldSibling, node.oldLabel);
            node.newLabel = Merkle.join(newSibling, node.newLabel);
        }
        node.index >>= 1;
    }
}
