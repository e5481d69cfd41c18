//! What each referee of a panel has said about a job, and whether a quorum agrees.

use crate::commentary::Commentary;
use crate::{Error, NoResult};
use prt_certificate::{Case, Certificate, Demands, Panel, Settlement, Verdict, Vote};
use prt_protocol::{Challenge, Hash, Outcome, PartyId, Step};
use prt_records::{Details, Signed, Statement, party_name, transcript::Record};
use std::ops::RangeInclusive;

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
    TwoOutcomes(Box<(Signed<Statement>, Record)>),
    /// The referee will give no outcome that counts, because of this error.
    Failed(Error),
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
    /// What it has signed, even if that does not fit its transcript.
    pub(crate) any_vote: Option<Vote>,
    pub(crate) commentary: Commentary,
}

impl RefereeReport {
    /// The referee's details, if it has signed their outcome.
    pub fn signed(&self) -> Option<&Details> {
        self.vote().and(self.details.as_ref())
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
    pub(crate) fn is_open(&self) -> bool {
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
    /// What the result must meet to be [accepted](Self::accepted).
    pub demands: Demands,
    /// Whether some referee has said that the dispute is under way.
    pub(crate) was_under_way: bool,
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
            any_vote: None,
            commentary: Commentary::default(),
        };
        Self {
            job: job.for_referee(panel.referees()[0]),
            referees: panel.referees().iter().map(silent).collect(),
            demands: Demands::requiring(required),
            was_under_way: false,
            panel,
        }
    }

    /// The latest details of each referee that has given any.
    pub fn reported(&self) -> impl Iterator<Item = &Details> {
        self.referees.iter().filter_map(|one| one.details.as_ref())
    }

    /// The fewest and the most steps that the running nodes report, at the first referee that has such reports.
    /// Nobody has checked them.
    pub fn steps_run(&self) -> Option<RangeInclusive<Step>> {
        self.referees.iter().find_map(|one| one.commentary.steps_run.clone())
    }

    fn required(&self) -> Vec<PartyId> {
        self.demands.required_with(&self.job.required)
    }

    /// Records what [`RefereeClient::signed_outcome`](crate::RefereeClient::signed_outcome) returned for the
    /// referee at `index` in the panel.
    ///
    /// # Panics
    ///
    /// If `index` is not less than the number of referees.
    pub fn set(&mut self, index: usize, mut details: Details, state: RefereeState) {
        if let RefereeState::Signed(vote) = &state {
            let signed = &vote.outcome.body;
            details.summary.outcome = Some(signed.outcome);
            details.summary.parties = signed.parties;
            details.summary.entry_closes = None;
            details.cancelled = signed.cancelled;
            details.winners.clone_from(&signed.winners);
            details.required_missing = match signed.result() {
                Some(_) => signed.missing(&self.required()),
                None => Vec::new(),
            };
            self.referees[index].any_vote = Some((**vote).clone());
        }
        self.referees[index].details = Some(details);
        self.referees[index].state = state;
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

    /// Whether the result meets the [`demands`](Self::demands), and each reason to doubt it. It does not
    /// know the final state: pass its exit code to [`Verdict::check_exit_code`].
    pub fn verdict(&self) -> Verdict {
        self.verdict_under(&self.demands)
    }

    pub(crate) fn verdict_under(&self, demands: &Demands) -> Verdict {
        Verdict::judge(&self.case(demands), demands)
    }

    fn case(&self, demands: &Demands) -> Case<'_> {
        let mut case = Case::new(&self.job, Vec::new(), self.panel.quorum());
        for one in &self.referees {
            match (&one.state, &one.any_vote) {
                (RefereeState::Signed(vote), _) => {
                    let terms = &vote.challenge.body;
                    let statement = &vote.outcome.body;
                    case.settlements.extend(Settlement::from_statement(terms, statement, demands));
                }
                (_, Some(vote)) => {
                    case.uncounted
                        .extend(vote.outcome.body.result().map(|hash| (one.referee, hash)));
                }
                (RefereeState::UnderWay, None) => case.unheard.push(one.referee),
                (
                    RefereeState::Silent(_)
                    | RefereeState::TwoOutcomes(_)
                    | RefereeState::Failed(_),
                    None,
                ) => {}
            }
        }
        case
    }

    /// The final state hash that a quorum has signed, if the [`verdict`](Self::verdict) accepts it. A
    /// referee counts only if it shows every required party to be a winner.
    pub fn accepted(&self) -> Option<Hash> {
        let result = self.by_quorum(RefereeReport::result)?;
        self.verdict().accepted.then_some(result)
    }

    /// The referees that have settled on the accepted hash.
    pub fn agreeing(&self) -> impl Iterator<Item = &RefereeReport> {
        let accepted = self.accepted();
        self.referees.iter().filter(move |one| accepted.is_some() && one.result() == accepted)
    }

