//! Whether to accept a settled result. This is the only place that decides it.
//!
//! A settled hash is true only if an honest party got to play. Nobody can tell a slow honest node
//! from a Sybil that pretends to be one, so each party that did not get to play is a doubt.

mod sentences;

use crate::{Demands, Doubt, DoubtKind};
use prt_protocol::{Challenge, Hash, PartyId, Rules, Standing};
use prt_records::{Absences, Details, Statement};
use serde::Serialize;

/// What one referee's signatures show of a dispute that it settled.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Settlement {
    referee: PartyId,
    final_state_hash: Hash,
    /// The required parties that it does not show to be winners.
    required_missing: Vec<PartyId>,
    absences: Absences,
    /// Whether `absences` is whole, and each required winner's own entry was seen.
    has_evidence: bool,
}

impl Settlement {
    /// From the statement of a [verified](crate::Vote::verify) vote. `None` unless it settled.
    pub fn from_statement(
        terms: &Challenge,
        statement: &Statement,
        demands: &Demands,
    ) -> Option<Self> {
        let mut absences = Absences::default();
        match &statement.evidence {
            Some(evidence) => absences.clone_from(&evidence.absences),
            // Release 2 gave one count. Once required parties are in, entry waits for nobody else.
            None if terms.required.is_empty() => {
                absences.missed_entry.count = statement.missed_entry
            }
            None => absences.closed_out.count = statement.missed_entry,
        }
        Some(Self {
            referee: terms.referee,
            final_state_hash: statement.result()?,
            required_missing: statement.missing(&demands.required_with(&terms.required)),
            absences,
            has_evidence: statement.evidence.is_some(),
        })
    }

    /// From a referee's own account of a dispute. It has seen each winner's entry.
    #[doc(hidden)]
    pub fn from_details(referee: PartyId, details: &Details, absences: Absences) -> Option<Self> {
        Some(Self {
            referee,
            final_state_hash: details.summary.outcome?.final_state_hash()?,
            required_missing: details.required_missing.clone(),
            absences,
            has_evidence: true,
        })
    }

    /// The best that `referee` could still sign, for asking whether to wait for it.
    #[doc(hidden)]
    pub fn hoped_for(referee: PartyId, final_state_hash: Hash) -> Self {
        Self {
            referee,
            final_state_hash,
            required_missing: Vec::new(),
            absences: Absences::default(),
            has_evidence: true,
        }
    }

    /// From the rules after a whole transcript whose signatures hold. `None` unless it settled.
    pub fn from_rules(rules: &Rules, demands: &Demands) -> Option<Self> {
        let terms = rules.challenge();
        let mut required_missing = demands.required_with(&terms.required);
        required_missing.retain(|party| rules.standing(party) != Standing::Won);
        Some(Self {
            referee: terms.referee,
            final_state_hash: rules.outcome()?.final_state_hash()?,
            required_missing,
            absences: Absences::of(rules),
            has_evidence: true,
        })
    }
}

/// What a checker knows of a job. Start from [`Case::new`] and change fields.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Case<'a> {
    /// The job, as posed to any of its referees.
    pub terms: &'a Challenge,
    /// One for each referee that settled it, on whichever hash.
    pub settlements: Vec<Settlement>,
    /// How many referees must settle on one hash.
    pub quorum: usize,
    /// The referees whose votes do not count, each with the hash that it signed all the same.
    pub uncounted: Vec<(PartyId, Hash)>,
    /// The referees that may have an outcome, or reach one, which the checker has not seen.
    pub unheard: Vec<PartyId>,
    /// Whether the checker knows which machine the job is about.
    pub is_job_checked: bool,
}

impl<'a> Case<'a> {
    /// The case of a checker who knows the job, and has seen all that its referees signed.
    pub fn new(terms: &'a Challenge, settlements: Vec<Settlement>, quorum: usize) -> Self {
        Self {
            terms,
            settlements,
            quorum,
            uncounted: Vec::new(),
            unheard: Vec::new(),
            is_job_checked: true,
        }
    }

    /// The settlements on one hash that `counts`, if they are a quorum.
    fn quorum_of(&self, counts: impl Fn(&Settlement) -> bool) -> Option<Vec<&Settlement>> {
        let counted = || self.settlements.iter().filter(|one| counts(one));
        let agreeing_with = |first: &Settlement| {
            counted().filter(|one| one.final_state_hash == first.final_state_hash).collect()
        };
        counted().map(agreeing_with).find(|agreeing: &Vec<_>| agreeing.len() >= self.quorum)
    }
}

/// What a checker knows of a job that a contract has settled.
#[doc(hidden)]
#[derive(Debug, Clone)]
pub struct ContractCase<'a> {
    pub terms: &'a Challenge,
    /// The same job with the default clocks of a chain.
    pub default_terms: &'a Challenge,
    /// Each of its other terms for which a node with default limits would stay out, in words.
    pub deterrents: Vec<String>,
    /// The required parties that the contract does not show to be winners.
    pub required_missing: Vec<PartyId>,
}

/// Whether a result is accepted, and each reason to doubt it. The default is that of a job with no
/// result.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether a quorum settled on one hash, with every required party among the winners and no
    /// doubt that the checker refuses.
    pub accepted: bool,
    /// Whether the checker requires some parties, and each has itself signed an entry that ends in
    /// that hash. The result is then true if one of them is honest, whatever the referees did.
    pub vouched: bool,
    /// The doubts, in the order of [`DoubtKind::ALL`].
    pub doubts: Vec<Doubt>,
    /// The required parties that a quorum does not show to be winners.
    #[serde(skip)]
    pub required_missing: Vec<PartyId>,
}

