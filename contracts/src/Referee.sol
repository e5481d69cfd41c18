// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "./IReferee.sol";
import {IStepVerifier} from "./IStepVerifier.sol";
import {Bracket} from "./referee/Bracket.sol";
import {Pairing} from "./referee/Clocks.sol";
import {Dispute, Keys, Match, Phase, Tournament} from "./referee/Dispute.sol";
import {Entry} from "./referee/Entry.sol";
import {Labels} from "./referee/Labels.sol";
import {Matches} from "./referee/Matches.sol";
import {Money} from "./referee/Money.sol";
import {Stages} from "./referee/Stages.sol";
import {Standings} from "./referee/Standings.sol";

/// @notice Referees any number of disputes. It has no owner, and has had no outside audit.
contract Referee is IReferee {
    uint256 private constant MAX_CONTACT_BYTES = 256;
    uint256 private constant LABEL_BYTES = 32;

    IStepVerifier public immutable VERIFIER;

    mapping(bytes32 id => Dispute) private disputes;
    /// @inheritdoc IReferee
    bytes32[] public disputeAt;

    constructor(IStepVerifier verifier) {
        VERIFIER = verifier;
    }

    /// @inheritdoc IReferee
    function open(Terms calldata terms, uint256 nonce, bytes calldata contact) external payable returns (bytes32 id) {
        bool fits = terms.bond >= Money.GAS_PER_BOND && msg.value <= type(uint96).max;
        if (!fits || !Stages.areValid(terms)) revert InvalidTerms();
        if (contact.length > MAX_CONTACT_BYTES) revert ContactTooLong();
        // The id covers the terms, so no reorganisation can put an entry into another dispute.
        id = keccak256(abi.encode(block.chainid, address(this), msg.sender, nonce, terms));
        Dispute storage dispute = disputes[id];
        Tournament storage outermost = dispute.tournaments[Keys.OUTERMOST];
        if (outermost.closes != 0) revert AlreadyOpened();
        dispute.terms = terms;
        dispute.submitter = msg.sender;
        dispute.reward = uint96(msg.value);
        outermost.closes = uint40(block.timestamp + terms.entryWindow);
        outermost.openedIn = uint40(block.number);
        disputeAt.push(id);
        emit Opened(id, msg.sender, contact);
    }

    /// @inheritdoc IReferee
    function enter(bytes32 id, bytes32 leaf, bytes32[] calldata siblings, bytes calldata contact) external payable {
        uint256 gasBefore = gasleft();
        if (contact.length > MAX_CONTACT_BYTES) revert ContactTooLong();
        uint256 team = Entry.enter(disputes[id], leaf, siblings);
        emit Entered(id, uint128(team), msg.sender, contact);
        creditEntry(disputes[id], team, gasBefore, siblings.length);
    }

    /// @inheritdoc IReferee
    function enterInner(bytes32 id, uint128 matchKey, uint64 start, bytes32[] calldata siblings) external {
        uint256 gasBefore = gasleft();
        uint256 team = Entry.enterInner(disputes[id], matchKey, start, siblings);
        emit Entered(id, uint128(team), msg.sender, "");
        creditEntry(disputes[id], team, gasBefore, siblings.length);
    }

    /// @inheritdoc IReferee
    function bisect(
        bytes32 id,
        uint128 matchKey,
        bytes32[] calldata rival,
        bytes32[] calldata own,
        bytes32[] calldata next
    ) external {
        uint256 gasBefore = gasleft();
        Pairing memory pairing = Matches.takeTurn(disputes[id], matchKey);
        Match storage played = disputes[id].matches[matchKey];
        if (played.phase == Phase.Start) {
            if (rival.length != 0 || own.length != 0) revert WrongLabels();
            Matches.begin(disputes[id], pairing);
        } else {
            Matches.descend(played, pairing.turn, rival, own);
        }
        if (played.height != 0) {
            Labels.requireOpening(next, played.height, played.labels[pairing.turn]);
            emit Opening(id, uint128(pairing.key), next);
        } else {
            if (next.length != 0) revert WrongLabels();
            Matches.endBisection(disputes[id], id, pairing);
        }
        creditTurn(id, pairing, gasBefore, rival.length + own.length + next.length);
    }

    /// @inheritdoc IReferee
    function seal(bytes32 id, uint128 matchKey, bytes32 leaf, bytes32[] calldata siblings) external {
        uint256 gasBefore = gasleft();
        Pairing memory pairing = Matches.takeTurn(disputes[id], matchKey);
        Matches.showAgreedLeaf(disputes[id].matches[matchKey], leaf, siblings);
        Matches.endBisection(disputes[id], id, pairing);
        creditTurn(id, pairing, gasBefore, siblings.length);
    }

    /// @inheritdoc IReferee
    function prove(bytes32 id, uint128 matchKey, bytes calldata accessLog) external {
        uint256 gasBefore = gasleft();
        Pairing memory pairing = Matches.takeTurn(disputes[id], matchKey);
        uint256 winner = Matches.prove(disputes[id], id, pairing, VERIFIER, accessLog);
        Money.credit(disputes[id], winner, gasBefore, accessLog.length);
    }

    /// @inheritdoc IReferee
    function end(bytes32 id, uint128 matchKey) external {
        uint256 gasBefore = gasleft();
        uint256 winner = Matches.end(disputes[id], id, matchKey);
        Money.credit(disputes[id], winner, gasBefore, 0);
    }

    /// @inheritdoc IReferee
    function withdraw(bytes32 id, address payable to) external {
        uint256 amount = Money.owed(disputes[id], msg.sender);
        if (amount == 0) revert NothingOwed();
        disputes[id].parties[msg.sender].isPaid = true;
        emit Paid(id, msg.sender, amount);
        (bool isPaid,) = to.call{value: amount}("");
        if (!isPaid) revert PaymentFailed();
    }

    /// @inheritdoc IReferee
    function result(bytes32 id) public view returns (Outcome outcome, bytes32 finalHash) {
        Dispute storage dispute = disputes[id];
        if (dispute.tournaments[Keys.OUTERMOST].closes == 0) return (Outcome.Unknown, 0);
        (uint256 winner, uint256 since) = Bracket.holder(dispute, Keys.FINAL);
        if (since == 0) return (Outcome.UnderWay, 0);
        if (winner == 0) return (Outcome.NoWinner, 0);
        return (Outcome.Settled, dispute.teams[winner].finalHash);
    }

    /// @inheritdoc IReferee
    function summary(bytes32 id) external view returns (Summary memory all) {
        (all.outcome, all.finalHash) = result(id);
        if (all.outcome == Outcome.Unknown) return all;
        Dispute storage dispute = disputes[id];
        Tournament storage outermost = dispute.tournaments[Keys.OUTERMOST];
        all.terms = dispute.terms;
        all.submitter = dispute.submitter;
        all.reward = dispute.reward;
        all.openedIn = outermost.openedIn;
        all.entryCloses = outermost.closes;
        all.latestEnd = uint64(Bracket.latestEnd(dispute, Keys.FINAL));
        all.parties = outermost.entrants;
        all.teams = outermost.teams;
        (uint256 winner,) = Bracket.holder(dispute, Keys.FINAL);
        all.winner = uint128(winner);
        all.computationHash = dispute.teams[winner].computationHash;
        all.winners = dispute.teams[dispute.teams[winner].core].entrants;
    }

    /// @inheritdoc IReferee
    function standing(bytes32 id, address account) external view returns (Standing memory) {
        return Standings.standingOf(disputes[id], account);
    }

    /// @inheritdoc IReferee
    function owed(bytes32 id, address account) external view returns (uint256) {
        return Money.owed(disputes[id], account);
    }

    /// @inheritdoc IReferee
    function disputeCount() external view returns (uint256) {
        return disputeAt.length;
    }

    /// @inheritdoc IReferee
    function search(address account, uint256 from, uint256 to)
        external
        view
        returns (bytes32[] memory own, bytes32[] memory others)
    {
        own = new bytes32[](to - from);
        others = new bytes32[](to - from);
        uint256 ownCount = 0;
        uint256 otherCount = 0;
        for (uint256 number = from; number < to; ++number) {
            bytes32 id = disputeAt[number];
            if (hasStake(id, account)) own[ownCount++] = id;
            else if (Entry.isOpen(disputes[id], Keys.OUTERMOST)) others[otherCount++] = id;
        }
        return (firstOf(own, ownCount), firstOf(others, otherCount));
    }

    function hasStake(bytes32 id, address account) private view returns (bool) {
        Dispute storage dispute = disputes[id];
        if (dispute.parties[account].team == 0 || dispute.parties[account].isPaid) return false;
        (Outcome outcome,) = result(id);
        return outcome == Outcome.UnderWay || Money.owed(dispute, account) != 0;
    }

    function firstOf(bytes32[] memory ids, uint256 count) private pure returns (bytes32[] memory first) {
        first = new bytes32[](count);
        for (uint256 place = 0; place < count; ++place) {
            first[place] = ids[place];
        }
    }

    /// @dev Only a team's first entry is repaid, or copies of it could use up the lost bonds.
    function creditEntry(Dispute storage dispute, uint256 team, uint256 gasBefore, uint256 labels) private {
        if (dispute.teams[team].entrants == 1) Money.credit(dispute, team, gasBefore, LABEL_BYTES * labels);
    }

    function creditTurn(bytes32 id, Pairing memory pairing, uint256 gasBefore, uint256 labels) private {
        Money.credit(disputes[id], pairing.teams[pairing.turn], gasBefore, LABEL_BYTES * labels);
    }
}
