//! What happens in a dispute, as the rules report it.

use crate::{Hash, Interval, MatchId, Millis, PartyId, Pass, Prompt, Step, TeamId, TournamentId};
use serde::{Deserialize, Serialize};
use std::fmt;

/// One consequence of a move or a timeout.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A tournament opened for entries.
    Opened {
        /// The id by which later events and prompts name the tournament.
        tournament: TournamentId,
        /// The interval that its teams commit to.
        interval: Interval,
        /// The match that it decides, unless it is the outermost.
        parent: Option<MatchId>,
    },
    /// A party joined a team. If its rank is 0, the team is new.
    Entered {
        /// The party, its team and its rank there.
        pass: Pass,
        /// The root of the team's commitment.
        computation_hash: Hash,
        /// The commitment's last leaf: the state hash that the team claims.
        final_hash: Hash,
        /// The reserve that the party has left.
        reserve: Millis,
    },
    /// A tournament's entry closed.
    Closed {
        /// The tournament whose matches can now start.
        tournament: TournamentId,
        /// The teams' indices, sorted by computation hash. In a bracket of `n` teams, the `i`th
        /// starts in slot `n + i`.
        bracket: Vec<u32>,
    },
    /// A match between two teams began.
    MatchStarted {
        /// The match's tournament and slot.
        id: MatchId,
        /// Its two teams. In a bracket, they come from the left and the right slot below it.
        teams: [TeamId; 2],
    },
    /// A team must move. To enter an inner tournament every member must move, and the prompt shows
    /// the latest of their deadlines.
    Prompted {
        /// The team that must answer.
        team: TeamId,
        /// The move that is asked for, with its deadline.
        prompt: Prompt,
    },
    /// A team's prompt was answered. Only a member can open a node, but a seal or an access log
    /// from either team answers for both.
    Answered {
        /// The match that the prompt belongs to.
        id: MatchId,
        /// The team whose clock stopped.
        team: TeamId,
        /// The party that sent the move.
        by: PartyId,
        /// The largest reserve left in the team.
        reserve: Millis,
    },
    /// Bisection found the first stride on which the teams differ.
    Diverged {
        /// The match whose bisection ended.
        id: MatchId,
        /// The last step on which they agree.
        step: Step,
        /// The state hash at `step`.
        agreed: Hash,
        /// Each team's hash a stride later.
        claims: [Hash; 2],
    },
    /// A match is over, and one team or both are out.
    MatchEnded {
        /// The match's tournament and slot.
        id: MatchId,
        /// The teams that played it.
        teams: [TeamId; 2],
        /// The team that goes on, if any.
        winner: Option<TeamId>,
        /// Whether a proof, a timeout or an inner tournament decided it.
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
        /// The match that was drawn.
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
        /// The hash of the state at the step limit.
        final_state_hash: Hash,
        /// The root of the winning team's commitment.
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

    /// The final state hash, if the dispute is settled.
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
    /// The referee was down, and has restarted.
    Restart,
    /// The referee could not take moves for a while: it was suspended, or busy with its own work.
    Freeze,
    /// The referee was overloaded, and turned peers away.
    Shedding,
}
