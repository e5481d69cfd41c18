//! What the referee and a party say to each other.

use crate::{Ending, Hash, Interval, LastLeaf, Millis, Node, Outcome, Step, codec};
use serde::{Deserialize, Serialize};
use std::fmt;

/// A party's identity. On the network it is an Ed25519 public key.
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

/// Identifies a team. The same commitment in another tournament is another team.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TeamId {
    /// The tournament that the team plays in.
    pub tournament: TournamentId,
    /// How many teams entered that tournament before it.
    pub index: u32,
}

/// Identifies a match. In a bracket the final is slot 1, and the winners of slots 2`n` and 2`n` + 1
/// meet in slot `n`. In rounds the slots count from 1, in the order that the matches start.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MatchId {
    /// The tournament that the match is part of.
    pub tournament: TournamentId,
    /// Its place in the schedule.
    pub slot: u32,
}

/// Identifies the prompt that a move answers. The prompt to enter a tournament has slot 0 and turn
/// 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PromptId {
    /// The tournament that issued the prompt.
    pub tournament: TournamentId,
    /// The match's [`slot`](MatchId::slot), or 0 for an entry.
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
    /// The id that the answering [`Move`] must carry.
    pub id: PromptId,
    /// The interval of the commitment that the prompt is about.
    pub interval: Interval,
    /// The kind of answer that is wanted, with its parameters.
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
        /// How many levels below `node`. The answer has 2^`levels` labels.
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
        /// The state hash at `step`.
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
        /// The claimed final state hash, with its proof up to the root.
        proof: LastLeaf,
        /// The proof of work; only the outermost tournament checks it.
        work: u64,
    },
    /// The labels below the opened node, left to right.
    Open(Vec<Hash>),
    /// The last state hash on which both teams agree, with its proof up to the prompt's node.
    Seal(LastLeaf),
    /// The access log of the disputed step.
    Prove(#[serde(with = "codec::bytes")] Vec<u8>),
}

/// An answer, bound to its dispute and its prompt.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    /// The challenge's id.
    pub dispute: Hash,
    /// The id of the prompt that is answered.
    pub prompt: PromptId,
    /// What the prompt's [`Task`] asked for.
    pub answer: Answer,
}

/// A party's membership of a team.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Pass {
    /// The party that entered.
    pub party: PartyId,
    /// The team that its commitment put it in.
    pub team: TeamId,
    /// How many joined the team before it.
    pub rank: u32,
}

/// A move or an update that the rules accepted. Records count from the challenge, which is record
/// 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accepted {
    /// It is new, and the caller must append it to the transcript.
    New {
        /// Its index in the transcript.
        record: u64,
        /// For an entry, the team that it joined.
        pass: Option<Pass>,
    },
    /// It repeats one that is already in the transcript, and nothing changed.
    Repeated {
        /// The index of the original in the transcript.
        record: u64,
    },
}

/// Why the rules refused a move or an update. A refusal changes nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// It names another challenge.
    #[error("the move is for another dispute")]
    OtherDispute,
    /// The dispute already has an outcome.
    #[error("the dispute is over")]
    Over,
    /// The challenge has a roster, and the sender is not on it.
    #[error("the party is not on the roster")]
    NotOnRoster,
    /// The entry lacks its proof of work.
    #[error("the entry's proof of work is too weak")]
    WeakWork,
    /// The sender has entered with another commitment.
    #[error("the party has entered with another commitment")]
    Conflict,
    /// The sender has no such prompt open: it is an earlier one, a later one, or another team's.
    #[error("the party has no such prompt open")]
    NotPrompted,
    /// The sender's time ran out.
    #[error("the move came after its deadline")]
    Late,
    /// The content fails its check, for this reason.
    #[error("{0}")]
    Invalid(String),
}

/// The teams, rank and reserve of a party that is still playing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// Its team in each tournament that it is in, outermost first. Prompts go to the last.
    pub teams: Vec<TeamId>,
    /// How many members joined the last of those teams before it.
    pub rank: u32,
    /// Its reserve, before any charge for the open prompt.
    pub reserve: Millis,
}

/// A party's whole view of a dispute.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// The party has not entered, and may do so by answering this prompt.
    Invited(Prompt),
    /// The party did not enter, and no longer can or never could.
    Absent,
    /// The party has entered and is not out.
    Playing {
        /// Its teams, rank and reserve.
        seat: Seat,
        /// The prompt that it must answer, or `None` while it waits for others.
        prompt: Option<Prompt>,
    },
    /// The party is out, and this is how it lost.
    Out(Ending),
    /// The party is in the winning team.
    Won,
}

impl Standing {
    /// The prompt that the party must answer now, if any.
    pub fn prompt(&self) -> Option<&Prompt> {
        match self {
            Self::Invited(prompt) | Self::Playing { prompt: Some(prompt), .. } => Some(prompt),
            _ => None,
        }
    }
}

/// A party's standing at one point of the transcript.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The length of the transcript: of two reports, the one with more records is newer.
    pub records: u64,
    /// The time on the dispute's clock.
    pub now: Millis,
    /// Where the party is in the dispute, with its open prompt.
    pub standing: Standing,
    /// The result, once there is one.
    pub outcome: Option<Outcome>,
}

impl Status {
    /// Keccak-256 of the encoded standing and outcome. An invitation's deadline is hashed as 0, since each
    /// report of progress moves it.
    pub fn digest(&self) -> Hash {
        let standing = match self.standing.clone() {
            Standing::Invited(prompt) => {
                Standing::Invited(Prompt { deadline: Millis(0), ..prompt })
            }
            other => other,
        };
        Hash::of(&codec::encode(&(standing, self.outcome)))
    }
}
