//! The client that opens a dispute and collects its result. It never runs the program.

use crate::{
    blocking,
    chunks::{Heap, Server},
    fetch::{Fetch, FetchError},
};
use prt_emulator::{Snapshot, StateSummary};
use prt_network::{
    Event, Identity, Network, PeerId, printable,
    wire::{Request, Response, Summary},
};
use prt_protocol::{Challenge, Hash, Outcome};
use std::{sync::Arc, time::Duration};
use tokio::{sync::mpsc::Receiver, task::JoinSet};

const ASK_EVERY: Duration = Duration::from_millis(200);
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
}

/// Serves one initial state for as long as it lives, and speaks to the referee for its owner.
/// While the referee is out of reach, its methods wait.
pub struct Submitter {
    network: Network,
    identity: Identity,
    referee: PeerId,
    chunks: Arc<Heap>,
    memory_size: u64,
    _serving: JoinSet<()>,
}

impl Submitter {
    /// Starts to serve `initial`, and will sign with `identity`, which need not be the network's.
    /// `network` must have been started as
    /// [`Role::Submitter`](prt_network::Role::Submitter).
    pub async fn new(
        network: Network,
        mut events: Receiver<Event>,
        identity: Identity,
        referee: PeerId,
        initial: Snapshot,
    ) -> Self {
        let (state, memory_size) = (initial.state_hash(), initial.memory_size());
        let chunks = Arc::new(blocking(move || Heap::of(&initial)).await);
        let (server, mut serving) = (Server::new(chunks.clone()), JoinSet::new());
        serving.spawn(async move {
            while let Some(event) = events.recv().await {
                if let Event::Request { request, reply, .. } = event {
                    server.answer(*request, reply);
                }
            }
        });
        network.provide(state, true);
        Self { network, identity, referee, chunks, memory_size, _serving: serving }
    }

    /// The bytes that a node must fetch.
    pub fn image_bytes(&self) -> u64 {
        self.chunks.bytes()
    }

    /// Opens the dispute, and returns its id.
    pub async fn open(&self, challenge: Challenge) -> Result<Hash, SubmitError> {
        let id = challenge.id();
        match self
            .network
            .insist(self.referee, Request::Submit(self.identity.sign(challenge)))
            .await
        {
            Response::Opened(receipt) if receipt.body.dispute == id => Ok(id),
            Response::Declined(reason) => Err(SubmitError::Declined(printable(&reason))),
            _ => Err(SubmitError::Lost),
        }
    }

    /// Reports how far the dispute has come, until it has an outcome.
    pub async fn follow(
        &self,
        dispute: Hash,
        mut report: impl FnMut(&Summary),
    ) -> Result<(Outcome, Summary), SubmitError> {
        loop {
            let response =
                self.network.insist(self.referee, Request::Summaries(Some(dispute))).await;
            let Response::Summaries(mut summaries) = response else {
                return Err(SubmitError::Lost);
            };
            let summary = summaries.pop().ok_or(SubmitError::Lost)?;
            report(&summary);
            if let Some(outcome) = summary.outcome {
                return Ok((outcome, summary));
            }
            tokio::time::sleep(ASK_EVERY).await;
        }
    }

    fn fetch(&self, dispute: Hash, state: Hash) -> Fetch {
        let search = Request::Winners(dispute);
        let mut fetch = Fetch::new(
            self.network.clone(),
            self.referee,
            search,
            state,
            self.chunks.clone(),
            None,
        );
        fetch.patience = Some(PATIENCE);
        fetch
    }

    /// Whether the settled `state` has halted and with which code, checked against its hash.
    pub async fn final_summary(
        &self,
        dispute: Hash,
        state: Hash,
    ) -> Result<StateSummary, SubmitError> {
        self.fetch(dispute, state).summary().await.map_err(|error| unavailable(state, error))
    }

    /// The whole settled `state`, checked against its hash. Only what changed travels.
    pub async fn final_state(&self, dispute: Hash, state: Hash) -> Result<Snapshot, SubmitError> {
        // With no honest party, the winner may claim any machine at all.
        if self.final_summary(dispute, state).await?.memory_size > self.memory_size {
            return Err(unavailable(state, FetchError::Oversized));
        }
        self.fetch(dispute, state).snapshot().await.map_err(|error| unavailable(state, error))
    }
}

fn unavailable(state: Hash, error: FetchError) -> SubmitError {
    SubmitError::Unavailable(state, error.to_string())
}
