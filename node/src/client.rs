//! Following a dispute from outside, and collecting its result. Nothing here runs the program.

use crate::{
    chunk_server::Server,
    chunks::{Downloads, Heap},
    fetch::{Fetch, FetchError},
    lock,
};
use prt_emulator::{Snapshot, StateSummary};
use prt_network::{
    Event, Identity, InputV2, Network, PeerId, Signed, printable,
    wire::{Details, Request, Response, Summary},
};
use prt_protocol::{Challenge, Hash, PartyId, Refusal, Update, UpdateKind};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{sync::mpsc::Receiver, task::JoinSet};

pub(crate) const ASK_EVERY: Duration = Duration::from_millis(200);
const RAREST_ASKING: Duration = Duration::from_secs(1);
/// How long the winners may take to serve any part of the final state.
const PATIENCE: Duration = Duration::from_secs(120);

/// Why a submission failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SubmitError {
    /// The referee said no.
    #[error("the referee declined: {0}")]
    Declined(String),
    /// The referee's response makes no sense.
    #[error("the referee does not know the dispute, or answered out of turn")]
    Lost,
    /// The dispute is settled, but its final state is not to be had.
    #[error("cannot get the final state {0}: {1}")]
    Unavailable(Hash, String),
    /// The referee cannot read the request.
    #[error("the referee runs release 1, which has no sign-up and names no winners; upgrade it")]
    OldReferee,
    /// The rules do not allow it.
    #[error("the referee refused: {}", printable(&.0.to_string()))]
    Refused(Refusal),
}

impl From<Response> for SubmitError {
    /// For a response other than the expected one.
    fn from(response: Response) -> Self {
        match response {
            Response::Declined(reason) if reason.starts_with("malformed data") => Self::OldReferee,
            Response::Declined(reason) => Self::Declined(printable(&reason)),
            _ => Self::Lost,
        }
    }
}

/// A settled dispute, as far as fetching its final state needs it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settled {
    /// The challenge's id.
    pub dispute: Hash,
    /// The state hash at step 0.
    pub initial_hash: Hash,
    /// The state hash that won.
    pub final_hash: Hash,
}

/// Speaks to a referee about disputes that are open or over. While the referee is out of reach, its
/// methods wait.
pub struct Client {
    pub(crate) network: Network,
    pub(crate) referee: PeerId,
    pub(crate) chunks: Arc<Heap>,
    /// The challenges that it has opened, in case the referee loses one.
    pub(crate) opened: Mutex<HashMap<Hash, Signed<Challenge>>>,
    _serving: JoinSet<()>,
}

impl Client {
    /// `network` must have been started as [`Role::Submitter`](prt_network::Role::Submitter).
    pub fn new(network: Network, events: Receiver<Event>, referee: PeerId) -> Self {
        Self::serving(network, events, referee, Heap::default())
    }

