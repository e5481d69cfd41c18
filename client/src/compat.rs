//! What exists only for earlier releases: asking their referees, and release 1's client, which `prt-node`
//! exports.

use crate::{
    Client, Error, FinalState, RefereeClient, Settled,
    referee_client::POLL_INTERVAL,
    server::{ServedMachine, Server},
};
use prt_emulator_core::{Snapshot, StateSummary};
use prt_network::{
    Event, Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::{Challenge, Hash, Outcome, PartyId};
use prt_records::{Details, Identity, Summary};
use tokio::sync::mpsc::Receiver;

// Earlier releases had these traits, which `parking_lot`'s locks do not pass on.
impl std::panic::UnwindSafe for Client {}
impl std::panic::RefUnwindSafe for Client {}
impl std::panic::UnwindSafe for FinalState {}
impl std::panic::RefUnwindSafe for FinalState {}
impl std::panic::UnwindSafe for RefereeClient {}
impl std::panic::RefUnwindSafe for RefereeClient {}
impl std::panic::UnwindSafe for Submitter {}
impl std::panic::RefUnwindSafe for Submitter {}

/// Release 2 signs no evidence. `Vote::verify` refuses such a statement if the terms are later ones.
pub(crate) async fn statement_of_release_2(
    client: &RefereeClient,
    dispute: Hash,
    required: Vec<PartyId>,
) -> Response {
    client.ask_about(dispute, Request::SignedOutcome { dispute, required }).await
}

/// Release 1 gives only a summary.
pub(crate) async fn details_of_release_1(
    client: &RefereeClient,
    dispute: Hash,
) -> Result<Option<Details>, Error> {
    let summaries = client.in_time(client.summaries(Some(dispute))).await??;
    Ok(summaries.into_iter().next().map(Details::new))
}

/// Submits a job to one referee, and serves the job's initial state until it is dropped. While the
/// referee is unreachable, its methods retry: drop the future to give up.
///
/// Call [`open`](Self::open), then [`follow`](Self::follow), and then
/// [`final_state`](Self::final_state). This takes the referee's word for the outcome. To check its
/// signature or get a certificate, use a [`Client`](crate::Client).
pub struct Submitter {
    client: RefereeClient,
    identity: Identity,
    machine: ServedMachine,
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
        let server = Server::start(network, events);
        let machine = server.serve(initial).await;
        Self { client: RefereeClient::with_server(&server, referee), identity, machine }
    }

    /// The client underneath, which can also cancel the dispute or fetch part of its result. It
    /// fetches only the chunks that differ from the initial state.
    pub fn client(&self) -> &RefereeClient {
        &self.client
    }

    /// The size of the initial state's chunks, which is what each node must fetch.
    pub fn image_bytes(&self) -> u64 {
        self.machine.bytes
    }

    /// Signs `challenge`, opens its dispute, and returns the dispute's id.
    ///
    /// # Errors
    ///
    /// As for [`RefereeClient::open`].
    pub async fn open(&self, challenge: Challenge) -> Result<Hash, Error> {
        self.client.open(self.identity.sign(challenge)).await
    }

    /// Passes the dispute's summary to `report` every 200 ms, until the dispute has an outcome.
    /// Unlike a [`Client`](crate::Client), it checks neither the referee's signature nor
    /// that the required parties won.
    ///
    /// # Errors
    ///
    /// [`Error::Lost`] if the referee responds without a summary of the dispute.
    pub async fn follow(
        &self,
        dispute: Hash,
        mut report: impl FnMut(&Summary),
    ) -> Result<(Outcome, Summary), Error> {
        loop {
            let response = self.client.ask_about(dispute, Request::Summaries(Some(dispute))).await;
            let Response::Summaries(mut summaries) = response else {
                return Err(Error::Lost);
            };
            let summary = summaries.pop().ok_or(Error::Lost)?;
            report(&summary);
            if let Some(outcome) = summary.outcome {
                return Ok((outcome, summary));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn settled(&self, dispute: Hash, final_hash: Hash) -> Settled {
        Settled { dispute, initial_hash: self.machine.state, final_hash }
    }

    /// Whether the settled `state` has halted and with which exit code, checked against its hash.
    ///
    /// # Errors
    ///
    /// As for [`FinalState::summary`](crate::FinalState::summary).
    pub async fn final_summary(&self, dispute: Hash, state: Hash) -> Result<StateSummary, Error> {
        self.client.final_state(self.settled(dispute, state)).summary().await
    }

    /// Fetches the whole settled `state`, and checks it against its hash. Only the chunks that
    /// differ from the initial state are fetched.
    ///
    /// # Errors
    ///
    /// As for [`FinalState::whole`](crate::FinalState::whole).
    pub async fn final_state(&self, dispute: Hash, state: Hash) -> Result<Snapshot, Error> {
        self.client.final_state(self.settled(dispute, state)).whole().await
    }
}
