//! Single requests to one referee, and polling it.

use crate::{Error, FinalState, Settled, pacer::Pacer, server::Server};
use parking_lot::Mutex;
use prt_network::{
    Event, Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, PartyId, Refusal, Update, UpdateKind};
use prt_records::{Details, Identity, Signed, Summary, transcript::Record};
use std::{collections::HashMap, sync::Arc, time::Duration};
use tokio::{sync::mpsc::Receiver, time::sleep};

pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(200);
const RECORDS_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// With many jobs of its own, a client waits this long for each between two polls of one. That leaves half of the
/// referee's rate limit to its other requests.
const POLL_INTERVAL_PER_JOB: Duration = Duration::from_millis(50);
/// With more jobs than this, a client would poll so seldom that the referee seems silent.
pub(crate) const MAX_JOBS_POLLED: usize = 64;
/// More than a referee lists: all that it may have under way, and its latest.
const MAX_LISTED: usize = 320;

/// The pause after a poll that brought nothing new.
fn slower(pause: Duration) -> Duration {
    MAX_POLL_INTERVAL.min(pause + pause / 4)
}

/// A client of one referee, for disputes that are open or over. While the referee is unreachable,
/// its methods retry: drop the future to give up.
///
/// Call [`watch`](Self::watch) until the dispute has an outcome, check that with
/// [`signed_outcome`](Self::signed_outcome), and then fetch the [`final_state`](Self::final_state).
/// A [`Client`](crate::Client) does the first two for you.
pub struct RefereeClient {
    pub(crate) network: Network,
    pub(crate) referee: PeerId,
    pub(crate) server: Arc<Server>,
    /// The challenges that this client has opened, to send again if the referee loses one.
    pub(crate) opened: Mutex<HashMap<Hash, Signed<Challenge>>>,
    pacer: Pacer,
}

impl RefereeClient {
    /// A client of `referee` that has no initial state to serve. `network` must have been started
    /// as [`Role::Submitter`](prt_network::Role::Submitter), and `events` is the queue that came
    /// with it.
    pub fn new(network: Network, events: Receiver<Event>, referee: PeerId) -> Self {
        Self::with_server(&Server::start(network, events), referee)
    }

    pub(crate) fn with_server(server: &Arc<Server>, referee: PeerId) -> Self {
        Self {
            network: server.network.clone(),
            referee,
            server: server.clone(),
            opened: Mutex::default(),
            pacer: Pacer::default(),
        }
    }

    /// Opens a dispute, and returns its id.
    ///
    /// # Errors
    ///
    /// - [`Error::Declined`] if the referee does not take the challenge.
    /// - [`Error::OldReferee`] if the challenge has terms that the referee's release lacks.
    /// - [`Error::Lost`] if the response is not a receipt for this challenge.
    pub async fn open(&self, challenge: Signed<Challenge>) -> Result<Hash, Error> {
        let id = challenge.body.id();
        match self.ask(Request::Submit(challenge.clone())).await {
            Response::Opened(receipt) if receipt.body.dispute == id => {
                self.opened.lock().insert(id, challenge);
                Ok(id)
            }
            other => Err(other.into()),
        }
    }

    pub(crate) async fn ask(&self, request: Request) -> Response {
        self.pacer.admit(&request).await;
        self.network.request_with_retries(self.referee, request).await
    }

    /// Sends a request about `dispute`. If this client opened the dispute and the referee has lost
    /// it, the client opens it again and repeats the request.
    pub(crate) async fn ask_about(&self, dispute: Hash, request: Request) -> Response {
        loop {
            let response = self.ask(request.clone()).await;
            if response != Response::Unknown {
                return response;
            }
            let Some(challenge) = self.opened.lock().get(&dispute).cloned() else {
                return response;
            };
            tracing::warn!(
                "the referee has lost the dispute, as if restored from a backup; opening it again"
            );
            match self.ask(Request::Submit(challenge)).await {
                Response::Opened(_) => sleep(MAX_POLL_INTERVAL).await,
                other => return other,
            }
        }
    }

    /// The challenge of a dispute, checked against its id and its submitter's signature.
    ///
    /// # Errors
    ///
    /// [`Error::Lost`] if the referee does not know the dispute or a check fails, and
    /// [`Error::Declined`] if it declines the request.
    pub async fn challenge(&self, dispute: Hash) -> Result<Challenge, Error> {
        // The id alone is not enough: a challenge's version 1 form has the same one.
        let signed = self.signed_challenge(dispute).await?;
        signed.is_by(&signed.body.submitter).then_some(signed.body).ok_or(Error::Lost)
    }

    pub(crate) async fn signed_challenge(&self, dispute: Hash) -> Result<Signed<Challenge>, Error> {
        self.network.challenge(self.referee, dispute).await.map_err(|other| Error::from(*other))
    }

