//! What a referee reports about a dispute, and what an audit finds out about one.

use prt_protocol::{Hash, Millis, Outcome, PartyId, Turnout};
use serde::{Deserialize, Serialize};

/// How far a dispute has come.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// The challenge's id.
    pub dispute: Hash,
    /// The state hash at step 0.
    pub initial_hash: Hash,
    /// The time on the dispute's clock.
    pub now: Millis,
    /// While entry is open, when it closes if no party says anything more.
    pub entry_closes: Option<Millis>,
    /// How many parties have entered.
    pub parties: u32,
    /// How many teams the outermost tournament has.
    pub teams: u32,
    /// How many of those teams are still in.
    pub teams_left: u32,
    /// How many records the transcript has.
    pub records: u64,
    /// The result, once there is one.
    pub outcome: Option<Outcome>,
}

/// A dispute's summary, with who took part and how.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Details {
    /// The counts and the outcome.
    pub summary: Summary,
    /// Whether its submitter ended it.
    pub cancelled: bool,
    /// How many parties are still at work, have entered, or have withdrawn.
    pub turnout: Turnout,
    /// The required parties that have neither entered nor withdrawn, and then the others at work.
    /// Once entry has closed, these missed it.
    pub awaited: Vec<PartyId>,
    /// The parties that withdrew, the required ones first, each with its reason.
    pub withdrawals: Vec<(PartyId, String)>,
    /// The winning team, by rank.
    pub winners: Vec<PartyId>,
    /// The required parties that can no longer win: they are out, or entry closed without them. The
    /// result must not be accepted if there are any.
    pub required_missing: Vec<PartyId>,
}

impl Details {
    /// The most awaited parties and the most winners in a response; before the outcome it has only
    /// a few. The transcript has all of them.
    pub const MAX_PARTIES: usize = 1024;
    /// The most withdrawals in a response.
    pub const MAX_WITHDRAWALS: usize = 64;

    /// The details of a dispute in which nobody has signed up or won.
    pub fn new(summary: Summary) -> Self {
        let mut turnout = Turnout::default();
        turnout.entered = summary.parties;
        Self {
            summary,
            cancelled: false,
            turnout,
            awaited: Vec::new(),
            withdrawals: Vec::new(),
            winners: Vec::new(),
            required_missing: Vec::new(),
        }
    }

    /// `settled`, `no-winner`, `void` or `cancelled`, once the dispute is over.
    pub fn outcome_name(&self) -> Option<&'static str> {
        let outcome = self.summary.outcome?;
        Some(if self.cancelled { "cancelled" } else { outcome.name() })
    }

    /// The outcome in words, with the cause if there is no winner.
    pub fn outcome_text(&self) -> Option<String> {
        let outcome = self.summary.outcome?;
        let turnout = self.turnout;
        let cause = match outcome {
            _ if self.cancelled => return Some("cancelled by its submitter".into()),
            Outcome::Settled { .. } if !self.required_missing.is_empty() => {
                "a required party is not among the winners"
            }
            Outcome::NoWinner if turnout.entered > 0 => "every team is out",
            Outcome::NoWinner if turnout.at_work() > 0 => "none finished in time",
            Outcome::NoWinner if turnout.withdrawn > 0 => "no node took the job",
            Outcome::NoWinner => "no node came",
            _ => return Some(outcome.to_string()),
        };
        Some(format!("{outcome}: {cause}"))
    }
}
