// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

import {IReferee} from "../IReferee.sol";
import {ResultVerifier} from "../ResultVerifier.sol";

/// @notice The paper's energy market. It holds the hash of a billing program and of its ledger, and lets a referee
/// settle each day's job. `docs/guides/a-market-on-chain.md` follows it through a day.
contract EnergyMarket {
    IReferee public immutable REFEREE;
    ResultVerifier public immutable RESULTS;
    address public immutable AGGREGATOR;
    bytes32 public immutable PROGRAM_HASH;

    /// @notice The terms of each dispute. The aggregator cannot change the clocks or the bond.
    IReferee.Terms public terms;
    /// @notice The hash of the state drive from which the next job starts. Zero is the empty drive.
    bytes32 public stateDriveHash;
    /// @notice The dispute about the day that is being billed, or zero.
    bytes32 public dispute;
    /// @notice The final hash of each day that has been billed, from day 0.
    bytes32[] public finalHashes;
    /// @notice The bill that has been proved for a day and a household.
    mapping(uint256 day => mapping(string household => string text)) public bills;
    uint256 private posts;

    event Posted(uint256 indexed day, bytes32 indexed inputHash, bytes32 indexed dispute);
    event Billed(uint256 indexed day, bytes32 indexed stateDriveHash);

    error NotTheAggregator();
    error DayUnderWay();
    error NotSettled();
    error JobSucceeded();

    /// @param clocks The terms. Their initial hash is not used.
    constructor(IReferee referee, ResultVerifier results, bytes32 programHash, IReferee.Terms memory clocks) {
        REFEREE = referee;
        RESULTS = results;
        AGGREGATOR = msg.sender;
        PROGRAM_HASH = programHash;
        terms = clocks;
    }

    /// @notice Starts a day's job. The market opens the dispute itself, so there is only one, and on its own terms.
    /// @param partsProof From `prt prove --parts --max-steps 0`, for the program.
    function post(bytes32 inputHash, bytes calldata partsProof) external {
        if (msg.sender != AGGREGATOR) revert NotTheAggregator();
        if (dispute != 0) revert DayUnderWay();
        IReferee.Terms memory job = terms;
        job.initialHash = RESULTS.initialHash(PROGRAM_HASH, inputHash, stateDriveHash, partsProof);
        dispute = REFEREE.open(job, ++posts, "");
        emit Posted(finalHashes.length, inputHash, dispute);
    }

    /// @notice Moves the ledger on to the state that the day's job left. Anybody may call it, once.
    /// @param partsProof From `prt prove --parts`, for the final state.
    function advance(bytes calldata partsProof) external {
        (IReferee.Outcome outcome, bytes32 finalHash) = REFEREE.result(dispute);
        if (outcome != IReferee.Outcome.Settled) revert NotSettled();
        dispute = 0;
        stateDriveHash = RESULTS.stateDriveAfter(finalHash, partsProof);
        emit Billed(finalHashes.length, stateDriveHash);
        finalHashes.push(finalHash);
    }

    /// @notice Gives up a day whose job has failed, so that it can be posted again.
    /// @param rootChunk That of the final state.
    function discard(bytes calldata rootChunk) external {
        (IReferee.Outcome outcome, bytes32 finalHash) = REFEREE.result(dispute);
        if (outcome != IReferee.Outcome.Settled) revert NotSettled();
        (bool halted, uint64 exitCode) = RESULTS.ending(finalHash, rootChunk);
        if (halted && exitCode == 0) revert JobSucceeded();
        dispute = 0;
    }

    /// @notice Gives up a day that has no winner, or for which nobody has shown the settled state within one more
    /// entry window. If no honest node enters, a stranger can settle on a hash that is of no state at all.
    function abandon() external {
        IReferee.Summary memory summary = REFEREE.summary(dispute);
        bool isOverdue = block.timestamp >= summary.latestEnd + terms.entryWindow;
        if (summary.outcome != IReferee.Outcome.NoWinner && !isOverdue) revert DayUnderWay();
        dispute = 0;
    }

    /// @notice Records a household's bill, which must be the whole file that the day's job wrote for it.
    /// @param proof From `prt prove --file bills/HOUSEHOLD.txt`.
    function proveBill(uint256 day, string calldata household, bytes calldata proof) external {
        string memory name = string.concat("bills/", household, ".txt");
        bills[day][household] = string(RESULTS.outputFile(finalHashes[day], name, proof));
    }
}
