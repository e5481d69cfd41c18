//! What each referee of a panel has said about a job, and whether a quorum agrees.

use crate::SubmitError;
use prt_certificate::{Certificate, Panel, Vote};
use prt_protocol::{Challenge, Hash, PartyId};
use prt_records::{Details, RecordV2, Signed, Statement};

/// What one referee has said about a job so far.
#[derive(Debug)]
#[non_exhaustive]
pub enum RefereeState {
    /// The referee answers, and has signed no outcome yet.
    UnderWay,
    /// The referee does not answer, for this reason.
    Silent(String),
    /// The referee has signed this outcome, and its transcript ends with the same one.
    Signed(Box<Vote>),
    /// The referee has signed both this statement and a record with another outcome. Together they
    /// prove to anybody that it is faulty.
    TwoOutcomes(Box<(Signed<Statement>, RecordV2)>),
    /// The referee will give no outcome that counts, because of this error.
    Failed(SubmitError),
}

impl RefereeState {
    /// Whether the state can no longer change: the referee has signed an outcome or failed.
    pub fn is_final(&self) -> bool {
        !matches!(self, Self::UnderWay | Self::Silent(_))
    }

    /// The state's name in reports: `under-way`, `silent`, `signed`, `two-outcomes` or `failed`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::UnderWay => "under-way",
            Self::Silent(_) => "silent",
            Self::Signed(_) => "signed",
            Self::TwoOutcomes(_) => "two-outcomes",
            Self::Failed(_) => "failed",
        }
    }
}

/// One referee's part of a [`PanelReport`].
#[derive(Debug)]
#[non_exhaustive]
pub struct RefereeReport {
    /// The referee's public key.
    pub referee: PartyId,
    /// The id of the job's dispute at this referee. Each referee has a different one.
    pub dispute: Hash,
    /// The latest details from the referee, if it has answered. Once it signs an outcome, the
    /// signed values replace the unsigned ones.
    pub details: Option<Details>,
    /// Whether the referee has signed an outcome, and so whether `details` can be relied on.
    pub state: RefereeState,
}

impl RefereeReport {
    /// The referee's details, if it has signed their outcome.
    pub fn signed(&self) -> Option<&Details> {
        self.details.as_ref().filter(|_| matches!(self.state, RefereeState::Signed(_)))
    }

    /// The final state hash that the referee has signed. `None` unless the dispute settled with
    /// every required party among the winners.
    pub fn result(&self) -> Option<Hash> {
        let counts = |details: &&Details| details.required_missing.is_empty() && !details.cancelled;
        self.signed().filter(counts)?.summary.outcome?.final_state_hash()
    }

    /// What the referee has said, in a few words that follow its name, such as `is silent` or
    /// `settled on 0x1a2b3c4d`.
    pub fn describe_briefly(&self) -> String {
        match (&self.state, self.result()) {
            (RefereeState::UnderWay, _) => "has no outcome yet".into(),
            (RefereeState::Silent(_), _) => "is silent".into(),
            (RefereeState::Signed(_), Some(hash)) => format!("settled on 0x{}", hash.short()),
            (RefereeState::Signed(_), None) => {
                let outcome = self.signed().and_then(Details::outcome_name);
                format!("signed {}", outcome.unwrap_or_default())
            }
            (RefereeState::TwoOutcomes(_), _) => "has signed two outcomes".into(),
            (RefereeState::Failed(_), _) => "gave no outcome that counts".into(),
        }
    }

    /// What two referees must share to agree: the kind of outcome, its hash, and whether that hash
    /// counts as a result.
    fn outcome(&self) -> Option<(&'static str, Option<Hash>, bool)> {
        let details = self.signed()?;
        Some((
            details.outcome_name()?,
            details.summary.outcome?.final_state_hash(),
            self.result().is_some(),
        ))
    }

    /// Whether the referee last said that the dispute is under way.
    pub(super) fn is_open(&self) -> bool {
        self.details.as_ref().is_some_and(|details| details.summary.outcome.is_none())
    }

    fn vote(&self) -> Option<&Vote> {
        if let RefereeState::Signed(vote) = &self.state { Some(vote) } else { None }
    }
}

/// What a panel has said of one job.
#[derive(Debug)]
#[non_exhaustive]
pub struct PanelReport {
    /// The referees and their quorum.
    pub panel: Panel,
    /// The job, as the challenge for the panel's first referee.
    pub job: Challenge,
    /// One report for each referee, in the order of the panel.
    pub referees: Vec<RefereeReport>,
    required: Vec<PartyId>,
}

