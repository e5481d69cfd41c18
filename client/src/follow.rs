//! Following a job at each referee of a panel, until a quorum of them agree.

use crate::{
    Client, Error, PanelReport, RefereeReport, RefereeState, commentary::Commentary,
    referee_client::POLL_INTERVAL,
};
use futures::{
    StreamExt,
    future::{self, Either},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use prt_network::runtime::now;
use prt_protocol::{Challenge, PartyId, Refusal};
use prt_records::{Details, Identity};
use prt_transfer::StragglerTimeout;
use std::time::{Duration, Instant};
use tokio::sync::{Notify, watch};

/// A referee that is connected counts as silent after this long with no answer.
const SILENT_AFTER: Duration = Duration::from_secs(5);
/// A referee that is still playing when a quorum has signed may be the one before which the honest party
/// got in. It has this long to sign, and is a doubt after that.
const DISSENT_TIMEOUT: Duration = Duration::from_secs(10);
/// Once a dispute is over, its last records have this long to come. They only name the steps that were proved.
const LAST_RECORDS_TIMEOUT: Duration = Duration::from_secs(10);
/// The same in a panel, where a referee whose vote is late may be left out.
const LAST_RECORDS_TIMEOUT_IN_PANEL: Duration = Duration::from_millis(500);
/// The longest wait for a referee whose vote could get a refused result accepted, whatever the job's clocks.
const MAX_STRAGGLING: Duration = Duration::from_secs(24 * 3600);

/// What [`Client::follow`] does with the job at each referee.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Action<'a> {
    /// Opens the dispute, signed by this submitter, and waits for its outcome.
    Open(&'a Identity),
    /// Waits for the outcome of a dispute that was opened earlier.
    Wait,
    /// Cancels the dispute, signed by this submitter, and waits for its outcome.
    Cancel(&'a Identity),
    /// Asks for the dispute's current details, and does not wait for an outcome.
    Ask,
}

impl Action<'_> {
    fn wants_result(self) -> bool {
        matches!(self, Self::Open(_) | Self::Wait)
    }
}

/// The report so far, and when each referee last said that the dispute is under way.
type SharedReport = Mutex<(PanelReport, Vec<Instant>)>;

impl Client {
    /// How long [`follow`](Self::follow) waits for a silent referee when only silent referees could
    /// still change the result.
    pub const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

    /// Once enough referees have answered, the rest have this long, so that the report can name one
    /// that disagrees.
    pub const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(2);

    /// [`wait`](Self::wait), [`cancel`](Self::cancel), [`status`](Self::status) and a
    /// [`Submission`](crate::Submission) are built on this.
    ///
    /// It takes `action` for `job` at each referee, and passes the report to `is_enough` as it
    /// changes. The field `job.referee` is ignored. The parties in `required` count as required, in
    /// addition to those that `job` names. A referee's error is in its part of the report.
    ///
    /// It returns in any of these cases:
    ///
    /// - A quorum has signed one outcome, no quorum is possible any more, the
    ///   [required parties are gone](PanelReport::required_gone), or `is_enough` returns true. With
    ///   [`Action::Ask`], answers from a quorum are enough. The other referees then have
    ///   [`STRAGGLER_TIMEOUT`](Self::STRAGGLER_TIMEOUT) to answer. One that is still playing has 10 seconds
    ///   if it could add a doubt, and the job's longest wait and reserve if its vote could get the result
    ///   accepted.
    /// - Every referee has either finished or been silent for
    ///   [`GIVE_UP_AFTER`](Self::GIVE_UP_AFTER). But [`Action::Open`] and [`Action::Wait`] go on
    ///   waiting for as long as all referees are silent.
    pub async fn follow(
        &self,
        job: &Challenge,
        required: &[PartyId],
        action: Action<'_>,
        mut is_enough: impl FnMut(&PanelReport) -> bool,
    ) -> PanelReport {
        let mut report = PanelReport::new(self.panel.clone(), job, &[]);
        report.demands = self.demands.clone();
        report.demands.required = self.demands.required_with(required);
        if let Action::Open(_) = action {
            // The submitter is the one who trusts the parties that its terms require.
            report.demands.required = report.demands.required_with(&job.required);
        }
        let mut required = report.demands.required.clone();
        required.retain(|party| !job.required.contains(party));
        let shared = Mutex::new((report, vec![now(); self.referees.len()]));
        let changed = Notify::new();
        let mut following: FuturesUnordered<_> = (0..self.referees.len())
            .map(|index| self.follow_one(index, &required, action, &shared, &changed))
            .collect();
        let mut stragglers = StragglerTimeout::new(Self::STRAGGLER_TIMEOUT);
        let mut dissenters = StragglerTimeout::new(DISSENT_TIMEOUT);
        let longest = job.max_wait.unwrap_or(job.entry_window) + job.reserve;
        let mut deciders = StragglerTimeout::new(Duration::from(longest).min(MAX_STRAGGLING));
        let wants_result = action.wants_result();
        loop {
            tokio::select! {
                biased;
                Some(()) = following.next() => {}
                () = changed.notified() => {}
                () = tokio::time::sleep(POLL_INTERVAL) => {}
            }
            let (report, last_answers) = &mut *shared.lock();
            self.mark_silent_referees(report, last_answers);
            let is_enough = is_enough(report);
            let mut is_done = self.should_give_up(report, last_answers, action);
            if wants_result && !is_enough && report.hangs_on_stragglers() {
                // A corrupt referee may say for ever that it is still playing.
                deciders.start();
                is_done |= deciders.is_over();
            } else if wants_result && !is_enough && report.may_get_dissent() {
                dissenters.start();
                is_done |= dissenters.is_over();
            } else if let Some(is_anyone_awaited) = self.awaits_more(report, action, is_enough) {
                stragglers.start();
                is_done |= !is_anyone_awaited || stragglers.is_over();
            } else if wants_result && !report.required_gone().is_empty() {
                // A dispute that is about to end has more to tell.
                stragglers.start();
                is_done |= stragglers.is_over();
            }
            if is_done {
                break;
            }
        }
        drop(following);
        shared.into_inner().0
    }

    /// Whether the referee at `index` is not connected, although this client started more than
    /// `timeout` ago.
    fn is_unreachable(&self, index: usize, timeout: Duration) -> bool {
        let client = &self.referees[index];
        now() - self.started > timeout && client.network.referee_trouble(&client.referee).is_some()
    }

    /// `None` until `report` has what the caller wanted. After that, whether a reachable referee
    /// has yet to answer.
    fn awaits_more(
        &self,
        report: &PanelReport,
        action: Action<'_>,
        is_enough: bool,
    ) -> Option<bool> {
        let asks = matches!(action, Action::Ask);
        let is_clear = report.is_clear();
        let has_answered =
            |one: &RefereeReport| one.state.is_final() || one.is_open() && (asks || !is_clear);
        let answered = report.referees.iter().filter(|one| has_answered(one)).count();
        let is_awaited = |(index, one)| {
            !has_answered(one) && !self.is_unreachable(index, Self::STRAGGLER_TIMEOUT)
        };
        let has_what_was_wanted = is_enough || is_clear || asks && answered >= self.panel.quorum();
        has_what_was_wanted.then(|| report.referees.iter().enumerate().any(is_awaited))
    }

    /// Whether only silent referees could still change `report`, and we have waited long enough for
    /// them.
    fn should_give_up(
        &self,
        report: &PanelReport,
        last_answers: &[Instant],
        action: Action<'_>,
    ) -> bool {
        let is_exhausted = |(index, one): (usize, &RefereeReport)| {
            one.state.is_final()
                || now() - last_answers[index] > Self::GIVE_UP_AFTER
                || matches!(action, Action::Ask)
                    && (one.is_open() || self.is_unreachable(index, Self::GIVE_UP_AFTER))
        };
        let may_give_up = matches!(action, Action::Ask | Action::Cancel(_))
            || report.referees.iter().any(|one| one.state.is_final());
        may_give_up && report.referees.iter().enumerate().all(is_exhausted)
    }

    async fn follow_one(
        &self,
        index: usize,
        required: &[PartyId],
        action: Action<'_>,
        shared: &SharedReport,
        changed: &Notify,
    ) {
        let client = &self.referees[index];
        let terms = shared.lock().0.job.for_referee(self.panel.referees()[index]);
        let wants_result = action.wants_result();
        let (length, lengths) = watch::channel(0);
        let mut was_under_way = false;
        let note = move |details: &Details| {
            let (report, last_answers) = &mut *shared.lock();
            report.referees[index].details = Some(details.clone());
            was_under_way |= details.summary.outcome.is_none();
            report.was_under_way |= was_under_way;
            // A referee that will not cancel must not keep us waiting by answering.
            if !matches!(action, Action::Cancel(_)) {
                last_answers[index] = now();
            }
            let has_news = details.turnout.running > 0 || details.summary.teams > 1;
            if wants_result && has_news && (was_under_way || matches!(action, Action::Open(_))) {
                length.send_replace(details.summary.records);
            }
            changed.notify_one();
            false
        };
        let update = |news: Commentary| {
            let commentary = &mut shared.lock().0.referees[index].commentary;
            commentary.steps_run = news.steps_run;
            commentary.proved.extend(news.proved);
        };
        let over = async {
            match action {
                Action::Open(submitter) => drop(client.open(submitter.sign(terms.clone())).await?),
                Action::Cancel(submitter) => match client.cancel(terms.id(), submitter).await {
                    Ok(()) | Err(Error::Refused(Refusal::Over)) => {}
                    Err(error) => return Err(error),
                },
                Action::Wait | Action::Ask => {}
            }
            let watching = Box::pin(client.watch(terms.id(), required, note));
            let commenting = Box::pin(client.commentate(terms.id(), lengths, update));
            let details = match future::select(watching, commenting).await {
                Either::Left((details, commenting)) => {
                    let patience = if self.referees.len() == 1 {
                        LAST_RECORDS_TIMEOUT
                    } else {
                        LAST_RECORDS_TIMEOUT_IN_PANEL
                    };
                    let _ = tokio::time::timeout(patience, commenting).await;
                    details?
                }
                Either::Right(((), watching)) => watching.await?,
            };
            let vote = client.vote(&terms, required).await?;
            shared.lock().0.referees[index].any_vote = Some(vote.clone());
            let state = client.compare_with_transcript(vote, &details).await?;
            Ok((details, state))
        };
        match over.await {
            Ok((details, state)) => shared.lock().0.set(index, details, state),
            Err(error) => shared.lock().0.referees[index].state = RefereeState::Failed(error),
        }
    }

    fn mark_silent_referees(&self, report: &mut PanelReport, last_answers: &[Instant]) {
        for ((referee, client), last_answer) in
            report.referees.iter_mut().zip(&self.referees).zip(last_answers)
        {
            let is_answering = referee.details.is_some() && now() - *last_answer < SILENT_AFTER;
            referee.state = match client.network.referee_trouble(&client.referee) {
                _ if referee.state.is_final() => continue,
                Some(cause) => RefereeState::Silent(cause),
                None if is_answering => RefereeState::UnderWay,
                None => RefereeState::Silent("it is connected, but gives no answer".into()),
            };
        }
    }
}
