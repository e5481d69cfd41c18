//! What a referee's statement shows of a dispute's entry: who did not get in, and what the winners
//! themselves signed.

use crate::Signed;
use prt_protocol::{
    Absence, Answer, Hash, LastLeaf, Move, PartyId, PromptId, Rules, TournamentId, codec,
};
use serde::{Deserialize, Serialize};

/// A number of parties, with the first few by name. Sybils can fill the names, but not hide a party
/// from the count.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Parties {
    /// How many there are.
    pub count: u32,
    /// Up to [`MAX_NAMED`](Self::MAX_NAMED) of them.
    pub named: Vec<PartyId>,
}

impl Parties {
    /// The most parties that are named.
    pub const MAX_NAMED: usize = 64;

    /// Counts one more party, and names it if there is room.
    pub fn push(&mut self, party: PartyId) {
        self.count += 1;
        if self.named.len() < Self::MAX_NAMED {
            self.named.push(party);
        }
    }
}

/// The parties that signed up for a dispute and did not enter it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Absences {
    /// Those that were still at work when the longest wait ended.
    pub missed_entry: Parties,
    /// Those that were still at work when entry closed sooner, because the required parties were in.
    pub closed_out: Parties,
    /// Those that stopped reporting.
    pub fell_silent: Parties,
    /// Those that withdrew.
    pub withdrew: Parties,
    /// The reason of each party that `withdrew` names, in that order. It is untrusted text.
    pub reasons: Vec<String>,
}

impl Absences {
    /// The absences of a dispute whose entry has closed.
    pub fn of(rules: &Rules) -> Self {
        let mut absences = Self::default();
        for (party, absence) in rules.absences() {
            match absence {
                Absence::MissedEntry => absences.missed_entry.push(*party),
                Absence::ClosedOut => absences.closed_out.push(*party),
                Absence::FellSilent => absences.fell_silent.push(*party),
            }
        }
        for (party, reason) in rules.withdrawals() {
            absences.withdrew.push(*party);
            if absences.reasons.len() < Parties::MAX_NAMED {
                absences.reasons.push(reason.into());
            }
        }
        absences
    }
}

/// What is a party's own in its entry.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct EntrySignature {
    party: PartyId,
    work: u64,
    #[serde(with = "codec::bytes")]
    signature: Vec<u8>,
}

/// The signed entries of members of one team. They all hold the same proof, so it is kept once.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entries {
    proof: Option<LastLeaf>,
    signatures: Vec<EntrySignature>,
}

impl Entries {
    /// Adds a teammate's entry into the outermost tournament. Any other move is left out.
    pub fn push(&mut self, entry: Signed<Move>) {
        let Answer::Commit { proof, work } = entry.body.answer else { return };
        let is_outermost = entry.body.prompt == PromptId::entry(TournamentId::ROOT);
        if is_outermost && *self.proof.get_or_insert_with(|| proof.clone()) == proof {
            let party = entry.signer;
            let signature = entry.signature;
            self.signatures.push(EntrySignature { party, work, signature });
        }
    }

    /// The team's claim: the last leaf of its commitment, with the proof.
    pub fn proof(&self) -> Option<&LastLeaf> {
        self.proof.as_ref()
    }

    /// The parties that are said to have signed.
    pub fn parties(&self) -> impl ExactSizeIterator<Item = PartyId> {
        self.signatures.iter().map(|entry| entry.party)
    }

    /// The first of the [`parties`](Self::parties) that did not sign an entry for `dispute` with this
    /// [`proof`](Self::proof).
    pub fn first_forged(&self, dispute: Hash) -> Option<PartyId> {
        let is_genuine = |entry: &EntrySignature| {
            let Some(proof) = self.proof.clone() else { return false };
            let answer = Answer::Commit { proof, work: entry.work };
            let body = Move { dispute, prompt: PromptId::entry(TournamentId::ROOT), answer };
            let signed = Signed { body, signer: entry.party, signature: entry.signature.clone() };
            signed.is_by(&entry.party)
        };
        self.signatures.iter().find(|entry| !is_genuine(entry)).map(|entry| entry.party)
    }
}

/// What a statement of version 2 adds, so that a checker needs no transcript to judge the result.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Evidence {
    /// When the dispute ended by the referee's clock, in seconds since 1970.
    pub date: u64,
    /// Who signed up and did not enter.
    pub absences: Absences,
    /// The entries of the statement's winners, which no referee can forge.
    pub entries: Entries,
}
