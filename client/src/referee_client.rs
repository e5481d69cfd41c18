//! Following a dispute as a non-party, and collecting its result. Nothing here runs the program.

use crate::{
    FinalState, Settled, blocking,
    chunk_server::ChunkServer,
    chunks::{Downloads, MemoryChunks},
    lock,
};
use prt_certificate::Invalid;
use prt_emulator_core::Snapshot;
use prt_network::{
    Event, Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, PartyId, Refusal, Update, UpdateKind};
use prt_records::{Details, Identity, InputV2, Signed, Summary, party_name, printable};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{sync::mpsc::Receiver, task::JoinSet};

pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(200);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Why opening, following or cancelling a dispute, or fetching its result, failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SubmitError {
    /// The referee declined the request, for this reason. For example, it has too many disputes.
    #[error("the referee declined: {0}")]
    Declined(String),
    /// The referee does not know the dispute, or its response does not fit the request.
    #[error("the referee does not know the dispute, or answered out of turn")]
    Lost,
    /// The dispute is settled, but the final state with this hash cannot be fetched, for this
    /// reason.
    #[error("cannot get the final state {0}: {1}")]
    Unavailable(Hash, String),
    /// The referee cannot decode the request, because it runs an earlier release.
    #[error("the referee runs release 1 or 2, and cannot read this request; upgrade it")]
    OldReferee,
    /// The dispute is settled on this hash, but each of its winners says that it no longer has that
    /// state.
    #[error("the winners no longer keep the final state {0}")]
    NoLongerKept(Hash),
    /// The rules do not allow the request, such as a cancellation by another key than the
    /// submitter's.
    #[error("the referee refused: {}", printable(&.0.to_string()))]
    Refused(Refusal),
    /// The outcome that the referee signed does not pass the checks.
    #[error("{0}")]
    Unproven(OutcomeFault),
    /// This member of the panel is not a valid Ed25519 key, so no peer can have it.
    #[error("referee {} is not a valid key", party_name(.0))]
    InvalidReferee(PartyId),
}

/// Why a referee's signed outcome proves nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OutcomeFault {
    /// A signature is wrong, or the statement is about another dispute.
    #[error("{0}")]
    InvalidVote(Invalid),
    /// The statement lists more winners than the protocol allows.
    #[error("it lists more winners than a referee may")]
    TooManyWinners,
    /// The transcript's last record is missing, or is not the one that the statement names.
    #[error("its transcript does not end with the outcome that it signed")]
    TranscriptMismatch,
}

impl From<Response> for SubmitError {
    /// The error for a response that is not the one that the request expects.
    fn from(response: Response) -> Self {
        match response {
            _ if response.is_malformed() => Self::OldReferee,
            Response::Declined(reason) => Self::Declined(printable(&reason)),
            _ => Self::Lost,
        }
    }
}

/// A client of one referee, for disputes that are open or over. While the referee is unreachable,
/// its methods retry: drop the future to give up.
///
/// Call [`watch`](Self::watch) until the dispute has an outcome, check that with
/// [`signed_outcome`](Self::signed_outcome), and then fetch the [`final_state`](Self::final_state).
/// A [`PanelClient`](crate::PanelClient) does the first two for you.
pub struct Client {
    pub(crate) network: Network,
    pub(crate) referee: PeerId,
    pub(crate) chunks: Arc<MemoryChunks>,
    /// The challenges that this client has opened, to send again if the referee loses one.
    pub(crate) opened: Mutex<HashMap<Hash, Signed<Challenge>>>,
    _serving: JoinSet<()>,
}

impl Client {
    /// A client of `referee` that has no initial state to serve. `network` must have been started
    /// as [`Role::Submitter`](prt_network::Role::Submitter), and `events` is the queue that came
    /// with it.
    pub fn new(network: Network, events: Receiver<Event>, referee: PeerId) -> Self {
        Self::with_chunks(network, events, referee, MemoryChunks::default())
    }

    /// A client that serves the `initial` state, if there is one, and announces that it does.
    pub(crate) async fn serving(
        network: Network,
        events: Receiver<Event>,
        referee: PeerId,
        initial: Option<Snapshot>,
    ) -> Self {
        let state = initial.as_ref().map(Snapshot::state_hash);
        let chunks =
            blocking(move || initial.as_ref().map(MemoryChunks::of).unwrap_or_default()).await;
        if let Some(state) = state {
            network.provide(state, true);
        }
        Self::with_chunks(network, events, referee, chunks)
    }

    fn with_chunks(
        network: Network,
        mut events: Receiver<Event>,
        referee: PeerId,
        chunks: MemoryChunks,
    ) -> Self {
        let chunks = Arc::new(chunks);
        let (server, mut serving) = (
            ChunkServer::new(chunks.clone(), Downloads::default(), network.clone()),
            JoinSet::new(),
        );
        serving.spawn(async move {
            while let Some(event) = events.recv().await {
                if let Event::Request { from, request, reply, .. } = event {
                    server.answer(from, *request, reply);
                }
            }
        });
        Self { network, referee, chunks, opened: Mutex::default(), _serving: serving }
    }

    /// A client of another referee on the same network. It shares this client's chunks, which only
    /// this client serves.
    pub(crate) fn for_referee(&self, referee: PeerId) -> Self {
        let (network, chunks) = (self.network.clone(), self.chunks.clone());
        Self { network, referee, chunks, opened: Mutex::default(), _serving: JoinSet::new() }
    }