    pub(crate) fn serving(
        network: Network,
        mut events: Receiver<Event>,
        referee: PeerId,
        chunks: Heap,
    ) -> Self {
        let chunks = Arc::new(chunks);
        let (server, mut serving) = (
            Server::new(chunks.clone(), Downloads::default(), network.clone(), referee),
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

    pub(crate) async fn ask(&self, request: Request) -> Response {
        self.network.insist(self.referee, request).await
    }

    /// Asks about `dispute`. If this client opened it and the referee has lost it, it opens it again.
    pub(crate) async fn ask_about(&self, dispute: Hash, request: Request) -> Response {
        let response = self.ask(request.clone()).await;
        let own = lock(&self.opened).get(&dispute).cloned();
        let Some(challenge) = own.filter(|_| response == Response::Unknown) else {
            return response;
        };
        tracing::warn!(
            "the referee has lost the dispute, as if restored from a backup; opening it again"
        );
        match self.ask(Request::Submit(challenge)).await {
            Response::Opened(_) => Box::pin(self.ask_about(dispute, request)).await,
            other => other,
        }
    }

    /// The terms of a dispute, checked against its id.
    pub async fn challenge(&self, dispute: Hash) -> Result<Challenge, SubmitError> {
        read_challenge(&self.network, self.referee, dispute).await
    }

    /// Where a dispute stands. The `required` parties count as such beside those of its terms.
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

    /// Shows `is_enough` the details, several times a second while they change, and returns them once it says so or
    /// the dispute is over.
    pub async fn watch(
        &self,
        dispute: Hash,
        required: &[PartyId],
        mut is_enough: impl FnMut(&Details) -> bool,
    ) -> Result<Details, SubmitError> {
        let (mut pause, mut records) = (ASK_EVERY, 0);
        loop {
            let details = self.details(dispute, required).await?;
            if is_enough(&details) || details.summary.outcome.is_some() {
                return Ok(details);
            }
            let Summary { now, entry_closes, .. } = details.summary;
            let is_quiet =
                std::mem::replace(&mut records, details.summary.records) == details.summary.records;
            let is_far =
                entry_closes.is_some_and(|closes| Duration::from(closes - now) > 2 * RAREST_ASKING);
            pause = if is_far || is_quiet && entry_closes.is_none() {
                RAREST_ASKING.min(pause + pause / 4)
            } else {
                ASK_EVERY
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Ends a dispute with no result. Cancelling it again changes nothing, and is no error.
    ///
    /// # Errors
    ///
    /// [`SubmitError::Refused`] if `submitter` did not submit it, or it has an outcome.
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

    fn fetch(&self, dispute: Hash, state: Hash) -> Fetch {
        let (network, search) = (self.network.clone(), Request::Winners(dispute));
        let mut fetch = Fetch::new(network, self.referee, search, state, self.chunks.clone(), None);
        fetch.patience = Some(PATIENCE);
        fetch
    }

    /// Whether the final state has halted and with which code, checked against its hash.
    pub async fn final_summary(&self, settled: Settled) -> Result<StateSummary, SubmitError> {
        let summary = self.fetch(settled.dispute, settled.final_hash).summary().await;
        summary.map_err(|error| unavailable(settled, error))
    }

    /// The whole final state, checked against its hash. Chunks that this client holds do not travel.
    pub async fn final_state(&self, settled: Settled) -> Result<Snapshot, SubmitError> {
        let state = async { self.fetch_within_size(settled).await?.snapshot().await };
        state.await.map_err(|error| unavailable(settled, error))
    }

    /// The final state with only the drive called `name`, checked against its hash. All other memory
    /// reads as zeros, and does not travel.
    pub async fn final_drive(&self, settled: Settled, name: &str) -> Result<Snapshot, SubmitError> {
        let drive = async {
            let mut fetch = self.fetch_within_size(settled).await?;
            let drive = fetch.summary().await?.drives.into_iter().find(|drive| drive.name == name);
            fetch.part(drive.map_or(0..0, |drive| drive.start..drive.start + drive.length)).await
        };
        drive.await.map_err(|error| unavailable(settled, error))
    }

    /// With no honest party, the winner may claim any machine at all. No true one grows.
    async fn fetch_within_size(&self, settled: Settled) -> Result<Fetch, FetchError> {
        let [mut first, mut last] = [settled.initial_hash, settled.final_hash]
            .map(|state| self.fetch(settled.dispute, state));
        if last.summary().await?.memory_size > first.summary().await?.memory_size {
            return Err(FetchError::Oversized);
        }
        Ok(last)
    }
}

fn unavailable(settled: Settled, error: FetchError) -> SubmitError {
    SubmitError::Unavailable(settled.final_hash, error.to_string())
}

pub(crate) async fn read_challenge(
    network: &Network,
    referee: PeerId,
    dispute: Hash,
) -> Result<Challenge, SubmitError> {
    let mut records = network.records(referee, dispute, 0, 1).await.map_err(|other| *other)?;
    match records.pop().map(|record| record.input) {
        Some(InputV2::Challenge(signed)) if signed.body.id() == dispute => Ok(signed.body),
        _ => Err(SubmitError::Lost),
    }
}