impl Verdict {
    /// Judges a job by what its referees have signed. It does not know the final state, so pass that
    /// to [`check_exit_code`](Self::check_exit_code) once you have it.
    pub fn judge(case: &Case<'_>, demands: &Demands) -> Self {
        let counted = case.quorum_of(|one| one.required_missing.is_empty());
        let Some(agreeing) = counted.clone().or_else(|| case.quorum_of(|_| true)) else {
            return Self::default();
        };
        let mut verdict = Self { accepted: counted.is_some(), ..Self::default() };
        if verdict.accepted {
            let has_entries = agreeing.iter().any(|one| one.has_evidence);
            verdict.vouched = has_entries && !demands.required.is_empty();
        } else {
            let missing = agreeing.iter().map(|one| &one.required_missing);
            verdict.required_missing =
                missing.max_by_key(|all| all.len()).cloned().unwrap_or_default();
        }
        if !verdict.vouched {
            verdict.check_entry(case, &agreeing, demands);
        }
        if !case.is_job_checked {
            verdict.add(
                DoubtKind::UncheckedJob,
                Some(sentences::unchecked_job(case.terms)),
                demands,
            );
        }
        verdict
    }

    /// Judges a job that a contract has settled in a final block. That has no sign-up and no panel, so only the
    /// terms can raise a doubt.
    #[doc(hidden)]
    pub fn judge_contract(case: &ContractCase<'_>, demands: &Demands) -> Self {
        let accepted = case.required_missing.is_empty();
        let vouched = accepted && !demands.required.is_empty();
        let mut verdict = Self {
            accepted,
            vouched,
            required_missing: case.required_missing.clone(),
            ..Self::default()
        };
        if !vouched {
            verdict.add(DoubtKind::ClosedEntry, sentences::kept_out(&case.deterrents), demands);
            let short = sentences::short_clocks_on_chain(case.terms, case.default_terms);
            verdict.add(DoubtKind::ShortClocks, short, demands);
        }
        verdict
    }

    /// Adds the doubts about whether an honest party got to play.
    fn check_entry(&mut self, case: &Case<'_>, agreeing: &[&Settlement], demands: &Demands) {
        // Each referee saw its own entry. The one that shows the most speaks for all.
        let worst = |count: fn(&Absences) -> u32| {
            let all = agreeing.iter().map(|one| &one.absences);
            all.max_by_key(|absences| count(absences)).expect("a quorum is not empty")
        };
        if let Some(text) = sentences::missed_entry(worst(|all| all.missed_entry.count)) {
            // One corrupt referee must not be able to block a panel by saying that a party missed.
            let clean = agreeing.iter().filter(|one| one.absences.missed_entry.count == 0);
            let is_outvoted = clean.count() >= case.quorum && !demands.strict;
            let refuses = demands.refuses(DoubtKind::MissedEntry) && !is_outvoted;
            self.push(Doubt { kind: DoubtKind::MissedEntry, text, refuses });
        }

        let settled = case.settlements.iter().map(|one| (one.referee, one.final_state_hash));
        let mut dissenters: Vec<_> = settled.chain(case.uncounted.iter().copied()).collect();
        dissenters.retain(|(_, hash)| *hash != agreeing[0].final_state_hash);
        self.add(DoubtKind::Dissent, sentences::dissent(&dissenters, &case.unheard), demands);

        let left = worst(|all| all.withdrew.count.saturating_add(all.fell_silent.count));
        self.add(DoubtKind::Withdrawal, sentences::withdrawal(left), demands);

        let closed_out = &worst(|all| all.closed_out.count).closed_out;
        let closed = sentences::closed_entry(case.terms, closed_out, demands);
        self.add(DoubtKind::ClosedEntry, closed, demands);
        self.add(DoubtKind::ShortClocks, sentences::short_clocks(case.terms), demands);

        if agreeing.iter().filter(|one| one.has_evidence).count() < case.quorum {
            self.add(DoubtKind::OldCertificate, Some(sentences::old_certificate(demands)), demands);
        }
    }

    /// The verdict on a proof against a hash that the checker trusts, before its exit code is
    /// [checked](Self::check_exit_code).
    pub fn of_trusted_hash() -> Self {
        Self { accepted: true, ..Self::default() }
    }

    /// Adds the doubt that the machine failed, unless the final state halted with exit code 0.
    pub fn check_exit_code(&mut self, exit_code: Option<u64>, demands: &Demands) {
        self.add(DoubtKind::Failed, sentences::failed(exit_code), demands);
    }

    fn add(&mut self, kind: DoubtKind, text: Option<String>, demands: &Demands) {
        if let Some(text) = text {
            self.push(Doubt { kind, text, refuses: demands.refuses(kind) });
        }
    }

    fn push(&mut self, doubt: Doubt) {
        self.accepted &= !doubt.refuses;
        self.doubts.push(doubt);
        self.doubts.sort_by_key(|doubt| doubt.kind);
    }

    /// Why a settled result is not accepted, in words. `None` if it is, or if nothing is settled.
    pub fn refusal(&self) -> Option<String> {
        let mut causes = Vec::from_iter(sentences::required_missing(&self.required_missing));
        let refusing = self.doubts.iter().filter(|doubt| doubt.refuses);
        causes.extend(refusing.map(|doubt| doubt.text.clone()));
        (!causes.is_empty()).then(|| causes.join("; "))
    }
}