    /// Opens a dispute, and returns its id.
    ///
    /// # Errors
    ///
    /// - [`SubmitError::Declined`] if the referee does not take the challenge.
    /// - [`SubmitError::OldReferee`] if the challenge has terms that the referee's release lacks.
    /// - [`SubmitError::Lost`] if the response is not a receipt for this challenge.
    pub async fn open(&self, challenge: Signed<Challenge>) -> Result<Hash, SubmitError> {
        let id = challenge.body.id();
        match self.ask(Request::Submit(challenge.clone())).await {
            Response::Opened(receipt) if receipt.body.dispute == id => {
                lock(&self.opened).insert(id, challenge);
                Ok(id)
            }
            other => Err(other.into()),
        }
    }

    pub(crate) async fn ask(&self, request: Request) -> Response {
        self.network.request_with_retries(self.referee, request).await
    }

    /// Sends a request about `dispute`. If this client opened the dispute and the referee has lost
    /// it, the client opens it again and repeats the request.
    pub(crate) async fn ask_about(&self, dispute: Hash, request: Request) -> Response {
        loop {
            let response = self.ask(request.clone()).await;
            let own = lock(&self.opened).get(&dispute).cloned();
            let Some(challenge) = own.filter(|_| response == Response::Unknown) else {
                return response;
            };
            tracing::warn!(
                "the referee has lost the dispute, as if restored from a backup; opening it again"
            );
            match self.ask(Request::Submit(challenge)).await {
                Response::Opened(_) => tokio::time::sleep(MAX_POLL_INTERVAL).await,
                other => return other,
            }
        }
    }

    /// The challenge of a dispute, checked against its id and its submitter's signature.
    ///
    /// # Errors
    ///
    /// [`SubmitError::Lost`] if the referee does not know the dispute or a check fails, and
    /// [`SubmitError::Declined`] if it declines the request.
    pub async fn challenge(&self, dispute: Hash) -> Result<Challenge, SubmitError> {
        // The id alone is not enough: a challenge's version 1 form has the same one.
        let signed = read_challenge(&self.network, self.referee, dispute).await?;
        signed.is_by(&signed.body.submitter).then_some(signed.body).ok_or(SubmitError::Lost)
    }

    /// The dispute's progress and parties, as the referee reports them, unsigned. The parties in
    /// `required` count as required, in addition to those that the challenge names.
    ///
    /// # Errors
    ///
    /// - [`SubmitError::Lost`] if the referee does not know the dispute.
    /// - [`SubmitError::Declined`] if it declines the request.
    /// - [`SubmitError::OldReferee`] if it runs release 1.
    pub async fn details(
        &self,
        dispute: Hash,
        required: &[PartyId],
    ) -> Result<Details, SubmitError> {
        match self.ask_about(dispute, Request::Details { dispute, required: required.into() }).await
        {
            Response::Details(details) if details.summary.dispute == dispute => Ok(*details),
            other => Err(other.into()),
        }
    }

    /// Polls the [`details`](Self::details) and passes each to `is_enough`. Returns the last, once
    /// `is_enough` returns true or the dispute is over. It polls every 200 ms, and slows to once a
    /// second while little happens.
    ///
    /// # Errors
    ///
    /// As for [`details`](Self::details).
    pub async fn watch(
        &self,
        dispute: Hash,
        required: &[PartyId],
        mut is_enough: impl FnMut(&Details) -> bool,
    ) -> Result<Details, SubmitError> {
        let (mut pause, mut records) = (POLL_INTERVAL, 0);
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
            pause = if is_far || is_quiet && entry_closes.is_none() {
                MAX_POLL_INTERVAL.min(pause + pause / 4)
            } else {
                POLL_INTERVAL
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Ends a dispute with no result. Cancelling it again changes nothing, and is no error.
    ///
    /// # Errors
    ///
    /// [`SubmitError::Refused`] if `submitter` did not submit the dispute, or it has an outcome.
    /// Otherwise as for [`details`](Self::details).
    pub async fn cancel(&self, dispute: Hash, submitter: &Identity) -> Result<(), SubmitError> {
        let update = submitter.sign(Update::new(dispute, UpdateKind::Cancel));
        match self.ask(Request::Update(update)).await {
            Response::Moved { result: Ok(_), .. } => Ok(()),
            // The referee keeps only the result of a dispute that is long over.
            Response::Moved { result: Err(Refusal::Over), .. }
                if self.details(dispute, &[]).await?.cancelled =>
            {
                Ok(())
            }
            Response::Moved { result: Err(refusal), .. } => Err(SubmitError::Refused(refusal)),
            other => Err(other.into()),
        }
    }

    /// A handle for fetching the final state from the winners. Nothing is fetched yet.
    pub fn final_state(&self, settled: Settled) -> FinalState {
        FinalState::new(
            self,
            [(self.referee, settled.dispute)],
            settled.initial_hash,
            settled.final_hash,
        )
    }
}

pub(crate) async fn read_challenge(
    network: &Network,
    referee: PeerId,
    dispute: Hash,
) -> Result<Signed<Challenge>, SubmitError> {
    let mut records = network.records(referee, dispute, 0, 1).await.map_err(|other| *other)?;
    match records.pop().map(|record| record.input) {
        Some(InputV2::Challenge(signed)) if signed.body.id() == dispute => Ok(signed),
        _ => Err(SubmitError::Lost),
    }
}
