//! What a referee signs about a finished dispute. A certificate is made of these.

use crate::{Details, Signable};
use prt_protocol::{Challenge, Hash, Outcome, PartyId};
use serde::{Deserialize, Serialize};

/// A referee's statement of how a dispute ended, and who won it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Statement {
    /// The challenge's id, which covers the machine, the terms and the referee.
    pub dispute: Hash,
    /// The digest of the transcript's last receipt, which covers the whole transcript.
    pub last_receipt: Hash,
    /// The outcome in that last record.
    pub outcome: Outcome,
    /// Whether the submitter ended the dispute.
    pub cancelled: bool,
    /// How many parties entered.
    pub parties: u32,
    /// How many parties were still at work when entry closed.
    pub missed_entry: u32,
    /// The first [`Details::MAX_PARTIES`] of the winning team by rank, and then any other member that the
    /// referee was asked about.
    pub winners: Vec<PartyId>,
}

impl Statement {
    /// The most parties that a referee may be asked about: those of the terms, and as many more.
    pub const MAX_REQUIRED: usize = 2 * Challenge::MAX_REQUIRED;

    /// The statement for a dispute that nobody entered. Set the other fields as needed.
    pub fn new(dispute: Hash, last_receipt: Hash, outcome: Outcome) -> Self {
        let (cancelled, parties, missed_entry, winners) = (false, 0, 0, Vec::new());
        Self { dispute, last_receipt, outcome, cancelled, parties, missed_entry, winners }
    }

    /// The statement for a dispute with these `details`. `None` if it has no outcome yet.
    pub fn from_details(details: &Details, last_receipt: Hash) -> Option<Self> {
        Some(Self {
            cancelled: details.cancelled,
            parties: details.summary.parties,
            missed_entry: details.turnout.at_work(),
            winners: details.winners.clone(),
            ..Self::new(details.summary.dispute, last_receipt, details.summary.outcome?)
        })
    }

    /// Those of `required` that it does not list as winners.
    pub fn missing(&self, required: &[PartyId]) -> Vec<PartyId> {
        required.iter().filter(|party| !self.winners.contains(party)).copied().collect()
    }
}

impl Signable for Statement {
    const DOMAIN: &'static str = "prt signed outcome 1";
}
