//! What a referee signs about a finished dispute. A certificate is made of these.

use crate::{Details, Evidence, Signable};
use prt_protocol::{
    Challenge, Hash, Outcome, PartyId,
    codec::{VERSION_MARKER, next_part},
};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{Error, SeqAccess, Visitor},
};
use std::fmt;

/// The version of a statement that has evidence.
const VERSION: u32 = 2;

/// A referee's statement of how a dispute ended, and who won it.
#[derive(Debug, Clone, PartialEq, Eq)]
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
    /// Who did not get in, and the winners' own entries. A statement of release 2 has none.
    pub evidence: Option<Evidence>,
}

impl Statement {
    /// The most parties that a referee may be asked about: those of the terms, and as many more.
    pub const MAX_REQUIRED: usize = 2 * Challenge::MAX_REQUIRED;

    /// The statement for a dispute that nobody entered. Set the other fields as needed.
    pub fn new(dispute: Hash, last_receipt: Hash, outcome: Outcome) -> Self {
        Self {
            dispute,
            last_receipt,
            outcome,
            cancelled: false,
            parties: 0,
            missed_entry: 0,
            winners: Vec::new(),
            evidence: None,
        }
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

    /// The hash that the dispute settled on, if it did.
    pub fn result(&self) -> Option<Hash> {
        if self.cancelled { None } else { self.outcome.final_state_hash() }
    }

    /// Those of `required` that it does not show to be winners. If it has evidence, that must hold
    /// the party's own entry too.
    pub fn missing(&self, required: &[PartyId]) -> Vec<PartyId> {
        let has_entry = |party: &PartyId| match &self.evidence {
            Some(evidence) => evidence.entries.parties().any(|entered| entered == *party),
            None => true,
        };
        let has_won = |party: &PartyId| self.winners.contains(party) && has_entry(party);
        required.iter().filter(|party| !has_won(party)).copied().collect()
    }
}

impl Signable for Statement {
    const DOMAIN: &'static str = "prt signed outcome 1";
}

/// The form for text formats such as JSON.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Statement", deny_unknown_fields)]
struct Text {
    dispute: Hash,
    last_receipt: Hash,
    outcome: Outcome,
    cancelled: bool,
    parties: u32,
    missed_entry: u32,
    winners: Vec<PartyId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    evidence: Option<Evidence>,
}

/// In binary, version 1 is the fields without `evidence`. Version 2 is [`VERSION_MARKER`], the version,
/// and all the fields.
impl Serialize for Statement {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            return Text::serialize(self, serializer);
        }
        let Self { dispute, last_receipt, outcome, cancelled, parties, missed_entry, .. } = self;
        let fields = (last_receipt, outcome, cancelled, parties, missed_entry, &self.winners);
        match &self.evidence {
            None => (dispute, fields).serialize(serializer),
            Some(evidence) => {
                (VERSION_MARKER, VERSION, dispute, fields, evidence).serialize(serializer)
            }
        }
    }
}

impl<'de> Deserialize<'de> for Statement {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            Text::deserialize(deserializer)
        } else {
            deserializer.deserialize_tuple(5, Binary)
        }
    }
}

struct Binary;

impl<'de> Visitor<'de> for Binary {
    type Value = Statement;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a statement")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Statement, A::Error> {
        let mut dispute: Hash = next_part(&mut parts)?;
        let has_evidence = dispute == VERSION_MARKER;
        if has_evidence {
            let version: u32 = next_part(&mut parts)?;
            if version != VERSION {
                return Err(Error::custom(format!("a statement of version {version} is unknown")));
            }
            dispute = next_part(&mut parts)?;
        }
        let (last_receipt, outcome, cancelled, parties, missed_entry, winners) =
            next_part(&mut parts)?;
        let evidence = if has_evidence { Some(next_part(&mut parts)?) } else { None };
        Ok(Statement {
            dispute,
            last_receipt,
            outcome,
            cancelled,
            parties,
            missed_entry,
            winners,
            evidence,
        })
    }
}
