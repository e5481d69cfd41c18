// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";
import {Dispute, Keys, Match, Phase, Tournament} from "./Dispute.sol";
import {Stages} from "./Stages.sol";

/// @notice Which team holds which slot. Of n teams, the i-th to come stands in slot n + i, from 0, and the slots 2s and
/// 2s + 1 feed the match in slot s. A slot that is still open at its latest time is empty, with no transaction.
library Bracket {
    using Keys for uint256;

    /// @return team The key of the team that goes on from this slot, or zero.
    /// @return since When that was decided, or zero if it has not been. After that, neither changes.
    function holder(Dispute storage dispute, uint256 key) internal view returns (uint256 team, uint256 since) {
        Tournament storage tournament = dispute.tournaments[key.tournamentOf()];
        uint256 closes = tournament.closes;
        if (closes == 0 || block.timestamp < closes) return (0, 0);
        uint256 teams = tournament.teams;
        if (teams == 0) return (0, closes);
        if (key.numberOf() >= teams) return (key - teams + 1, closes);

        Match storage played = dispute.matches[key];
        if (played.phase == Phase.Ended) {
            return (played.winner == 0 ? 0 : key.tournamentOf().within(played.winner), played.since);
        }
        uint256 latest = latestEnd(dispute, key);
        return (0, block.timestamp < latest ? 0 : latest);
    }

    /// @dev The time by which an honest team from below this slot would hold it. Entry must have closed.
    function latestEnd(Dispute storage dispute, uint256 key) internal view returns (uint256) {
        Tournament storage tournament = dispute.tournaments[key.tournamentOf()];
        uint256 teams = tournament.teams;
        // Each of the other teams has at least one entrant.
        uint256 mostInAMatch = tournament.entrants - teams + 2;
        uint256 longest = Stages.longestMatch(dispute.terms, key.stageOf(), roundsUpTo(Keys.FINAL, mostInAMatch));
        return tournament.closes + roundsUpTo(key.numberOf(), teams) * longest;
    }

    /// @dev The slot in which a team starts.
    function firstSlot(Dispute storage dispute, uint256 team) internal view returns (uint256) {
        return team + dispute.tournaments[team.tournamentOf()].teams - 1;
    }

    /// @dev Gives an open slot to `winner`, or to nobody. Two empty slots leave the one above them empty at once.
    function decide(Dispute storage dispute, uint256 key, uint256 winner, IReferee.Ending ending) internal {
        Match storage played = dispute.matches[key];
        played.phase = Phase.Ended;
        played.since = uint40(block.timestamp);
        played.winner = uint32(winner.numberOf());
        played.ending = ending;
        if (winner != 0 || key.numberOf() == Keys.FINAL) return;
        (uint256 rival, uint256 since) = holder(dispute, key ^ 1);
        if (rival == 0 && since != 0) decide(dispute, key.above(), 0, IReferee.Ending.Bye);
    }

    /// @dev The most matches that a team plays to hold `slot`. The leftmost path is the longest.
    function roundsUpTo(uint256 slot, uint256 teams) private pure returns (uint256 rounds) {
        for (; slot < teams; slot *= 2) {
            ++rounds;
        }
    }
}
