//! What the referee and a party say to each other.

use crate::{Ending, Hash, Interval, LastLeaf, Millis, Node, Step, codec};
use serde::{Deserialize, Serialize};
use std::fmt;

/// A party's name. On the network it is an Ed25519 public key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "Hash", into = "Hash")]
pub struct PartyId(pub [u8; 32]);

impl From<Hash> for PartyId {
    fn from(hash: Hash) -> Self {
        Self(hash.0)
    }
}

impl From<PartyId> for Hash {
    fn from(party: PartyId) -> Self {
        Self(party.0)
    }
}

impl fmt::Debug for PartyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PartyId({})", Hash(self.0))
    }
}

/// A tournament of a dispute, numbered in the order they open. The outermost is 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TournamentId(pub u64);

impl TournamentId {
    /// The outermost tournament.
    pub const ROOT: Self = Self(0);
}

/// A team. The same commitment in another tournament is another team.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TeamId {
    /// Where it plays.
    pub tournament: TournamentId,
    /// Its place in the order of entry.
    pub index: u32,
}

/// A match. In a bracket the final is slot 1, and slots 2`n` and 2`n` + 1 feed slot `n`. In rounds
/// the slots count from 1, in the order that the matches start.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MatchId {
    /// Where it is played.
    pub tournament: TournamentId,
    /// Its place in the schedule.
    pub slot: u32,
}

/// What a move answers. A tournament's entry is slot 0, turn 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PromptId {
    /// The tournament.
    pub tournament: TournamentId,
    /// The match.
    pub slot: u32,
    /// The move number within the match, from 0.
    pub turn: u8,
}

impl PromptId {
    /// The prompt to enter `tournament`.
    pub fn entry(tournament: TournamentId) -> Self {
        Self { tournament, slot: 0, turn: 0 }
    }

    /// The match that the prompt belongs to, unless it is for an entry.
    pub fn of_match(&self) -> Option<MatchId> {
        (self.slot != 0).then_some(MatchId { tournament: self.tournament, slot: self.slot })
    }
}

/// The referee's request for one move. It holds all that a party needs to answer, and the
/// referee's own reading of the clock, so that a party keeps no copy of the game.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prompt {
    /// What the answer must name.
    pub id: PromptId,
    /// The commitment in question.
    pub interval: Interval,
    /// What is asked.
    pub task: Task,
    /// When the clock started.
    pub issued: Millis,
    /// When the allowance ends and the reserve starts to drain.
    pub due: Millis,
    /// The first instant at which an answer is late.
    pub deadline: Millis,
}

/// What a prompt asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Task {
    /// Each party's own commitment to the interval.
    Commit {
        /// In an inner tournament, the last leaf that the commitment must have.
        claim: Option<Hash>,
    },
    /// The labels some levels below a node.
    Open {
        /// The node on which the teams differ.
        node: Node,
        /// How far down.
        levels: u8,
    },
    /// The last leaf before the first difference.
    Seal {
        /// The node, equal in both commitments, that ends in that leaf.
        node: Node,
    },
    /// The access log of one step.
    Prove {
        /// The last agreed step.
        step: Step,
        /// Its state hash.
        agreed: Hash,
        /// The next state hash, as the prompted team has it.
        claim: Hash,
        /// The next state hash, as the other team has it.
        rival: Hash,
    },
}

/// The content of a move.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Answer {
    /// An entry. The computation hash is the label that the proof leads to.
    Commit {
        /// The claimed final state.
        proof: LastLeaf,
        /// The proof of work; only the outermost tournament checks it.
        work: u64,
    },
    /// The labels, left to right.
    Open(Vec<Hash>),
    /// The agreed state hash.
    Seal(LastLeaf),
    /// An access log.
    Prove(#[serde(with = "codec::bytes")] Vec<u8>),
}

/// An answer, bound to its dispute and its prompt.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    /// The challenge's id.
    pub dispute: Hash,
    /// The prompt.
    pub prompt: PromptId,
    /// The answer.
    pub answer: Answer,
}

/// A party's membership of a team.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pass {
    /// The member.
    pub party: PartyId,
    /// The team.
    pub team: TeamId,
    /// How many joined the team before it.
    pub rank: u32,
}

/// A move that succeeded. Records count from the challenge, which is record 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accepted {
    /// The move is new, and must be logged.
    New {
        /// Its place in the log.
        record: u64,
        /// For an entry, the team that it joined.
        pass: Option<Pass>,
    },
    /// The move was logged before, and nothing changed.
    Repeated {
        /// The place of the original.
        record: u64,
    },
}

/// Why a move changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It names another challenge.
    #[error("the move is for another dispute")]
    OtherDispute,
    /// The outcome is known.
    #[error("the dispute is over")]
    Over,
    /// The sender may not enter.
    #[error("the party is not on the roster")]
    NotOnRoster,
    /// The entry lacks its proof of work.
    #[error("the entry's proof of work is too weak")]
    WeakWork,
    /// The sender has entered with another commitment.
    #[error("the party has entered with another commitment")]
    Conflict,
    /// The prompt is not the one that is open for the sender: it is past, to come, or another's.
    #[error("the party has no such prompt open")]
    NotPrompted,
    /// The sender's time ran out.
    #[error("the move came after its deadline")]
    Late,
    /// The answer does not hold.
    #[error("{0}")]
    Invalid(String),
}

/// Where a party sits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// Its teams, outermost first. Prompts go to the last.
    pub teams: Vec<TeamId>,
    /// Its rank in the last.
    pub rank: u32,
    /// Its reserve, before any charge for the open prompt.
    pub reserve: Millis,
}

/// A party's whole view of a dispute.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It may enter.
    Invited(Prompt),
    /// It did not enter, and cannot.
    Absent,
    /// It is in. With no prompt, it waits for others.
    Playing {
        /// Where.
        seat: Seat,
        /// The move that is due.
        prompt: Option<Prompt>,
    },
    /// It is out, and this is how.
    Out(Ending),
    /// It is in the winning team.
    Won,
}

impl Standing {
    /// The move that is due.
    pub fn prompt(&self) -> Option<&Prompt> {
        match self {
            Self::Invited(prompt) | Self::Playing { prompt: Some(prompt), .. } => Some(prompt),
            _ => None,
        }
    }
}
