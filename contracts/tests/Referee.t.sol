// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

// solhint-disable import-path-check
import {IReferee} from "prt/IReferee.sol";
import {IStepVerifier} from "prt/IStepVerifier.sol";
import {Referee} from "prt/Referee.sol";
import {ResultVerifier} from "prt/ResultVerifier.sol";
import {EnergyMarket} from "prt/examples/EnergyMarket.sol";

interface IClock {
    function warp(uint256 time) external;
}

uint96 constant BOND = 1 ether;

/// @dev A party that is a contract. It claims the zero hash after two steps.
contract Entrant {
    IReferee internal referee;
    bytes32 internal id;

    function enter(IReferee referee_, bytes32 id_) external payable {
        (referee, id) = (referee_, id_);
        referee.enter{value: msg.value}(id, 0, new bytes32[](1), "");
    }

    function withdraw(address to) external returns (bool isPaid) {
        try referee.withdraw(id, payable(to)) {
            isPaid = true;
        } catch {
            isPaid = false;
        }
    }
}

contract Reentrant is Entrant {
    bool public isPaidAgain;

    receive() external payable {
        isPaidAgain = this.withdraw(address(0xbeef));
    }
}

/// @dev The market needs only this of a result verifier until a day is settled.
contract AnyProgram {
    function initialHash(bytes32, bytes32, bytes32, bytes calldata) external pure returns (bytes32) {
        return 0;
    }
}

contract RefereeTest {
    IClock private constant CLOCK = IClock(address(uint160(uint256(keccak256("hevm cheat code")))));
    Referee private referee = new Referee(IStepVerifier(address(0)));
    IReferee.Terms private terms = IReferee.Terms(0, BOND, 100, 1, 1, 1, 0, 1, 0);

    error Unexpected();

    function testNoPartyIsPaidTwiceOrBlocksAnother() external {
        bytes32 id = referee.open(terms, 0, "");
        Entrant refusing = new Entrant();
        Reentrant reentrant = new Reentrant();
        refusing.enter{value: BOND}(referee, id);
        reentrant.enter{value: BOND}(referee, id);
        CLOCK.warp(block.timestamp + 100);

        check(!refusing.withdraw(address(refusing)));
        check(reentrant.withdraw(address(reentrant)) && !reentrant.isPaidAgain());
        check(address(reentrant).balance == BOND && address(referee).balance == BOND);
        check(refusing.withdraw(address(0xcafe)) && address(0xcafe).balance == BOND);
    }

    function testAMarketOutlivesADayWithNoWinnerOrWithAHashOfNoState() external {
        EnergyMarket market = new EnergyMarket(referee, ResultVerifier(address(new AnyProgram())), 0, terms);
        uint256 start = block.timestamp;
        market.post(0, "");
        check(!abandons(market, start + 99) && abandons(market, start + 100));

        market.post(0, "");
        new Entrant().enter{value: BOND}(referee, market.dispute());
        check(!abandons(market, start + 299) && abandons(market, start + 300));
        market.post(0, "");
    }

    function abandons(EnergyMarket market, uint256 time) private returns (bool isDone) {
        CLOCK.warp(time);
        try market.abandon() {
            isDone = true;
        } catch {
            isDone = false;
        }
    }

    function check(bool holds) private pure {
        if (!holds) revert Unexpected();
    }
}
