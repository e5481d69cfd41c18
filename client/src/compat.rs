//! The client that opens a dispute, and serves its initial state.

use crate::{Client, Settled, SubmitError, client::POLL_INTERVAL};
use prt_emulator_core::{Snapshot, StateSummary};
use prt_network::{
    Event, Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, Outcome};
use prt_records::{Identity, Summary};
use tokio::sync::mpsc::Receiver;

/// Submits a job to one referee, and serves the job's initial state until it is dropped. While the
/// referee is unreachable, its methods retry: drop the future to give up.
///
/// Call [`open`](Self::open), then [`follow`](Self::follow), and then
/// [`final_state`](Self::final_state). This takes the referee's word for the outcome. To check its
/// signature or get a certificate, use a [`PanelClient`](crate::PanelClient).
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

    /// The client underneath, which can also cancel the dispute or fetch part of its result. It
    /// fetches only the chunks that differ from the initial state.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// The size of the initial state's chunks, which is what each node must fetch.
    pub fn image_bytes(&self) -> u64 {
        self.client.chunks.bytes()
    }

    /// Signs `challenge`, opens its dispute, and returns the dispute's id.
    ///
    /// # Errors
    ///
    /// As for [`Client::open`].
    pub async fn open(&self, challenge: Challenge) -> Result<Hash, SubmitError> {
        self.client.open(self.identity.sign(challenge)).await
    }

    /// Passes the dispute's summary to `report` every 200 ms, until the dispute has an outcome.
    /// Unlike a [`PanelClient`](crate::PanelClient), it checks neither the referee's signature nor
    /// that the required parties won.
    ///
    /// # Errors
    ///
    /// [`SubmitError::Lost`] if the referee responds without a summary of the dispute.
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

    /// Whether the settled `state` has halted and with which exit code, checked against its hash.
    ///
    /// # Errors
    ///
    /// As for [`FinalState::summary`](crate::FinalState::summary).
    pub async fn final_summary(
        &self,
        dispute: Hash,
        state: Hash,
    ) -> Result<StateSummary, SubmitError> {
        self.client.final_state(self.settled(dispute, state)).summary().await
    }

    /// Fetches the whole settled `state`, and checks it against its hash. Only the chunks that
    /// differ from the initial state are fetched.
    ///
    /// # Errors
    ///
    /// As for [`FinalState::whole`](crate::FinalState::whole).
    pub async fn final_state(&self, dispute: Hash, state: Hash) -> Result<Snapshot, SubmitError> {
        self.client.final_state(self.settled(dispute, state)).whole().await
    }
}
