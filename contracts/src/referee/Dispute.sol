// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";

struct Tournament {
    /// When entry closes. It is zero if there is no such tournament.
    uint40 closes;
    uint40 openedIn;
    uint64 start;
    uint32 teams;
    uint32 entrants;
    /// In an inner tournament: how many members may enter, and a bit for each side from which one has.
    uint32 expected;
    uint8 sides;
    mapping(bytes32 computationHash => uint32 number) teamOf;
}

struct Team {
    bytes32 computationHash;
    /// Only an outermost team stores it. An inner team's is the claim of its side.
    bytes32 finalHash;
    /// The team whose entrants are this one's members now: itself, or the core of its latest inner winner.
    uint128 core;
    uint32 entrants;
    uint24 reserve;
    uint8 side;
    /// What its members' moves have cost, as in `Money.credit`.
    uint64 spent;
}

enum Phase {
    /// No move has been made.
    Start,
    /// One team has opened the disputed node.
    Compare,
    Seal,
    Prove,
    Inner,
    Ended
}

struct Match {
    /// Each side's label of the disputed node.
    bytes32[2] labels;
    /// The label of the nearest node to its left, or the tournament's first state.
    bytes32 agreed;
    Phase phase;
    /// The side whose clock runs is this, modulo 2.
    uint8 moves;
    uint8 height;
    uint8 agreedHeight;
    uint64 index;
    /// The time and the block of the last move.
    uint40 since;
    uint40 movedIn;
    /// The number of the team that goes on, or zero.
    uint32 winner;
    IReferee.Ending ending;
}

struct Party {
    /// The last team that it joined, in any stage. It is a member of each team whose core that is.
    uint128 team;
    uint32 rank;
    uint64 spent;
    uint24 bounties;
    bool isPaid;
}

struct Dispute {
    IReferee.Terms terms;
    address submitter;
    uint96 reward;
    uint256 bounties;
    /// An inner tournament has the key of its match. The outermost has the key 0.
    mapping(uint256 key => Tournament) tournaments;
    mapping(uint256 key => Team) teams;
    mapping(uint256 key => Match) matches;
    mapping(address account => Party) parties;
}

/// @notice The keys of matches and teams, as `IReferee` describes them.
library Keys {
    uint256 internal constant OUTERMOST = 0;
    uint256 internal constant FINAL = 1;

    function within(uint256 tournament, uint256 number) internal pure returns (uint256) {
        return tournament << 32 | number;
    }

    function tournamentOf(uint256 key) internal pure returns (uint256) {
        return key >> 32;
    }

    /// @dev A match's slot, or a team's number.
    function numberOf(uint256 key) internal pure returns (uint256) {
        return uint32(key);
    }

    function stageOf(uint256 key) internal pure returns (uint256 stage) {
        for (key >>= 32; key != 0; key >>= 32) {
            ++stage;
        }
    }

    /// @dev The match that the winner of this slot plays next.
    function above(uint256 key) internal pure returns (uint256) {
        return within(tournamentOf(key), numberOf(key) / 2);
    }

    function feeder(uint256 key, uint256 side) internal pure returns (uint256) {
        return within(tournamentOf(key), 2 * numberOf(key) + side);
    }
}
