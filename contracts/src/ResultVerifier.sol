// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {Archive, FileProof} from "./FileProof.sol";
import {Merkle} from "./Merkle.sol";
import {Parts, PartsProof} from "./Parts.sol";
import {ProcessorState} from "./ProcessorState.sol";
import {RangeProof} from "./RangeProof.sol";
import {Reader} from "./Reader.sol";
import {Word} from "./isa/Processor.sol";

/// @notice Tells a contract what is in a state hash. Call it, or inherit from it. It has no owner and no storage.
/// @dev Each function reverts if its proof does not hold. None says whether a hash is a job's true result.
contract ResultVerifier {
    using Parts for PartsProof;
    using ProcessorState for bytes;

    /// @notice The machine has no drive of this name that is a part of its own.
    error NoSuchDrive(string name);
    /// @notice The machine has not halted with exit code 0.
    error JobFailed(bool halted, uint64 exitCode);

    /// @notice The initial hash of the job that runs a program on an input and a state.
    /// @param inputHash The input's hash. Zero means an empty input, or none.
    /// @param stateDriveHash The state drive's hash. Zero means an empty state, as the first job has, or none.
    /// @param partsProof From `prt prove --parts --max-steps 0`, for any job of this program.
    function initialHash(bytes32 programHash, bytes32 inputHash, bytes32 stateDriveHash, bytes calldata partsProof)
        public
        pure
        returns (bytes32)
    {
        (bytes calldata processor, PartsProof memory proof) = Parts.parse(partsProof);
        processor.requireHash(proof.programLabel(), programHash);
        if (inputHash != 0 && !Parts.exists(proof.input)) revert NoSuchDrive("input");
        if (stateDriveHash != 0 && !Parts.exists(proof.state)) revert NoSuchDrive("state");
        if (inputHash == 0) inputHash = Merkle.zeroLabel(proof.input.height);
        if (stateDriveHash == 0) stateDriveHash = Merkle.zeroLabel(proof.state.height);
        return processor.stateHash(proof.memoryLabel(inputHash, stateDriveHash));
    }

    /// @notice The three hashes of a state. That of a drive which it lacks is zero.
    /// @param partsProof From `prt prove --parts`, for that state.
    function parts(bytes32 stateHash, bytes calldata partsProof)
        public
        pure
        returns (bytes32 programHash, bytes32 inputHash, bytes32 stateDriveHash)
    {
        (bytes calldata processor, PartsProof memory proof) = verifyParts(stateHash, partsProof);
        return (processor.stateHash(proof.programLabel()), proof.input.label, proof.state.label);
    }

    /// @notice The hash of the state drive with which the next job may start. It reverts unless the job has halted
    /// with exit code 0.
    /// @param partsProof From `prt prove --parts`, for the final state.
    function stateDriveAfter(bytes32 finalHash, bytes calldata partsProof) public pure returns (bytes32) {
        (bytes calldata processor, PartsProof memory proof) = verifyParts(finalHash, partsProof);
        requireSuccess(processor);
        if (!Parts.exists(proof.state)) revert NoSuchDrive("state");
        return proof.state.label;
    }

    /// @notice Whether a machine has halted, and if so its exit code.
    /// @param rootChunk The processor state and the label of memory, as in a certificate's `final_state`.
    function ending(bytes32 stateHash, bytes calldata rootChunk) public pure returns (bool halted, uint64 exitCode) {
        (bytes calldata processor, bytes calldata rest) = Reader.take(rootChunk, ProcessorState.BYTES);
        bytes32 memoryLabel;
        (memoryLabel, rest) = Reader.takeLabel(rest);
        Reader.requireEnd(rest);
        processor.requireHash(memoryLabel, stateHash);
        return endingOf(processor);
    }

    /// @notice Some bytes of a drive, and their offset in it. Whoever made the proof chose the range, so check both.
    /// @param proof From `prt prove --drive`.
    function driveRange(bytes32 stateHash, string memory drive, bytes calldata proof)
        public
        pure
        returns (uint256 offset, bytes memory content)
    {
        return RangeProof.verify(stateHash, bytes(drive), proof);
    }

    /// @notice The whole content of a file of a job's output. It reverts unless the job has halted with exit code 0.
    /// @param name Its path within `/output`, such as `bills/house-7.txt`.
    /// @param proof From `prt prove --file`.
    function outputFile(bytes32 finalHash, string memory name, bytes calldata proof)
        public
        pure
        returns (bytes memory)
    {
        (bytes calldata processor, bytes calldata content) =
            FileProof.verify(finalHash, Archive.Output, keccak256(bytes(name)), proof);
        requireSuccess(processor);
        return content;
    }

    /// @notice The whole content of a file of a job's input.
    /// @param jobHash The job's initial hash. In any later state, the guest may have changed the drive.
    /// @param name Its path within `/input`.
    /// @param proof From `prt prove --input-file`.
    function inputFile(bytes32 jobHash, string memory name, bytes calldata proof) public pure returns (bytes memory) {
        (, bytes calldata content) = FileProof.verify(jobHash, Archive.Input, keccak256(bytes(name)), proof);
        return content;
    }

    function verifyParts(bytes32 stateHash, bytes calldata partsProof)
        private
        pure
        returns (bytes calldata processor, PartsProof memory proof)
    {
        (processor, proof) = Parts.parse(partsProof);
        processor.requireHash(proof.memoryLabel(proof.input.label, proof.state.label), stateHash);
    }

    function endingOf(bytes calldata processor) private pure returns (bool halted, uint64 exitCode) {
        uint256 halt = processor.word(Word.HALT);
        return (halt != 0, uint64(halt >> 1));
    }

    function requireSuccess(bytes calldata processor) private pure {
        (bool halted, uint64 exitCode) = endingOf(processor);
        if (!halted || exitCode != 0) revert JobFailed(halted, exitCode);
    }
}
