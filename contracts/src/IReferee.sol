// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.24;

/// @notice A referee that settles the final state of a machine by a tournament. `docs/chain.md` has its rules.
/// @dev A match's key is a path of 32-bit numbers: its slot, after the key of the match that its tournament is played
/// for. So the outermost final has the key 1. A team's key is its number, from 1, after that same prefix.
interface IReferee {
    /// @dev Each time is in seconds.
    struct Terms {
        bytes32 initialHash;
        /// The wei that each party posts.
        uint96 bond;
        uint24 entryWindow;
        uint24 openingAllowance;
        uint24 commitmentAllowance;
        uint24 logAllowance;
        uint24 reserve;
        /// Parties claim the state after 2^stepLimit steps.
        uint8 stepLimit;
        /// A byte for each stage, falling to 0, and then zeros: 0x14000000 is the strides 20 and 0.
        bytes4 strides;
    }

    enum Outcome {
        Unknown,
        UnderWay,
        Settled,
        NoWinner
    }

    enum Ending {
        Proof,
        Timeout,
        Inner,
        Bye,
        /// Nobody claimed the match in time.
        Dead
    }

    /// @dev What a party can do now. `Open` and `Compare` are both done with `bisect`.
    enum Duty {
        Absent,
        Enter,
        EnterInner,
        Wait,
        Open,
        Compare,
        Seal,
        Prove,
        End,
        /// It waits for a match that is dead or has no teams, and may `end` that.
        Clear,
        Out,
        Won
    }

    struct Summary {
        Terms terms;
        address submitter;
        uint256 reward;
        /// The number of the block that opened it.
        uint64 openedIn;
        uint64 entryCloses;
        /// Once entry has closed, the time by which there is an outcome.
        uint64 latestEnd;
        uint32 parties;
        uint32 teams;
        Outcome outcome;
        bytes32 finalHash;
        bytes32 computationHash;
        /// The key of the winning team, and how many of its members are still in.
        uint128 winner;
        uint32 winners;
    }

    struct Standing {
        Duty duty;
        /// How the party lost, if it is out.
        Ending ending;
        uint128 matchKey;
        uint8 moves;
        /// The stage and the first step of the commitment that the duty is about.
        uint8 stage;
        uint64 start;
        /// The node to open or to seal, or the leaf to prove.
        uint8 height;
        uint64 index;
        bytes32 ownLabel;
        bytes32 rivalLabel;
        bytes32 agreed;
        /// For `Compare`, the block whose last `Opening` of this match is the rival's.
        uint64 movedIn;
        uint64 issued;
        uint64 due;
        uint64 deadline;
        uint32 reserve;
        /// How many parties joined its latest team before it.
        uint32 rank;
    }

    /// @param contact Where to get the machine. The contract does not read it.
    event Opened(bytes32 indexed id, address indexed submitter, bytes contact);
    /// @param contact Where to get the result.
    event Entered(bytes32 indexed id, uint128 indexed team, address indexed party, bytes contact);
    event Opening(bytes32 indexed id, uint128 indexed matchKey, bytes32[] labels);
    /// @notice The two teams agree on the state at `step`, and differ a stride later.
    event Diverged(bytes32 indexed id, uint128 indexed matchKey, uint64 step);
    /// @param winner Zero if no team goes on.
    event Ended(bytes32 indexed id, uint128 indexed matchKey, uint128[2] teams, uint128 winner, Ending ending);
    event Paid(bytes32 indexed id, address indexed account, uint256 amount);

    error InvalidTerms();
    error AlreadyOpened();
    error ContactTooLong();
    error WrongBond();
    error AlreadyEntered();
    /// @notice Only a member that is still in may enter an inner tournament, and only once.
    error NotAMember();
    /// @notice The match does not wait for this move, or entry is not open.
    error NotPrompted();
    error Late();
    /// @notice The labels do not hash to what the team has committed to.
    error WrongLabels();
    error NothingOwed();
    error PaymentFailed();

    /// @notice Opens a dispute. Any ether that comes with the call is the winners' reward.
    /// @param nonce Tells apart one submitter's disputes with equal terms.
    function open(Terms calldata terms, uint256 nonce, bytes calldata contact) external payable returns (bytes32 id);

    /// @notice Enters with the bond, and the proof of a commitment's last leaf: its left siblings, lowest first.
    function enter(bytes32 id, bytes32 leaf, bytes32[] calldata siblings, bytes calldata contact) external payable;

    /// @notice Enters the inner tournament of a match. The last leaf is the claim of the sender's team.
    /// @param start The step at which the sender's commitment starts, in case the chain has reorganised.
    function enterInner(bytes32 id, uint128 matchKey, uint64 start, bytes32[] calldata siblings) external;

    /// @notice Moves for the team whose turn it is. Each array is an opening of up to four levels.
    /// @param rival The other team's opening of the disputed node. It is empty in a match's first move.
    /// @param own This team's opening of that node. It is empty in the first move too.
    /// @param next This team's opening of the first node in which those differ, or at first of its root. It is empty
    /// if that node is a leaf.
    function bisect(
        bytes32 id,
        uint128 matchKey,
        bytes32[] calldata rival,
        bytes32[] calldata own,
        bytes32[] calldata next
    ) external;

    /// @notice Shows the last leaf on which the teams agree, with its proof up to the agreed node.
    function seal(bytes32 id, uint128 matchKey, bytes32 leaf, bytes32[] calldata siblings) external;

    /// @notice Runs the disputed step. Each team that has claimed another next state is out.
    function prove(bytes32 id, uint128 matchKey, bytes calldata accessLog) external;

    /// @notice Ends a match by a timeout, a bye or its inner tournament, or because it is dead.
    function end(bytes32 id, uint128 matchKey) external;

    /// @notice Pays `to` all that a finished dispute owes the sender.
    function withdraw(bytes32 id, address payable to) external;

    /// @notice The outcome, which never changes once it is `Settled` or `NoWinner`. The hash is zero unless `Settled`.
    function result(bytes32 id) external view returns (Outcome outcome, bytes32 finalHash);

    function summary(bytes32 id) external view returns (Summary memory);

    function standing(bytes32 id, address account) external view returns (Standing memory);

    function owed(bytes32 id, address account) external view returns (uint256);

    function disputeCount() external view returns (uint256);

    /// @notice The id of the dispute that was opened after `number` others.
    function disputeAt(uint256 number) external view returns (bytes32);

    /// @notice Searches the disputes from the number `from` up to `to`. It is for `eth_call`.
    /// @return own Those that `account` has entered, and that are under way or owe it money.
    /// @return others The others whose entry is open.
    function search(address account, uint256 from, uint256 to)
        external
        view
        returns (bytes32[] memory own, bytes32[] memory others);
}
