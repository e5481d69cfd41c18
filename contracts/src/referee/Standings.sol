// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";
import {Bracket} from "./Bracket.sol";
import {Claim, Clocks, Pairing} from "./Clocks.sol";
import {Dispute, Keys, Match, Party, Phase, Tournament} from "./Dispute.sol";
import {Entry} from "./Entry.sol";
import {Stages} from "./Stages.sol";

/// @notice Tells a party what to do, so that it needs no copy of the game. No rule depends on this.
library Standings {
    using Keys for uint256;

    function standingOf(Dispute storage dispute, address account) internal view returns (IReferee.Standing memory own) {
        Party storage party = dispute.parties[account];
        own.rank = party.rank;
        if (party.team != 0) {
            follow(dispute, party.team, own);
        } else if (Entry.isOpen(dispute, Keys.OUTERMOST)) {
            own.duty = IReferee.Duty.Enter;
            own.deadline = dispute.tournaments[Keys.OUTERMOST].closes;
            own.due = own.deadline;
            own.issued = own.deadline - dispute.terms.entryWindow;
        }
    }

    /// @dev Follows the members of `core` up the brackets, to the first match that they have not won.
    function follow(Dispute storage dispute, uint256 core, IReferee.Standing memory own) private view {
        own.duty = IReferee.Duty.Wait;
        own.reserve = dispute.teams[core].reserve;
        if (Entry.isOpen(dispute, core.tournamentOf())) return;
        uint256 team = core;
        uint256 key = Bracket.firstSlot(dispute, core);
        while (dispute.teams[team].core == core) {
            own.reserve = dispute.teams[team].reserve;
            if (key == Keys.FINAL) {
                own.duty = IReferee.Duty.Won;
                return;
            }
            bool hasWonInner = key.numberOf() == Keys.FINAL;
            uint256 next = hasWonInner ? key.tournamentOf() : key.above();
            (uint256 winner, uint256 since) = Bracket.holder(dispute, next);
            if (since == 0) {
                if (hasWonInner) return awaitClaim(dispute, Clocks.pairingOf(dispute, next), own);
                return inMatch(dispute, key, own);
            }
            if (winner == 0 || (!hasWonInner && winner != team)) {
                bool wasPlayed = dispute.matches[next].phase == Phase.Ended;
                return setOut(own, wasPlayed ? dispute.matches[next].ending : IReferee.Ending.Dead);
            }
            team = winner;
            key = next;
        }
        setOut(own, IReferee.Ending.Timeout);
    }

    /// @dev The team holds the slot `held`, and the one above it is open.
    function inMatch(Dispute storage dispute, uint256 held, IReferee.Standing memory own) private view {
        Pairing memory pairing = Clocks.pairingOf(dispute, held.above());
        if (pairing.key == 0) return awaitRival(dispute, held ^ 1, own);
        if (!Clocks.hasTwoTeams(pairing)) return awaitClaim(dispute, pairing, own);

        uint256 side = held % 2;
        Phase phase = dispute.matches[pairing.key].phase;
        uint256 onClock = phase == Phase.Inner ? side : pairing.turn;
        own.deadline = uint64(Clocks.deadline(dispute, pairing, onClock));
        if (block.timestamp >= own.deadline) {
            return onClock == side ? setOut(own, IReferee.Ending.Timeout) : awaitClaim(dispute, pairing, own);
        }
        // Either team may prove the step, which is quicker than a timeout.
        if (onClock == side || phase == Phase.Prove) prompt(dispute, pairing, side, own);
    }

    function prompt(Dispute storage dispute, Pairing memory pairing, uint256 side, IReferee.Standing memory own)
        private
        view
    {
        Match storage played = dispute.matches[pairing.key];
        own.matchKey = uint128(pairing.key);
        own.moves = played.moves;
        own.stage = uint8(pairing.key.stageOf());
        own.start = dispute.tournaments[pairing.key.tournamentOf()].start;
        own.height = played.height;
        own.index = played.index;
        own.ownLabel = played.labels[side];
        own.rivalLabel = played.labels[1 - side];
        own.agreed = played.agreed;
        own.movedIn = played.movedIn;
        own.issued = uint64(pairing.since);
        own.due = uint64(Clocks.due(dispute, pairing));
        if (played.phase == Phase.Start) {
            own.duty = IReferee.Duty.Open;
            own.height = uint8(Stages.height(dispute.terms, own.stage));
        } else if (played.phase == Phase.Compare) {
            own.duty = IReferee.Duty.Compare;
        } else if (played.phase == Phase.Seal) {
            own.duty = IReferee.Duty.Seal;
            own.height = played.agreedHeight;
            own.index = (played.index >> played.agreedHeight) - 1;
        } else if (played.phase == Phase.Prove) {
            own.duty = IReferee.Duty.Prove;
        } else {
            Tournament storage inner = dispute.tournaments[pairing.key];
            own.duty = IReferee.Duty.EnterInner;
            own.stage += 1;
            own.start = inner.start;
        }
    }

    function awaitRival(Dispute storage dispute, uint256 rivalSlot, IReferee.Standing memory own) private view {
        Pairing memory pairing = Clocks.pairingOf(dispute, rivalSlot);
        if (pairing.key == 0) return;
        Claim memory claim = Clocks.claimOf(dispute, pairing);
        if (!Clocks.isDead(claim)) return;
        own.duty = IReferee.Duty.Clear;
        own.matchKey = uint128(rivalSlot);
        own.issued = uint64(claim.deadline);
        own.deadline = type(uint64).max;
    }

    /// @dev The team has won the match, if it says so in time.
    function awaitClaim(Dispute storage dispute, Pairing memory pairing, IReferee.Standing memory own) private view {
        Claim memory claim = Clocks.claimOf(dispute, pairing);
        if (Clocks.isDead(claim)) return setOut(own, IReferee.Ending.Dead);
        own.duty = IReferee.Duty.End;
        own.matchKey = uint128(pairing.key);
        own.issued = uint64(claim.from);
        own.due = own.issued + dispute.terms.openingAllowance;
        own.deadline = uint64(claim.deadline);
    }

    function setOut(IReferee.Standing memory own, IReferee.Ending ending) private pure {
        own.duty = IReferee.Duty.Out;
        own.ending = ending;
    }
}