    /// The required parties that have withdrawn, missed entry or lost, at so many referees that the rest
    /// are no quorum. It is empty while a result may still be accepted.
    pub fn required_gone(&self) -> Vec<PartyId> {
        let is_gone = |details: &Details, party: &PartyId| {
            let has_withdrawn = details.withdrawals.iter().any(|(other, _)| other == party);
            has_withdrawn || details.required_missing.contains(party)
        };
        let mut gone = self.required();
        let hopeless = self.reported().filter(|one| gone.iter().any(|party| is_gone(one, party)));
        if self.referees.len() - hopeless.count() >= self.panel.quorum() {
            return Vec::new();
        }
        gone.retain(|party| self.reported().any(|details| is_gone(details, party)));
        gone
    }

    /// Whether the result is refused, but would be accepted if each referee that is still playing signed
    /// it and showed nobody absent.
    pub(crate) fn hangs_on_stragglers(&self) -> bool {
        let Some(result) = self.by_quorum(RefereeReport::result) else { return false };
        let mut case = self.case(&self.demands);
        for referee in std::mem::take(&mut case.unheard) {
            case.settlements.push(Settlement::hoped_for(referee, result));
        }
        !self.verdict().accepted && Verdict::judge(&case, &self.demands).accepted
    }

    /// Whether a quorum has signed a result that a referee which is still playing may yet dissent from.
    pub(crate) fn may_get_dissent(&self) -> bool {
        let verdict = self.verdict();
        verdict.accepted && !verdict.vouched && !self.case(&self.demands).unheard.is_empty()
    }

    /// The referees of the quorum that signed one outcome, or none if there is no such quorum.
    ///
    /// If a hash is accepted, these are the [`agreeing`](Self::agreeing) referees. But a quorum can
    /// also agree on an outcome that is not accepted, such as no winner, or a result that the
    /// verdict refuses.
    pub fn deciding(&self) -> Vec<&RefereeReport> {
        let decided = self.by_quorum(RefereeReport::outcome);
        self.referees.iter().filter(|one| decided.is_some() && one.outcome() == decided).collect()
    }

    /// The details of the first [`deciding`](Self::deciding) referee, with the winners that the quorum lists.
    pub fn decision(&self) -> Option<Details> {
        let mut details = self.deciding().first()?.details.clone()?;
        details.winners = self.winners();
        Some(details)
    }

    /// Why the job has no result. `None` if a quorum has settled it, whatever the verdict.
    pub fn no_result(&self) -> Option<NoResult> {
        if let Some(decision) = self.decision() {
            return match decision.summary.outcome? {
                Outcome::Settled { .. } if !decision.cancelled => None,
                Outcome::NoWinner if !decision.cancelled => Some(NoResult::NoWinner),
                Outcome::Settled { .. } | Outcome::NoWinner => Some(NoResult::Cancelled),
                Outcome::Void(cause) => Some(NoResult::Void(cause)),
            };
        }
        let gone = self.required_gone();
        if !self.is_clear() && !gone.is_empty() {
            return Some(NoResult::RequiredGone(gone));
        }
        let is_playing = |one: &RefereeReport| matches!(one.state, RefereeState::UnderWay);
        if !self.is_clear() && self.referees.iter().any(is_playing) {
            return Some(NoResult::UnderWay);
        }
        let said = |one: &RefereeReport| {
            let brief = format!("referee {} {}", party_name(&one.referee), one.describe_briefly());
            match &one.state {
                RefereeState::Failed(error) => format!("{brief}: {error}"),
                _ => brief,
            }
        };
        Some(NoResult::NoQuorum(self.referees.iter().map(said).collect()))
    }

    /// Why no result is [`accepted`](Self::accepted).
    pub(crate) fn failure(&self) -> Error {
        self.no_result().map_or_else(|| Error::NotAccepted(self.verdict()), Error::NoResult)
    }

    /// With only one referee, its refusal is an ordinary error. In a panel it is one vote of several.
    pub(crate) fn or_sole_failure(mut self) -> Result<Self, Error> {
        let [only] = &mut self.referees[..] else { return Ok(self) };
        match std::mem::replace(&mut only.state, RefereeState::UnderWay) {
            RefereeState::Failed(error) if !matches!(error, Error::Unproven(_)) => Err(error),
            state => {
                only.state = state;
                Ok(self)
            }
        }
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

    /// The certificate of the accepted result, with every vote that was seen. `None` if no result is
    /// accepted. Get `root_chunk` from [`FinalState::root_chunk`](crate::FinalState::root_chunk).
    pub fn certificate(&self, root_chunk: Vec<u8>) -> Option<Certificate> {
        let accepted = self.accepted()?;
        let (agreeing, others): (Vec<_>, Vec<_>) =
            self.referees.iter().partition(|one| one.result() == Some(accepted));
        let votes = agreeing.into_iter().filter_map(RefereeReport::vote).cloned().collect();
        let other_votes = others.into_iter().filter_map(|one| one.any_vote.clone()).collect();
        Some(Certificate::new(votes, root_chunk).with_other_votes(other_votes))
    }
}
