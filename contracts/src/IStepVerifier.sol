// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

/// @notice What a referee needs of the step verifier.
interface IStepVerifier {
    /// @notice Runs one step of a machine. It reverts unless `accessLog` is the log of that step.
    /// @param before The state hash before the step.
    /// @param accessLog What the step reads and writes, with Merkle proofs, as `prt step` prints it.
    /// @return next The state hash after the step.
    function step(bytes32 before, bytes calldata accessLog) external view returns (bytes32 next);
}
