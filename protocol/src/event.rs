//! What happens in a dispute, as the rules report it.

use crate::{Hash, Interval, MatchId, Millis, PartyId, Pass, Prompt, Step, TeamId, TournamentId};
use serde::{Deserialize, Serialize};
use std::fmt;

/// One consequence of a move or a timeout.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A tournament takes entries.
    Opened {
        /// Which.
        tournament: TournamentId,
        /// What its teams commit to.
        interval: Interval,
        /// The match that it decides, unless it is the outermost.
        parent: Option<MatchId>,
    },
    /// A party joined a team. Rank 0 founds it.
    Entered {
        /// Who, and which team.
        pass: Pass,
        /// The team's commitment.
        computation_hash: Hash,
        /// Its last leaf.
        final_hash: Hash,
        /// The party's reserve.
        reserve: Millis,
    },
    /// Entry closed.
    Closed {
        /// Where.
        tournament: TournamentId,
        /// Team indices, by commitment. In a bracket of `n` teams, the `i`th stands in slot `n + i`.
        bracket: Vec<u32>,
    },
    /// Two teams met.
    MatchStarted {
        /// Where.
        id: MatchId,
        /// In a bracket, the winners of the left and right feeders.
        teams: [TeamId; 2],
    },
    /// A team must move. For an inner entry each member must, and the deadline is the latest.
    Prompted {
        /// Who.
        team: TeamId,
        /// What.
        prompt: Prompt,
    },
    /// A team's prompt was answered, by a member or, for a seal or a log, by either team.
    Answered {
        /// The match.
        id: MatchId,
        /// The team whose clock stopped.
        team: TeamId,
        /// Who moved.
        by: PartyId,
        /// The largest reserve left in the team.
        reserve: Millis,
    },
    /// Bisection found the first stride on which the teams differ.
    Diverged {
        /// The match.
        id: MatchId,
        /// The last step on which they agree.
        step: Step,
        /// Its state hash.
        agreed: Hash,
        /// Each team's hash a stride later.
        claims: [Hash; 2],
    },
    /// A match is over, and one team or both are out.
    MatchEnded {
        /// Which.
        id: MatchId,
        /// Who played.
        teams: [TeamId; 2],
        /// The team that goes on, if any.
        winner: Option<TeamId>,
        /// How.
        ending: Ending,
    },
    /// The dispute is over.
    Finished(Outcome),
    /// Under [`Schedule::Rounds`](crate::Schedule::Rounds), a round began. Its matches start next.
    RoundStarted {
        /// The tournament that it is part of.
        tournament: TournamentId,
        /// Its number there, from 1.
        round: u32,
        /// How many teams are still in.
        teams: u32,
        /// The team that sits it out, if their number is odd.
        bye: Option<TeamId>,
    },
    /// Under [`Schedule::Rounds`](crate::Schedule::Rounds), a match is over and both teams stay in:
    /// some members of each came back from its inner tournament.
    MatchDrawn {
        /// The match.
        id: MatchId,
        /// The teams that played it.
        teams: [TeamId; 2],
        /// How many members each has left.
        members: [u32; 2],
    },
}

/// How a match ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// An access log showed the true next hash.
    Proof,
    /// The losers did not answer, or did not enter the inner tournament.
    Timeout,
    /// Both teams entered the inner tournament, and it decided.
    Inner,
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Proof => "by proof",
            Self::Timeout => "by timeout",
            Self::Inner => "in the inner tournament",
        })
    }
}

/// The result of a dispute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Outcome {
    /// One team is left.
    Settled {
        /// The state after the step limit.
        final_state_hash: Hash,
        /// The winning team's commitment.
        computation_hash: Hash,
        /// The winning team.
        team: TeamId,
        /// Whether any other team entered.
        contested: bool,
    },
    /// Nobody entered, everybody is out, or the submitter [cancelled](crate::Rules::is_cancelled).
    NoWinner,
    /// An honest party may have been kept out, so no result is declared.
    Void(VoidCause),
}

impl Outcome {
    /// `settled`, `no-winner` or `void`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Settled { .. } => "settled",
            Self::NoWinner => "no-winner",
            Self::Void(_) => "void",
        }
    }

    /// The settled state hash.
    pub fn final_state_hash(&self) -> Option<Hash> {
        match self {
            Self::Settled { final_state_hash, .. } => Some(*final_state_hash),
            _ => None,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Settled { contested: true, .. } => "settled",
            Self::Settled { contested: false, .. } => "settled, uncontested",
            Self::NoWinner => "no winner",
            Self::Void(VoidCause::EntryLimit) => "void: the entry limit was reached",
            Self::Void(VoidCause::Shedding) => "void: the referee was overloaded during entry",
        })
    }
}

/// Why a dispute is void.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VoidCause {
    /// The entry limit was reached.
    EntryLimit,
    /// The referee shed load for too long during entry.
    Shedding,
}

/// Why the referee's time stood still.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pause {
    /// It was down.
    Restart,
    /// It was not running for a while.
    Freeze,
    /// It turned peers away for lack of room.
    Shedding,
}
