// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";

/// @notice What follows from a dispute's terms alone.
library Stages {
    uint256 internal constant OPENING_LEVELS = 4;
    uint256 private constant MAX_STAGES = 4;
    uint256 private constant MAX_STEP_LIMIT = 62;

    function areValid(IReferee.Terms calldata terms) internal pure returns (bool) {
        uint256 above = terms.stepLimit;
        if (above == 0 || above > MAX_STEP_LIMIT) return false;
        for (uint256 stage = 0; stage < MAX_STAGES; ++stage) {
            uint256 own = uint8(terms.strides[stage]);
            if (own != 0 && own >= above) return false;
            above = own;
        }
        bool hasAllowances = terms.openingAllowance != 0 && terms.commitmentAllowance != 0 && terms.logAllowance != 0;
        return above == 0 && terms.entryWindow != 0 && hasAllowances;
    }

    function stride(IReferee.Terms storage terms, uint256 stage) internal view returns (uint256) {
        return uint8(terms.strides[stage]);
    }

    /// @dev The height of a commitment.
    function height(IReferee.Terms storage terms, uint256 stage) internal view returns (uint256) {
        return (stage == 0 ? terms.stepLimit : stride(terms, stage - 1)) - stride(terms, stage);
    }

    /// @dev The longest that an honest team can take to win a match, from its start.
    /// @param innerRounds The most matches in a row that any of its inner tournaments can have.
    function longestMatch(IReferee.Terms storage terms, uint256 stage, uint256 innerRounds)
        internal
        view
        returns (uint256 time)
    {
        // Beside the openings: the last comparison, the seal, and the call of `end`.
        uint256 moves = (height(terms, stage) + OPENING_LEVELS - 1) / OPENING_LEVELS + 3;
        uint256 reserve = terms.reserve;
        time = moves * terms.openingAllowance + 2 * reserve;
        if (stride(terms, stage) == 0) return time + terms.logAllowance;
        return time + terms.commitmentAllowance + reserve + innerRounds * longestMatch(terms, stage + 1, innerRounds);
    }
}
