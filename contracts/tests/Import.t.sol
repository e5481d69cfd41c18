// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

// solhint-disable import-path-check
import {ResultVerifier} from "prt/ResultVerifier.sol";
import {StepVerifier} from "prt/StepVerifier.sol";

interface IEnvironment {
    function envBytes32(string calldata name) external view returns (bytes32);
    function envBytes(string calldata name) external view returns (bytes memory);
}

/// @notice Another project's test, which `.ci/check-contracts` runs on the golden access log.
contract ImportTest is ResultVerifier {
    IEnvironment private constant FORGE = IEnvironment(address(uint160(uint256(keccak256("hevm cheat code")))));

    function testAStepIsVerified() external {
        bytes32 next = new StepVerifier().step(FORGE.envBytes32("BEFORE"), FORGE.envBytes("ACCESS_LOG"));
        assert(next == FORGE.envBytes32("NEXT"));
    }
}
