//! Posing one job to several referees, and following it until a quorum of them agree.

mod check;
mod report;

pub use report::{PanelReport, RefereeReport, RefereeState};

use crate::{
    Client, FinalState, SubmitError, client::POLL_INTERVAL, grace_period::GracePeriod, lock,
};
use futures::{StreamExt, stream::FuturesUnordered};
use prt_certificate::Panel;
use prt_emulator::Snapshot;
use prt_network::{Event, Network, runtime::now};
use prt_protocol::{Challenge, PartyId, Refusal};
use prt_records::{Details, Identity, peer_of};
use std::{
    sync::Mutex,
    time::{Duration, Instant},
};
use tokio::sync::{Notify, mpsc::Receiver};

/// Once the result is clear, the other referees have this long, so that one which disagrees is named.
const GRACE_PERIOD: Duration = Duration::from_secs(2);
/// A referee that is connected counts as silent after this long with no answer.
const SILENT_AFTER: Duration = Duration::from_secs(5);

/// What [`PanelClient::follow`] does before each referee, beside following the job.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Action<'a> {
    /// Opens it, signed by this submitter.
    Open(&'a Identity),
    /// Nothing.
    Wait,
    /// Cancels it, as this submitter.
    Cancel(&'a Identity),
    /// Asks only where it stands now.
    Ask,
}

/// Speaks to every referee of a panel, and checks what each of them signs. A panel may have one referee.
///
/// Call [`follow`](Self::follow). If the report has an [accepted](PanelReport::accepted) hash, fetch the
/// [`final_state`](Self::final_state), and keep the report's [`certificate`](PanelReport::certificate).
pub struct PanelClient {
    panel: Panel,
    clients: Vec<Client>,
    started: Instant,
}

/// The report so far, and when each referee last said that the dispute is under way.
type SharedReport = Mutex<(PanelReport, Vec<Instant>)>;

impl PanelClient {
    /// How long a panel's silent referees are waited for, once nothing else could make a quorum.
    pub const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

    /// `network` must have been started as [`Role::Submitter`](prt_network::Role::Submitter), and follow
    /// each referee of `panel`. The client serves the `initial` state, which opening a job needs.
    ///
    /// # Errors
    ///
    /// [`SubmitError::InvalidReferee`] if a referee of `panel` is not a valid key.
    pub async fn new(
        network: Network,
        events: Receiver<Event>,
        panel: Panel,
        initial: Option<Snapshot>,
    ) -> Result<Self, SubmitError> {
        let peer = |key: &PartyId| peer_of(key).ok_or(SubmitError::InvalidReferee(*key));
        let peers = panel.referees().iter().map(peer).collect::<Result<Vec<_>, _>>()?;
        let first = Client::serving(network, events, peers[0], initial).await;
        let mut clients: Vec<_> = peers[1..].iter().map(|peer| first.for_referee(*peer)).collect();
        clients.insert(0, first);
        Ok(Self { panel, clients, started: now() })
    }

    /// A client for each referee, in the order of the panel.
    pub fn clients(&self) -> &[Client] {
        &self.clients
    }

    /// Takes `action` for `job` before each referee, whichever one it names, and shows `is_enough` how it
    /// goes. The `required` parties count as such beside those of the terms.
    ///
    /// It returns when a quorum has signed one result, when none can any more, or when `is_enough` says so.
    /// It also gives up after [`GIVE_UP_AFTER`](Self::PATIENCE) on referees that are silent, if no other is still
    /// at work. But to open a job or wait for it, it goes on for as long as all are silent.
    pub async fn follow(
        &self,
        job: &Challenge,
        required: &[PartyId],
        action: Action<'_>,
        mut is_enough: impl FnMut(&PanelReport) -> bool,
    ) -> PanelReport {
        let report = PanelReport::new(self.panel.clone(), job, required);
        let (shared, changed) =
            (Mutex::new((report, vec![now(); self.clients.len()])), Notify::new());
        let mut following: FuturesUnordered<_> = (0..self.clients.len())
            .map(|index| self.follow_one(index, required, action, &shared, &changed))
            .collect();
        let mut grace = GracePeriod::new(GRACE_PERIOD);
        loop {
            tokio::select! {
                biased;
                Some(()) = following.next() => {}
                () = changed.notified() => {}
                () = tokio::time::sleep(POLL_INTERVAL) => {}
            }
            let (report, last_answers) = &mut *lock(&shared);
            self.mark_silent_referees(report, last_answers);
            let (is_enough, mut is_done) =
                (is_enough(report), self.should_give_up(report, last_answers, action));
            if let Some(is_anyone_awaited) = self.is_anyone_awaited(report, action, is_enough) {
                grace.start();
                is_done |= !is_anyone_awaited || grace.is_over();
            }
            if is_done {
                break;
            }
        }
        drop(following);
        shared.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner).0
    }

    /// Whether the referee at this place is not connected, though it has had so long.
    fn is_unreachable(&self, index: usize, timeout: Duration) -> bool {
        let client = &self.clients[index];
        now() - self.started > timeout && client.network.referee_trouble(&client.referee).is_some()
    }

    /// `Some` once `report` has what was wanted, with whether any referee may add to it in a moment.
    fn is_anyone_awaited(
        &self,
        report: &PanelReport,
        action: Action<'_>,
        is_enough: bool,
    ) -> Option<bool> {
        let (asks, is_clear) = (matches!(action, Action::Ask), report.is_clear());
        let has_answered =
            |one: &RefereeReport| one.state.is_final() || one.is_open() && (asks || !is_clear);
        let answered = report.referees.iter().filter(|one| has_answered(one)).count();
        let is_awaited =
            |(index, one)| !has_answered(one) && !self.is_unreachable(index, GRACE_PERIOD);
        (is_enough || is_clear || asks && answered >= self.panel.quorum())
            .then(|| report.referees.iter().enumerate().any(is_awaited))
    }

    /// Whether only silent referees could still change `report`, and they have been waited for enough.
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
        let (client, terms) =
            (&self.clients[index], lock(shared).0.job.before(self.panel.referees()[index]));
        let note = |details: &Details| {
            let (report, last_answers) = &mut *lock(shared);
            report.referees[index].details = Some(details.clone());
            // A referee that will not cancel must not keep us waiting by answering.
            last_answers[index] =
                if matches!(action, Action::Cancel(_)) { last_answers[index] } else { now() };
            changed.notify_one();
            false
        };
        let over = async {
            match action {
                Action::Open(submitter) => drop(client.open(submitter.sign(terms.clone())).await?),
                Action::Cancel(submitter) => match client.cancel(terms.id(), submitter).await {
                    Ok(()) | Err(SubmitError::Refused(Refusal::Over)) => {}
                    Err(error) => return Err(error),
                },
                Action::Wait | Action::Ask => {}
            }
            let details = client.watch(terms.id(), required, note).await?;
            let state = client.signed_outcome(&terms, &details, required).await?;
            Ok((details, state))
        };
        match over.await {
            Ok((details, state)) => lock(shared).0.set(index, details, state),
            Err(error) => lock(shared).0.referees[index].state = RefereeState::Failed(error),
        }
    }

    fn mark_silent_referees(&self, report: &mut PanelReport, last_answers: &[Instant]) {
        for ((referee, client), last_answer) in
            report.referees.iter_mut().zip(&self.clients).zip(last_answers)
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

    /// The means to fetch the state that `report` has accepted, if it has.
    pub fn final_state(&self, report: &PanelReport) -> Option<FinalState> {
        let disputes =
            report.agreeing().filter_map(|one| Some((peer_of(&one.referee)?, one.dispute)));
        Some(FinalState::new(
            &self.clients[0],
            disputes,
            report.job.initial_hash,
            report.accepted()?,
        ))
    }
}
