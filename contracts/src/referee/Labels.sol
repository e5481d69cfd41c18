// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";
import {Merkle} from "../Merkle.sol";
import {Stages} from "./Stages.sol";

/// @notice Checks against a commitment. See `protocol/src/commitment.rs`.
library Labels {
    /// @dev The label of the node of `height` whose last leaf this is.
    function aboveLastLeaf(bytes32 leaf, bytes32[] calldata siblings, uint256 height)
        internal
        pure
        returns (bytes32 label)
    {
        if (siblings.length != height) revert IReferee.WrongLabels();
        label = leaf;
        for (uint256 level = 0; level < height; ++level) {
            label = Merkle.join(siblings[level], label);
        }
    }

    /// @dev How many levels an opening of a node of `height` has.
    function levelsBelow(uint256 height) internal pure returns (uint256) {
        return height < Stages.OPENING_LEVELS ? height : Stages.OPENING_LEVELS;
    }

    function requireOpening(bytes32[] calldata opening, uint256 height, bytes32 label) internal pure {
        if (opening.length != 1 << levelsBelow(height)) revert IReferee.WrongLabels();
        bytes32[] memory row = opening;
        unchecked {
            for (uint256 count = row.length / 2; count != 0; count /= 2) {
                for (uint256 place = 0; place < count; ++place) {
                    row[place] = Merkle.join(row[2 * place], row[2 * place + 1]);
                }
            }
        }
        if (row[0] != label) revert IReferee.WrongLabels();
    }
}
