//! Checking a certificate.

use crate::{Case, Certificate, Computation, Demands, Panel, Settlement, Verdict, Vote};
use prt_protocol::{Challenge, Hash, Outcome, PartyId, Step};
use prt_records::{Details, Entries, Statement, party_name};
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
    /// The other referees whose votes it holds, and what each signed.
    pub others: Vec<(PartyId, Statement)>,
    /// Whether the result is accepted, and each reason to doubt it.
    pub verdict: Verdict,
    /// The hashes of the program, the input and the state drive. A certificate of release 1 or 2 has none.
    pub computation: Option<Computation>,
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
    #[error("{} is required, and too few referees show it as a winner, with its own entry", party_name(.0))]
    RequiredMissing(PartyId),
    /// The root chunk is not that of the settled hash.
    #[error("its final state is not the one that was settled")]
    FinalState,
    /// This referee took terms of release 3, and so can sign its evidence too, but did not.
    #[error("referee {} signed no evidence of who entered", party_name(.0))]
    NoEvidence(PartyId),
    /// This referee shows entries that their parties did not sign, or that are not for its result.
    #[error("referee {} shows entries that its winners did not sign", party_name(.0))]
    ForgedEntry(PartyId),
    /// The job is about the machine with this initial hash, and not the expected one.
    #[error("it is about another machine, whose initial state hash is {0}")]
    OtherMachine(Hash),
    /// The job is for a machine of this version, whose states this release cannot read.
    #[error("its machine has version {0}, which this prt does not know")]
    MachineVersion(u64),
    /// All that it holds is genuine, but the [`Verdict`] refuses the result for this reason.
    #[error("its result is not accepted: {0}")]
    Refused(String),
    /// The chunks that show its program, input and state are not those of its job.
    #[error("the hashes of its program, input and state are not those of its job")]
    Parts,
    /// It has no such chunks.
    #[error("it does not show its program, input and state, as one of release 1 or 2 does not")]
    NoComputation,
    /// The job ran the program with this hash, and not the expected one.
    #[error("its job ran another program, whose hash is {0}")]
    OtherProgram(Hash),
}

impl Vote {
    /// Checks that the submitter posed this challenge to `referee`, who signed this outcome for it,
    /// and that each entry in the evidence is its party's own.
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
        terms.validate().map_err(Invalid::Terms)?;
        let machine = terms.machine_version;
        need(machine == Challenge::MACHINE_VERSION, Invalid::MachineVersion(machine))?;
        match &self.outcome.body.evidence {
            Some(evidence) => need(self.shows(&evidence.entries), Invalid::ForgedEntry(referee)),
            None => need(terms.version() <= 2, Invalid::NoEvidence(referee)),
        }
    }

    /// Whether each of `entries` is signed by its party, for this dispute and with the settled claim.
    fn shows(&self, entries: &Entries) -> bool {
        let statement = &self.outcome.body;
        let Some(proof) = entries.proof() else { return entries.parties().len() == 0 };
        let Outcome::Settled { final_state_hash, computation_hash, .. } = statement.outcome else {
            return false;
        };
        let outermost = self.challenge.body.interval(0, Step(0));
        proof.leaf == final_state_hash
            && outermost.and_then(|whole| proof.label(whole.height)) == Some(computation_hash)
            && entries.parties().len() <= Details::MAX_PARTIES + Statement::MAX_REQUIRED
            && entries.first_forged(statement.dispute).is_none()
    }
}

impl Certificate {
    /// [`judge`](Self::judge) with the default demands, for a caller that compares the
    /// [terms](Certified::terms) with its job itself. `required` are the parties that it trusts.
    ///
    /// # Errors
    ///
    /// As for `judge`, and [`Invalid::Refused`] if the verdict refuses the result.
    pub fn verify(&self, panel: &Panel, required: &[PartyId]) -> Result<Certified, Invalid> {
        let shown = self.judge(panel, None, &Demands::requiring(required))?;
        match shown.verdict.refusal() {
            Some(cause) => Err(Invalid::Refused(cause)),
            None => Ok(shown),
        }
    }

    /// Checks that a quorum of `panel` has settled one job on one result, and judges that result. **Use it
    /// only if its [verdict](Certified::verdict) accepts it.** `initial_hash` is that of the expected
    /// machine.
    ///
    /// A referee counts only if it shows as winners all the parties that the terms or `demands` require.
    ///
    /// # Errors
    ///
    /// The first thing that is wrong. One wrong part spoils a certificate, even if the rest are a quorum.
    pub fn judge(
        &self,
        panel: &Panel,
        initial_hash: Option<Hash>,
        demands: &Demands,
    ) -> Result<Certified, Invalid> {
        self.judge_job(panel, demands, |found, _| match initial_hash {
            Some(expected) if expected != found => Err(Invalid::OtherMachine(found)),
            expected => Ok(expected.is_some()),
        })
    }

