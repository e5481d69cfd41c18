//! The client that opens a dispute, and serves its initial state.

use crate::{Client, Settled, SubmitError, client::POLL_INTERVAL};
use prt_emulator::{Snapshot, StateSummary};
use prt_network::{
    Event, Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, Outcome};
use prt_records::{Identity, Summary};
use tokio::sync::mpsc::Receiver;

/// Serves one initial state for as long as it lives, and speaks to the referee for its owner.
/// While the referee is out of reach, its methods wait.
pub struct Submitter {
    client: Client,
    identity: Identity,
    initial_hash: Hash,
}

impl Submitter {
    /// Starts to serve `initial`, and will sign with `identity`, which need not be the network's.
    /// `network` must have been started as
    /// [`Role::Submitter`](prt_network::Role::Submitter).
    pub async fn new(
        network: Network,
        events: Receiver<Event>,
        identity: Identity,
        referee: PeerId,
        initial: Snapshot,
    ) -> Self {
        let initial_hash = initial.state_hash();
        let client = Client::serving(network, events, referee, Some(initial)).await;
        Self { client, identity, initial_hash }
    }

    /// The means to follow the dispute and collect its result. They fetch only what differs from
    /// the initial state.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The bytes that a node must fetch.
    pub fn image_bytes(&self) -> u64 {
        self.client.chunks.bytes()
    }

    /// Opens the dispute, and returns its id.
    pub async fn open(&self, challenge: Challenge) -> Result<Hash, SubmitError> {
        self.client.open(self.identity.sign(challenge)).await
    }

    /// Reports how far the dispute has come, until it has an outcome. It checks neither the referee's
    /// signature nor the required parties, as a [`PanelClient`](crate::PanelClient) does.
    pub async fn follow(
        &self,
        dispute: Hash,
        mut report: impl FnMut(&Summary),
    ) -> Result<(Outcome, Summary), SubmitError> {
        loop {
            let response = self.client.ask_about(dispute, Request::Summaries(Some(dispute))).await;
            let Response::Summaries(mut summaries) = response else {
                return Err(SubmitError::Lost);
            };
            let summary = summaries.pop().ok_or(SubmitError::Lost)?;
            report(&summary);
            if let Some(outcome) = summary.outcome {
                return Ok((outcome, summary));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn settled(&self, dispute: Hash, final_hash: Hash) -> Settled {
        Settled { dispute, initial_hash: self.initial_hash, final_hash }
    }

    /// Whether the settled `state` has halted and with which code, checked against its hash.
    pub async fn final_summary(
        &self,
        dispute: Hash,
        state: Hash,
    ) -> Result<StateSummary, SubmitError> {
        self.client.final_state(self.settled(dispute, state)).summary().await
    }

    /// The whole settled `state`, checked against its hash. Only what changed travels.
    pub async fn final_state(&self, dispute: Hash, state: Hash) -> Result<Snapshot, SubmitError> {
        self.client.final_state(self.settled(dispute, state)).whole().await
    }
}
