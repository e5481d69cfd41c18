//! How a dispute ends for a party.

use crate::{Ending, Outcome, Progress, Standing, Status, Task, Update, UpdateKind};

/// Why a party stops.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stop {
    /// The referee does not know the dispute.
    Unknown,
    /// The party cannot play.
    CannotPlay {
        /// The cause, in words.
        reason: String,
        /// What to tell the referee, if entry may be waiting for the party.
        withdrawal: Option<UpdateKind>,
    },
    /// The dispute is over, or the party is out of it.
    Ended(Box<Ended>),
}

/// What a party knows when the dispute is over for it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ended {
    /// The final status.
    pub status: Status,
    /// What the last status in which it was playing asked of it.
    pub(super) unanswered: Option<Task>,
    /// How far it had come with its machine, if it had begun.
    pub(super) progress: Option<Progress>,
    pub(super) may_enter: bool,
}

/// How a dispute went for a party.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PartyResult {
    /// It is in the winning team.
    Won,
    /// It is out in this way, and owed this answer, if it had heard of a prompt.
    Lost(Ending, Option<Task>),
    /// It entered, and the referee no longer says how it lost.
    LostUnseen,
    /// Entry closed when it had come this far, or before it could sign up.
    MissedEntry(Option<Progress>),
    /// The challenge has a roster without it.
    NotOnRoster,
    /// The dispute ended with this outcome, which is void.
    Void(Outcome),
    /// The submitter cancelled the dispute.
    Cancelled,
}

impl Ended {
    /// The party's result. `has_entered` says whether it holds the receipt of an entry, since a referee
    /// keeps only the winners of a dispute that is long over.
    pub fn result(&self, was_cancelled: bool, has_entered: bool) -> PartyResult {
        match (&self.status.standing, self.status.outcome) {
            (Standing::Won, _) => PartyResult::Won,
            (Standing::Out(ending), _) => PartyResult::Lost(*ending, self.unanswered),
            _ if !self.may_enter => PartyResult::NotOnRoster,
            (_, Some(void @ Outcome::Void(_))) => PartyResult::Void(void),
            _ if was_cancelled => PartyResult::Cancelled,
            _ if has_entered => PartyResult::LostUnseen,
            _ => PartyResult::MissedEntry(self.progress),
        }
    }
}

/// Whether the dispute is over for a party with this status.
pub fn is_final(status: &Status) -> bool {
    let is_in = matches!(status.standing, Standing::Invited(_) | Standing::Playing { .. });
    status.outcome.is_some() || !is_in
}

/// A withdrawal, with as much of `reason` as a referee takes.
pub fn withdrawal(reason: &str) -> UpdateKind {
    let reason = &reason[..reason.floor_char_boundary(Update::MAX_REASON_BYTES)];
    UpdateKind::Withdraw { reason: reason.into() }
}