impl PanelReport {
    /// A report in which no referee has answered yet. The parties in `required` count as required,
    /// in addition to those that `job` names.
    pub fn new(panel: Panel, job: &Challenge, required: &[PartyId]) -> Self {
        let silent = |referee: &PartyId| RefereeReport {
            referee: *referee,
            dispute: job.for_referee(*referee).id(),
            details: None,
            state: RefereeState::Silent("it has not answered".into()),
        };
        let more = required.iter().filter(|party| !job.required.contains(party));
        Self {
            job: job.for_referee(panel.referees()[0]),
            referees: panel.referees().iter().map(silent).collect(),
            required: job.required.iter().chain(more).copied().collect(),
            panel,
        }
    }

    /// Records what [`Client::signed_outcome`](crate::Client::signed_outcome) returned for the
    /// referee at `index` in the panel.
    ///
    /// # Panics
    ///
    /// If `index` is not less than the number of referees.
    pub fn set(&mut self, index: usize, mut details: Details, state: RefereeState) {
        if let RefereeState::Signed(vote) = &state {
            let (signed, summary) = (&vote.outcome.body, &mut details.summary);
            (summary.outcome, summary.parties, summary.entry_closes) =
                (Some(signed.outcome), signed.parties, None);
            (details.cancelled, details.winners) = (signed.cancelled, signed.winners.clone());
            let required = signed.outcome.final_state_hash().map_or(&[][..], |_| &self.required);
            details.required_missing = signed.missing(required);
        }
        (self.referees[index].details, self.referees[index].state) = (Some(details), state);
    }

    /// The largest group of referees with the same `answer`: that answer, and their number.
    fn largest<T: PartialEq>(
        &self,
        answer: impl Fn(&RefereeReport) -> Option<T>,
    ) -> Option<(T, usize)> {
        let count = |own: T| {
            let same =
                self.referees.iter().filter(|other| answer(other).as_ref() == Some(&own)).count();
            (own, same)
        };
        self.referees.iter().filter_map(&answer).map(count).max_by_key(|(_, same)| *same)
    }

    fn by_quorum<T: PartialEq>(&self, answer: impl Fn(&RefereeReport) -> Option<T>) -> Option<T> {
        self.largest(answer)
            .filter(|(_, same)| *same >= self.panel.quorum())
            .map(|(answer, _)| answer)
    }

    /// The final state hash that a quorum has signed, if there is one. A referee counts only if it
    /// lists every required party as a winner.
    pub fn accepted(&self) -> Option<Hash> {
        self.by_quorum(RefereeReport::result)
    }

    /// The referees that have settled on the accepted hash.
    pub fn agreeing(&self) -> impl Iterator<Item = &RefereeReport> {
        let accepted = self.accepted();
        self.referees.iter().filter(move |one| accepted.is_some() && one.result() == accepted)
    }

    /// The referees of the quorum that signed one outcome, or none if there is no such quorum.
    ///
    /// If a hash is accepted, these are the [`agreeing`](Self::agreeing) referees. But a quorum can
    /// also agree on an outcome that is not accepted, such as no winner, or a result that lacks a
    /// required party.
    pub fn deciding(&self) -> Vec<&RefereeReport> {
        let decided = self.by_quorum(RefereeReport::outcome);
        self.referees.iter().filter(|one| decided.is_some() && one.outcome() == decided).collect()
    }

    /// Whether `referee` is one of the [`deciding`](Self::deciding) referees.
    pub fn is_deciding(&self, referee: &RefereeReport) -> bool {
        self.deciding().iter().any(|one| one.referee == referee.referee)
    }

    /// Whether the panel's decision is known: a quorum has signed one outcome, or no quorum is
    /// possible whatever the remaining referees say.
    pub fn is_clear(&self) -> bool {
        let undecided = self.referees.iter().filter(|one| !one.state.is_final()).count();
        let most = self.largest(RefereeReport::outcome).map_or(0, |(_, same)| same);
        most >= self.panel.quorum() || most + undecided < self.panel.quorum()
    }

    /// The parties that a quorum of the deciding referees list as winners.
    pub fn winners(&self) -> Vec<PartyId> {
        self.panel
            .winners(self.deciding().into_iter().filter_map(|one| Some(&one.vote()?.outcome.body)))
    }

    /// The certificate of the accepted result, or `None` if there is none. Get `root_chunk` from
    /// [`FinalState::root_chunk`](crate::FinalState::root_chunk).
    pub fn certificate(&self, root_chunk: Vec<u8>) -> Option<Certificate> {
        let votes: Vec<_> = self.agreeing().filter_map(RefereeReport::vote).cloned().collect();
        (!votes.is_empty()).then(|| Certificate::new(votes, root_chunk))
    }
}