    /// The summary of one dispute, or those of the live and the latest.
    pub(crate) async fn summaries(&self, dispute: Option<Hash>) -> Result<Vec<Summary>, Error> {
        match self.ask(Request::Summaries(dispute)).await {
            Response::Declined(reason) => Err(Error::NotAReferee(prt_records::printable(&reason))),
            Response::Summaries(summaries) => Ok(summaries.into_iter().take(MAX_LISTED).collect()),
            _ => Ok(Vec::new()),
        }
    }

    /// The records of a dispute's transcript from index `from`, as many as fit in one response. They are not
    /// checked: `prt-audit` does that.
    pub(crate) async fn records(&self, dispute: Hash, from: u64) -> Result<Vec<Record>, Error> {
        let page = self.network.records(self.referee, dispute, from, u32::MAX).await;
        page.map_err(|other| Error::from(*other))
    }

    /// Waits until the dispute's transcript has a record with index `from`, and returns it with some of those
    /// after it. They are not checked: `prt-audit` does that.
    ///
    /// # Errors
    ///
    /// As for [`challenge`](Self::challenge).
    pub async fn next_records(&self, dispute: Hash, from: u64) -> Result<Vec<Record>, Error> {
        let mut pause = RECORDS_POLL_INTERVAL;
        loop {
            sleep(pause).await;
            pause = slower(pause);
            let records = self.records(dispute, from).await?;
            if !records.is_empty() {
                return Ok(records);
            }
        }
    }

    /// The dispute's progress and parties, as the referee reports them, unsigned. The parties in
    /// `required` count as required, in addition to those that the challenge names.
    ///
    /// # Errors
    ///
    /// - [`Error::Lost`] if the referee does not know the dispute.
    /// - [`Error::Declined`] if it declines the request.
    /// - [`Error::OldReferee`] if it runs release 1.
    pub async fn details(&self, dispute: Hash, required: &[PartyId]) -> Result<Details, Error> {
        match self.ask_about(dispute, Request::Details { dispute, required: required.into() }).await
        {
            Response::Details(details) if details.summary.dispute == dispute => Ok(*details),
            other => Err(other.into()),
        }
    }

    /// Polls the [`details`](Self::details) and passes each to `is_enough`. Returns the last, once
    /// `is_enough` returns true or the dispute is over. It polls every 200 ms, and slows to once a
    /// second while little happens. With many jobs of its own, it polls each less often.
    ///
    /// # Errors
    ///
    /// As for [`details`](Self::details).
    pub async fn watch(
        &self,
        dispute: Hash,
        required: &[PartyId],
        mut is_enough: impl FnMut(&Details) -> bool,
    ) -> Result<Details, Error> {
        let mut pause = POLL_INTERVAL;
        let mut records = 0;
        let least_pause = || {
            let other_jobs = self.opened.lock().len().min(MAX_JOBS_POLLED).saturating_sub(1);
            POLL_INTERVAL_PER_JOB * other_jobs as u32
        };
        if !least_pause().is_zero() {
            sleep(least_pause()).await;
        }
        loop {
            let details = self.details(dispute, required).await?;
            if is_enough(&details) || details.summary.outcome.is_some() {
                return Ok(details);
            }
            let Summary { now, entry_closes, .. } = details.summary;
            let is_quiet =
                std::mem::replace(&mut records, details.summary.records) == details.summary.records;
            let is_far = entry_closes
                .is_some_and(|closes| Duration::from(closes - now) > 2 * MAX_POLL_INTERVAL);
            let is_slow = is_far || is_quiet && entry_closes.is_none();
            pause = if is_slow { slower(pause) } else { POLL_INTERVAL };
            sleep(pause.max(least_pause())).await;
        }
    }

    /// Ends a dispute with no result. Cancelling it again changes nothing, and is no error.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if `submitter` did not submit the dispute, or it has an outcome.
    /// Otherwise as for [`details`](Self::details).
    pub async fn cancel(&self, dispute: Hash, submitter: &Identity) -> Result<(), Error> {
        let update = submitter.sign(Update::new(dispute, UpdateKind::Cancel));
        match self.ask(Request::Update(update)).await {
            Response::Moved { result: Ok(_), .. } => Ok(()),
            // The referee keeps only the result of a dispute that is long over.
            Response::Moved { result: Err(Refusal::Over), .. }
                if self.details(dispute, &[]).await?.cancelled =>
            {
                Ok(())
            }
            Response::Moved { result: Err(refusal), .. } => Err(Error::Refused(refusal)),
            other => Err(other.into()),
        }
    }

    /// A handle for fetching the final state from the winners. Nothing is fetched yet.
    pub fn final_state(&self, settled: Settled) -> FinalState {
        let disputes = [(self.referee, settled.dispute)];
        FinalState::new(&self.server, disputes, settled.initial_hash, settled.final_hash)
    }
}
