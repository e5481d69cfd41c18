// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";
import {Bracket} from "./Bracket.sol";
import {Dispute, Keys, Match, Phase, Team} from "./Dispute.sol";

/// @dev A match whose feeders are decided, and whose own slot is open.
struct Pairing {
    uint256 key;
    /// The team on each side, or zero.
    uint256[2] teams;
    /// When the last move was made, or else when the later feeder was decided.
    uint256 since;
    uint256 turn;
}

/// @dev How a match would end with no further move.
struct Claim {
    uint256 winner;
    IReferee.Ending ending;
    /// From when it can be ended. Zero while its inner tournament goes on.
    uint256 from;
    /// From when it is dead, and has no winner.
    uint256 deadline;
}

/// @notice Whose turn it is in a match, and until when.
library Clocks {
    using Keys for uint256;

    /// @return pairing All zeros unless the match is ready to be played or ended.
    function pairingOf(Dispute storage dispute, uint256 key) internal view returns (Pairing memory pairing) {
        if (key.numberOf() == 0 || key.numberOf() >= dispute.tournaments[key.tournamentOf()].teams) return pairing;
        (, uint256 decided) = Bracket.holder(dispute, key);
        (uint256 left, uint256 leftSince) = Bracket.holder(dispute, key.feeder(0));
        (uint256 right, uint256 rightSince) = Bracket.holder(dispute, key.feeder(1));
        if (decided != 0 || leftSince == 0 || rightSince == 0) return pairing;

        Match storage played = dispute.matches[key];
        pairing.key = key;
        pairing.teams = [left, right];
        pairing.since = played.phase == Phase.Start ? max(leftSince, rightSince) : played.since;
        pairing.turn = played.moves % 2;
    }

    function hasTwoTeams(Pairing memory pairing) internal pure returns (bool) {
        return pairing.teams[0] != 0 && pairing.teams[1] != 0;
    }

    /// @dev When the allowance for the next move ends.
    function due(Dispute storage dispute, Pairing memory pairing) internal view returns (uint256) {
        Phase phase = dispute.matches[pairing.key].phase;
        if (phase == Phase.Inner) return pairing.since + dispute.terms.commitmentAllowance;
        return pairing.since + (phase == Phase.Prove ? dispute.terms.logAllowance : dispute.terms.openingAllowance);
    }

    /// @dev The first instant at which a move for `side` is late.
    function deadline(Dispute storage dispute, Pairing memory pairing, uint256 side) internal view returns (uint256) {
        return due(dispute, pairing) + dispute.teams[pairing.teams[side]].reserve;
    }

    /// @dev What is left of a team's reserve after a move now. It reverts if the move is late.
    function reserveAfterMove(Team storage team, uint256 dueAt) internal view returns (uint24) {
        if (block.timestamp >= dueAt + team.reserve) revert IReferee.Late();
        return uint24(dueAt + team.reserve - max(block.timestamp, dueAt));
    }

    function claimOf(Dispute storage dispute, Pairing memory pairing) internal view returns (Claim memory claim) {
        uint256 reserve;
        if (!hasTwoTeams(pairing)) {
            claim = Claim(pairing.teams[0] | pairing.teams[1], IReferee.Ending.Bye, pairing.since, 0);
            reserve = dispute.teams[claim.winner].reserve;
        } else if (dispute.matches[pairing.key].phase == Phase.Inner) {
            uint256 inner;
            (inner, claim.from) = Bracket.holder(dispute, pairing.key.within(Keys.FINAL));
            if (inner != 0) claim.winner = pairing.teams[dispute.teams[inner].side];
            bool haveBothEntered = dispute.tournaments[pairing.key].sides == 3;
            claim.ending = haveBothEntered ? IReferee.Ending.Inner : IReferee.Ending.Timeout;
            reserve = dispute.teams[inner].reserve;
        } else {
            uint256 from = deadline(dispute, pairing, pairing.turn);
            claim = Claim(pairing.teams[1 - pairing.turn], IReferee.Ending.Timeout, from, 0);
            reserve = dispute.teams[claim.winner].reserve;
        }
        claim.deadline = claim.winner == 0 ? claim.from : claim.from + dispute.terms.openingAllowance + reserve;
    }

    function hasBegun(Claim memory claim) internal view returns (bool) {
        return claim.from != 0 && block.timestamp >= claim.from;
    }

    function isDead(Claim memory claim) internal view returns (bool) {
        return claim.from != 0 && block.timestamp >= claim.deadline;
    }

    function max(uint256 one, uint256 other) internal pure returns (uint256) {
        return one > other ? one : other;
    }
}
