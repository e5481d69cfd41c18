// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Bracket} from "./Bracket.sol";
import {Dispute, Keys, Party, Team} from "./Dispute.sol";

/// @notice Who is owed what. Lost bonds pay the bounties, then the gas of the winning moves. The winners share half of
/// the rest. The other half is burned: it stays in the contract, which has no way to pay it out.
library Money {
    /// @dev Gas is repaid at no more than the price at which a bond buys this much. Without such a limit, a Sybil in
    /// the winning team could take all lost bonds as tips to its own blocks.
    uint256 internal constant GAS_PER_BOND = 4_000_000;
    /// @dev The bounty for ending a dead match, in gas at that price.
    uint256 private constant BOUNTY_GAS = GAS_PER_BOND / 32;
    /// @dev What a move costs beside the gas that `credit` sees: the transaction, its fixed arguments, and the credit.
    uint256 private constant OVERHEAD_GAS = 32_000;
    uint256 private constant GAS_PER_BYTE = 16;

    /// @dev Notes what the sender's move for `teamKey` has cost, if the sender is a member. The unit is one gas at the
    /// highest repaid price.
    /// @param checkedBytes The size of those arguments whose length the rules fix. Others could be padded.
    function credit(Dispute storage dispute, uint256 teamKey, uint256 gasBefore, uint256 checkedBytes) internal {
        Party storage party = dispute.parties[msg.sender];
        Team storage team = dispute.teams[teamKey];
        if (teamKey == 0 || party.team != team.core) return;
        uint256 gas = gasBefore - gasleft() + OVERHEAD_GAS + GAS_PER_BYTE * checkedBytes;
        uint256 highest = highestPrice(dispute);
        uint64 cost = uint64((gas * min(tx.gasprice, highest) + highest - 1) / highest);
        party.spent += cost;
        team.spent += cost;
    }

    function awardBounty(Dispute storage dispute) internal {
        ++dispute.parties[msg.sender].bounties;
        ++dispute.bounties;
    }

    /// @dev Zero until the dispute is over, and once `account` has been paid.
    function owed(Dispute storage dispute, address account) internal view returns (uint256 amount) {
        (uint256 winnerKey, uint256 since) = Bracket.holder(dispute, Keys.FINAL);
        Party storage party = dispute.parties[account];
        if (since == 0 || party.isPaid) return 0;
        uint256 price = highestPrice(dispute);
        amount = party.bounties * BOUNTY_GAS * price;
        if (winnerKey == 0) return account == dispute.submitter ? amount + dispute.reward : amount;

        Team storage winner = dispute.teams[winnerKey];
        if (party.team != winner.core) return amount;
        uint256 winners = dispute.teams[winner.core].entrants;
        uint256 bond = dispute.terms.bond;
        // A party is in at most one dead match of each stage, so the bounties take at most an eighth.
        uint256 lost = (dispute.tournaments[Keys.OUTERMOST].entrants - winners) * bond;
        lost -= dispute.bounties * BOUNTY_GAS * price;
        uint256 repaid = min(winner.spent * price, lost);
        if (repaid != 0) amount += repaid * party.spent / winner.spent;
        return amount + bond + (dispute.reward + (lost - repaid) / 2) / winners;
    }

    function highestPrice(Dispute storage dispute) private view returns (uint256) {
        return dispute.terms.bond / GAS_PER_BOND;
    }

    function min(uint256 one, uint256 other) private pure returns (uint256) {
        return one < other ? one : other;
    }
}
