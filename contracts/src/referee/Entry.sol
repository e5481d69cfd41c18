// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";
import {Clocks, Pairing} from "./Clocks.sol";
import {Dispute, Keys, Party, Team, Tournament} from "./Dispute.sol";
import {Labels} from "./Labels.sol";
import {Stages} from "./Stages.sol";

/// @notice Entering the outermost tournament, and inner ones. Each function returns the key of the sender's new team.
library Entry {
    using Keys for uint256;

    function isOpen(Dispute storage dispute, uint256 tournament) internal view returns (bool) {
        return block.timestamp < dispute.tournaments[tournament].closes;
    }

    function enter(Dispute storage dispute, bytes32 leaf, bytes32[] calldata siblings) internal returns (uint256 key) {
        if (!isOpen(dispute, Keys.OUTERMOST)) revert IReferee.NotPrompted();
        if (dispute.parties[msg.sender].team != 0) revert IReferee.AlreadyEntered();
        if (msg.value != dispute.terms.bond) revert IReferee.WrongBond();
        bytes32 computationHash = Labels.aboveLastLeaf(leaf, siblings, Stages.height(dispute.terms, 0));
        key = join(dispute, Keys.OUTERMOST, computationHash, dispute.terms.reserve);
        dispute.teams[key].finalHash = leaf;
    }

    /// @dev Entry stays open for as long as a member of either team has time.
    function openInner(Dispute storage dispute, Pairing memory pairing, uint256 start) internal {
        Team storage left = dispute.teams[pairing.teams[0]];
        Team storage right = dispute.teams[pairing.teams[1]];
        Tournament storage inner = dispute.tournaments[pairing.key];
        uint256 due = block.timestamp + dispute.terms.commitmentAllowance;
        inner.closes = uint40(due + Clocks.max(left.reserve, right.reserve));
        inner.start = uint64(start);
        inner.expected = dispute.teams[left.core].entrants + dispute.teams[right.core].entrants;
    }

    function enterInner(Dispute storage dispute, uint256 matchKey, uint256 start, bytes32[] calldata siblings)
        internal
        returns (uint256 key)
    {
        Pairing memory pairing = Clocks.pairingOf(dispute, matchKey);
        Tournament storage inner = dispute.tournaments[matchKey];
        if (pairing.key == 0 || !isOpen(dispute, matchKey) || inner.start != start) revert IReferee.NotPrompted();
        uint8 side = sideOfSender(dispute, pairing);
        bytes32 computationHash = commitmentOf(dispute, matchKey, side, siblings);
        uint24 reserve = Clocks.reserveAfterMove(dispute.teams[pairing.teams[side]], Clocks.due(dispute, pairing));
        key = join(dispute, matchKey, computationHash, reserve);
        dispute.teams[key].side = side;
        inner.sides |= uint8(1) << side;
        if (inner.entrants == inner.expected) inner.closes = uint40(block.timestamp);
    }

    /// @dev The computation hash of an inner commitment that ends in the claim of `side`.
    function commitmentOf(Dispute storage dispute, uint256 matchKey, uint8 side, bytes32[] calldata siblings)
        private
        view
        returns (bytes32)
    {
        uint256 height = Stages.height(dispute.terms, matchKey.stageOf() + 1);
        return Labels.aboveLastLeaf(dispute.matches[matchKey].labels[side], siblings, height);
    }

    function sideOfSender(Dispute storage dispute, Pairing memory pairing) private view returns (uint8) {
        uint256 own = dispute.parties[msg.sender].team;
        if (own == dispute.teams[pairing.teams[0]].core) return 0;
        if (own == dispute.teams[pairing.teams[1]].core) return 1;
        revert IReferee.NotAMember();
    }

    /// @dev Adds the sender to the team with this commitment. If that is new, it starts with `reserve`.
    function join(Dispute storage dispute, uint256 tournamentKey, bytes32 computationHash, uint24 reserve)
        private
        returns (uint256 key)
    {
        Tournament storage tournament = dispute.tournaments[tournamentKey];
        if (tournament.teamOf[computationHash] == 0) tournament.teamOf[computationHash] = ++tournament.teams;
        ++tournament.entrants;
        key = tournamentKey.within(tournament.teamOf[computationHash]);
        Team storage team = dispute.teams[key];
        if (team.entrants == 0) {
            team.computationHash = computationHash;
            team.core = uint128(key);
            team.reserve = reserve;
        }
        Party storage party = dispute.parties[msg.sender];
        party.team = uint128(key);
        party.rank = team.entrants++;
    }
}
