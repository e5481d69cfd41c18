//! Checking a certificate.

use crate::{Certificate, Panel, Vote};
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::{Statement, party_name};
use prt_verifier::StateSummary;

/// What a certificate has shown.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Certified {
    /// The machine and the terms, as posed to the first of `referees`.
    pub terms: Challenge,
    /// The state hash after the step limit.
    pub final_state_hash: Hash,
    /// Whether that state has halted, and with which exit code.
    pub final_state: StateSummary,
    /// The referees that vouch for it with every required party among the winners, and what each signed.
    pub referees: Vec<(PartyId, Statement)>,
    /// The parties that a quorum of those list as winners.
    pub winners: Vec<PartyId>,
}

/// Why a certificate does not hold. A key is that of the referee whose part is wrong.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Invalid {
    /// The signer is not on the panel.
    #[error("it is signed by {}, which is not among the referees that you named", party_name(.0))]
    UnknownReferee(PartyId),
    /// One key would count twice.
    #[error("it counts referee {} twice", party_name(.0))]
    CountedTwice(PartyId),
    /// The outcome was changed or forged.
    #[error("the signature of referee {} does not hold", party_name(.0))]
    RefereeSignature(PartyId),
    /// The challenge was changed or forged.
    #[error("the submitter's signature on the challenge for referee {} does not hold", party_name(.0))]
    SubmitterSignature(PartyId),
    /// The outcome belongs to another challenge than the one beside it.
    #[error("referee {} signed the outcome of another dispute", party_name(.0))]
    OtherDispute(PartyId),
    /// No fair referee takes these terms.
    #[error("its terms cannot be played: {0}")]
    Terms(prt_protocol::InvalidChallenge),
    /// This referee's challenge differs from the first one in more than the referee.
    #[error("it mixes jobs or terms: those of referee {} differ from the first referee's", party_name(.0))]
    MixedJobs(PartyId),
    /// This referee named no winner.
    #[error("referee {} did not settle the dispute", party_name(.0))]
    NotSettled(PartyId),
    /// This referee settled on another hash than the first did.
    #[error("it mixes results: referee {} settled on another than the first", party_name(.0))]
    MixedResults(PartyId),
    /// Too few referees signed.
    #[error("the quorum is {quorum}, and only {signed} signed it")]
    NoQuorum {
        /// How many referees signed.
        signed: usize,
        /// How many referees must sign.
        quorum: usize,
    },
    /// Too few referees list this party as a winner.
    #[error("{} is required, and too few referees list it as a winner", party_name(.0))]
    RequiredMissing(PartyId),
    /// The root chunk is not that of the settled hash.
    #[error("its final state is not the one that was settled")]
    FinalState,
}

impl Vote {
    /// Checks that the submitter posed this challenge to `referee`, who signed this outcome for it.
    ///
    /// # Errors
    ///
    /// If a signature does not hold, or the two do not belong together.
    pub fn verify(&self, referee: PartyId) -> Result<(), Invalid> {
        let (terms, need) =
            (&self.challenge.body, |holds: bool, fault| holds.then_some(()).ok_or(fault));
        need(self.outcome.is_by(&referee), Invalid::RefereeSignature(referee))?;
        need(self.challenge.is_by(&terms.submitter), Invalid::SubmitterSignature(referee))?;
        let belongs = terms.referee == referee && self.outcome.body.dispute == terms.id();
        need(belongs, Invalid::OtherDispute(referee))?;
        terms.validate().map_err(Invalid::Terms)
    }
}

impl Certificate {
    /// Checks that a quorum of `panel` has settled one job on one result. A referee counts only if it lists
    /// as winners all of `required`, and all that the terms require.
    ///
    /// # Errors
    ///
    /// The first thing that is wrong. One wrong part spoils a certificate, even if the rest are a quorum.
    pub fn verify(&self, panel: &Panel, required: &[PartyId]) -> Result<Certified, Invalid> {
        let (quorum, mut agreed) = (panel.quorum(), None);
        for (at, (vote, referee)) in self.votes.iter().zip(self.signers()).enumerate() {
            if !panel.referees().contains(&referee) {
                return Err(Invalid::UnknownReferee(referee));
            }
            if self.signers().take(at).any(|earlier| earlier == referee) {
                return Err(Invalid::CountedTwice(referee));
            }
            vote.verify(referee)?;
            let result = vote
                .outcome
                .body
                .outcome
                .final_state_hash()
                .filter(|_| !vote.outcome.body.cancelled);
            let own = (vote.challenge.body.job_id(), result.ok_or(Invalid::NotSettled(referee))?);
            match *agreed.get_or_insert(own) {
                (job, _) if job != own.0 => return Err(Invalid::MixedJobs(referee)),
                (_, result) if result != own.1 => return Err(Invalid::MixedResults(referee)),
                _ => {}
            }
        }
        let signed = self.votes.len();
        let (_, final_state_hash) =
            agreed.filter(|_| signed >= quorum).ok_or(Invalid::NoQuorum { signed, quorum })?;
        let final_state = StateSummary::from_root_chunk(final_state_hash, &self.final_state)
            .map_err(|_| Invalid::FinalState)?;

        let required = [&self.votes[0].challenge.body.required, required].concat();
        let missing = |vote: &Vote| vote.outcome.body.missing(&required).first().copied();
        let counted: Vec<_> = self.votes.iter().filter(|vote| missing(vote).is_none()).collect();
        if let Some(party) = self.votes.iter().find_map(missing).filter(|_| counted.len() < quorum)
        {
            return Err(Invalid::RequiredMissing(party));
        }
        let referee = |vote: &&Vote| (vote.outcome.signer, vote.outcome.body.clone());
        Ok(Certified {
            terms: counted[0].challenge.body.clone(),
            final_state_hash,
            final_state,
            winners: panel.winners(counted.iter().map(|vote| &vote.outcome.body)),
            referees: counted.iter().map(referee).collect(),
        })
    }
}
