// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {AccessLog} from "./AccessLog.sol";
import {FloatUnit} from "./FloatUnit.sol";
import {IStepVerifier} from "./IStepVerifier.sol";

/// @notice Verifies one step of the RV64GC machine of `docs/machine.md`. It has no owner and no storage.
contract StepVerifier is IStepVerifier {
    /// @notice The float arithmetic, which is apart so that each contract fits Ethereum's limit on code.
    FloatUnit public immutable FLOAT_UNIT = new FloatUnit();

    /// @inheritdoc IStepVerifier
    function step(bytes32 before, bytes calldata accessLog) external view returns (bytes32 next) {
        return AccessLog.nextHash(before, accessLog, FLOAT_UNIT);
    }
}