    /// Like [`judge`](Self::judge), for a job that must have run the program with `program_hash`, on any input and
    /// from any state. Its [`computation`](Certified::computation) says which.
    ///
    /// # Errors
    ///
    /// As for `judge`.
    pub fn judge_program(
        &self,
        panel: &Panel,
        program_hash: Hash,
        demands: &Demands,
    ) -> Result<Certified, Invalid> {
        self.judge_job(panel, demands, |initial_hash, computed| match computed {
            Some(computed) if computed.program_hash == program_hash => Ok(true),
            Some(computed) => Err(Invalid::OtherProgram(computed.program_hash)),
            // A program with no input and no state is its own initial state.
            None if initial_hash == program_hash => Ok(true),
            None => Err(Invalid::NoComputation),
        })
    }

    /// What its job is said to have computed. **It checks no signature**, so it is for a certificate of one's own.
    ///
    /// # Errors
    ///
    /// If the certificate does not show that, or does not fit together.
    pub fn claimed_computation(&self) -> Result<Computation, Invalid> {
        let (initial, last) = self.claimed_hashes().ok_or(Invalid::FinalState)?;
        let summary = StateSummary::from_root_chunk(last, &self.final_state)
            .map_err(|_| Invalid::FinalState)?;
        self.computation(initial, last, summary.exit_code)?.ok_or(Invalid::NoComputation)
    }

    fn computation(
        &self,
        initial: Hash,
        last: Hash,
        exit_code: Option<u64>,
    ) -> Result<Option<Computation>, Invalid> {
        if self.parts.is_empty() {
            return Ok(None);
        }
        let mut chunks = self.parts.iter().map(|chunk| chunk.0.clone());
        match Computation::from_chunks(initial, last, exit_code, |_| chunks.next()) {
            Ok(computed) if chunks.next().is_none() => Ok(Some(computed)),
            _ => Err(Invalid::Parts),
        }
    }

    /// `check_job` gets the initial hash and the computation. It fails if they are not the expected ones, and
    /// returns whether anything was expected.
    fn judge_job(
        &self,
        panel: &Panel,
        demands: &Demands,
        check_job: impl FnOnce(Hash, Option<&Computation>) -> Result<bool, Invalid>,
    ) -> Result<Certified, Invalid> {
        self.check_signatures(panel)?;
        let final_state_hash = self.agreed_hash(panel)?;
        let final_state = StateSummary::from_root_chunk(final_state_hash, &self.final_state)
            .map_err(|_| Invalid::FinalState)?;
        let terms = &self.votes[0].challenge.body;
        let computation =
            self.computation(terms.initial_hash, final_state_hash, final_state.exit_code)?;
        let is_job_checked = check_job(terms.initial_hash, computation.as_ref())?;

        let settlement = |vote: &Vote| {
            Settlement::from_statement(&vote.challenge.body, &vote.outcome.body, demands)
        };
        let signed_hash = |vote: &Vote| Some((vote.outcome.signer, vote.outcome.body.result()?));
        let settlements = self.votes.iter().filter_map(settlement).collect();
        let mut case = Case::new(terms, settlements, panel.quorum());
        case.uncounted = self.other_votes.iter().filter_map(signed_hash).collect();
        case.is_job_checked = is_job_checked;
        let mut verdict = Verdict::judge(&case, demands);
        if let Some(party) = verdict.required_missing.first() {
            return Err(Invalid::RequiredMissing(*party));
        }
        verdict.check_exit_code(final_state.exit_code, demands);

        let required = demands.required_with(&terms.required);
        let (counted, uncounted): (Vec<_>, Vec<_>) =
            self.votes.iter().partition(|vote| vote.outcome.body.missing(&required).is_empty());
        let signed = |vote: &Vote| (vote.outcome.signer, vote.outcome.body.clone());
        Ok(Certified {
            terms: counted[0].challenge.body.clone(),
            final_state_hash,
            final_state,
            winners: panel.winners(counted.iter().map(|vote| &vote.outcome.body)),
            referees: counted.into_iter().map(signed).collect(),
            others: uncounted.into_iter().chain(&self.other_votes).map(signed).collect(),
            verdict,
            computation,
        })
    }

    /// Checks that each vote is by another referee of `panel`, and that all are about one job.
    fn check_signatures(&self, panel: &Panel) -> Result<(), Invalid> {
        let mut job = None;
        for (at, vote) in self.votes.iter().chain(&self.other_votes).enumerate() {
            let referee = vote.outcome.signer;
            if !panel.referees().contains(&referee) {
                return Err(Invalid::UnknownReferee(referee));
            }
            if self.signers().take(at).any(|earlier| earlier == referee) {
                return Err(Invalid::CountedTwice(referee));
            }
            vote.verify(referee)?;
            let own = vote.challenge.body.job_id();
            if *job.get_or_insert(own) != own {
                return Err(Invalid::MixedJobs(referee));
            }
        }
        Ok(())
    }

    /// The hash that all of `votes` settled on, if they are a quorum.
    fn agreed_hash(&self, panel: &Panel) -> Result<Hash, Invalid> {
        let mut agreed = None;
        for vote in &self.votes {
            let referee = vote.outcome.signer;
            let result = vote.outcome.body.result().ok_or(Invalid::NotSettled(referee))?;
            if *agreed.get_or_insert(result) != result {
                return Err(Invalid::MixedResults(referee));
            }
        }
        let signed = self.votes.len();
        let quorum = panel.quorum();
        match agreed {
            Some(hash) if signed >= quorum => Ok(hash),
            _ => Err(Invalid::NoQuorum { signed, quorum }),
        }
    }
}
