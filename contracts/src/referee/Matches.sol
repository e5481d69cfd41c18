// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";
import {IStepVerifier} from "../IStepVerifier.sol";
import {Bracket} from "./Bracket.sol";
import {Claim, Clocks, Pairing} from "./Clocks.sol";
import {Dispute, Keys, Match, Phase, Team} from "./Dispute.sol";
import {Entry} from "./Entry.sol";
import {Labels} from "./Labels.sol";
import {Money} from "./Money.sol";
import {Stages} from "./Stages.sol";

/// @notice The moves of a match. The teams take turns, and anybody may move for either, since each move must hash to
/// what the teams have committed to.
library Matches {
    using Keys for uint256;

    /// @dev Stops the clock of the side whose turn it is, and starts the other's.
    function takeTurn(Dispute storage dispute, uint256 key) internal returns (Pairing memory pairing) {
        pairing = Clocks.pairingOf(dispute, key);
        if (!Clocks.hasTwoTeams(pairing)) revert IReferee.NotPrompted();
        Team storage team = dispute.teams[pairing.teams[pairing.turn]];
        team.reserve = Clocks.reserveAfterMove(team, Clocks.due(dispute, pairing));
        Match storage played = dispute.matches[key];
        ++played.moves;
        played.since = uint40(block.timestamp);
        played.movedIn = uint40(block.number);
    }

    function begin(Dispute storage dispute, Pairing memory pairing) internal {
        Match storage played = dispute.matches[pairing.key];
        played.phase = Phase.Compare;
        played.height = uint8(Stages.height(dispute.terms, pairing.key.stageOf()));
        played.labels[0] = dispute.teams[pairing.teams[0]].computationHash;
        played.labels[1] = dispute.teams[pairing.teams[1]].computationHash;
        uint256 tournament = pairing.key.tournamentOf();
        played.agreed = tournament == Keys.OUTERMOST ? dispute.terms.initialHash : dispute.matches[tournament].agreed;
    }

    /// @dev Follows the first difference between two openings of the disputed node.
    function descend(Match storage played, uint256 turn, bytes32[] calldata rival, bytes32[] calldata own) internal {
        if (played.phase != Phase.Compare) revert IReferee.NotPrompted();
        Labels.requireOpening(rival, played.height, played.labels[1 - turn]);
        Labels.requireOpening(own, played.height, played.labels[turn]);
        // Equal labels hash to equal nodes, and these nodes differ.
        uint64 place = 0;
        while (own[place] == rival[place]) ++place;
        uint8 levels = uint8(Labels.levelsBelow(played.height));
        played.height -= levels;
        played.index = (played.index << levels) + place;
        played.labels[turn] = own[place];
        played.labels[1 - turn] = rival[place];
        if (place != 0) {
            played.agreed = own[place - 1];
            played.agreedHeight = played.height;
        }
    }

    function showAgreedLeaf(Match storage played, bytes32 leaf, bytes32[] calldata siblings) internal {
        if (played.phase != Phase.Seal) revert IReferee.NotPrompted();
        if (Labels.aboveLastLeaf(leaf, siblings, played.agreedHeight) != played.agreed) revert IReferee.WrongLabels();
        played.agreed = leaf;
        played.agreedHeight = 0;
    }

    /// @dev Once the disputed node is a leaf, asks for a seal, an access log or inner commitments.
    function endBisection(Dispute storage dispute, bytes32 id, Pairing memory pairing) internal {
        Match storage played = dispute.matches[pairing.key];
        if (played.agreedHeight != 0) {
            played.phase = Phase.Seal;
            return;
        }
        uint256 stride = Stages.stride(dispute.terms, pairing.key.stageOf());
        uint64 step = dispute.tournaments[pairing.key.tournamentOf()].start + (played.index << uint8(stride));
        emit IReferee.Diverged(id, uint128(pairing.key), step);
        played.phase = stride == 0 ? Phase.Prove : Phase.Inner;
        if (stride != 0) Entry.openInner(dispute, pairing, step);
    }

    function prove(
        Dispute storage dispute,
        bytes32 id,
        Pairing memory pairing,
        IStepVerifier verifier,
        bytes calldata accessLog
    ) internal returns (uint256 winner) {
        Match storage played = dispute.matches[pairing.key];
        if (played.phase != Phase.Prove) revert IReferee.NotPrompted();
        bytes32 next = verifier.step(played.agreed, accessLog);
        if (next == played.labels[0]) winner = pairing.teams[0];
        if (next == played.labels[1]) winner = pairing.teams[1];
        finish(dispute, id, pairing, winner, IReferee.Ending.Proof);
    }

    function end(Dispute storage dispute, bytes32 id, uint256 key) internal returns (uint256 winner) {
        Pairing memory pairing = Clocks.pairingOf(dispute, key);
        Claim memory claim = Clocks.claimOf(dispute, pairing);
        if (pairing.key == 0 || !Clocks.hasBegun(claim)) revert IReferee.NotPrompted();
        if (Clocks.isDead(claim)) {
            if (pairing.teams[0] | pairing.teams[1] != 0) Money.awardBounty(dispute);
            finish(dispute, id, pairing, 0, IReferee.Ending.Dead);
            return 0;
        }
        Team storage team = dispute.teams[claim.winner];
        if (dispute.matches[key].phase == Phase.Inner) {
            (uint256 innerKey,) = Bracket.holder(dispute, key.within(Keys.FINAL));
            Team storage inner = dispute.teams[innerKey];
            team.core = inner.core;
            team.reserve = inner.reserve;
            team.spent += inner.spent;
        }
        team.reserve = Clocks.reserveAfterMove(team, claim.from + dispute.terms.openingAllowance);
        finish(dispute, id, pairing, claim.winner, claim.ending);
        return claim.winner;
    }

    function finish(Dispute storage dispute, bytes32 id, Pairing memory pairing, uint256 winner, IReferee.Ending ending)
        private
    {
        uint128[2] memory teams = [uint128(pairing.teams[0]), uint128(pairing.teams[1])];
        emit IReferee.Ended(id, uint128(pairing.key), teams, uint128(winner), ending);
        Bracket.decide(dispute, pairing.key, winner, ending);
    }
}
