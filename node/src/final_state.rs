//! Fetching a settled state from those who won, or as much of it as is wanted.

use crate::{
    Client, SubmitError,
    chunks::MemoryChunks,
    fetch::{Fetch, FetchError, ProviderRequests},
};
use prt_emulator::{Snapshot, StateSummary};
use prt_network::{Network, PeerId, wire::Request};
use prt_protocol::Hash;
use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

/// How long the winners may take to serve any part of the final state.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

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

/// A settled state that is not here yet. Each part is checked against its hash, and chunks that the client
/// holds do not travel. A method fails with [`SubmitError::Unavailable`] if no winner serves its part.
pub struct FinalState {
    network: Network,
    chunks: Arc<MemoryChunks>,
    provider_requests: ProviderRequests,
    initial_hash: Hash,
    final_hash: Hash,
}

impl FinalState {
    /// Each of `disputes` comes with the referee that can name its winners.
    pub(crate) fn new(
        client: &Client,
        disputes: impl IntoIterator<Item = (PeerId, Hash)>,
        initial_hash: Hash,
        final_hash: Hash,
    ) -> Self {
        let provider_requests =
            disputes.into_iter().map(|(referee, id)| (referee, Request::Winners(id)));
        let provider_requests = Arc::new(Mutex::new(provider_requests.collect()));
        Self {
            network: client.network.clone(),
            chunks: client.chunks.clone(),
            provider_requests,
            initial_hash,
            final_hash,
        }
    }

    /// Its state hash.
    pub fn hash(&self) -> Hash {
        self.final_hash
    }

    /// Its root chunk, which a certificate holds.
    pub async fn root_chunk(&self) -> Result<Vec<u8>, SubmitError> {
        self.fetch(self.final_hash).root_chunk().await.map_err(|error| self.unavailable(error))
    }

    /// Whether it has halted, and with which code.
    pub async fn summary(&self) -> Result<StateSummary, SubmitError> {
        self.fetch(self.final_hash).summary().await.map_err(|error| self.unavailable(error))
    }

    /// All of it.
    pub async fn whole(&self) -> Result<Snapshot, SubmitError> {
        let state = async { self.fetch_within_size().await?.snapshot().await };
        state.await.map_err(|error| self.unavailable(error))
    }

    /// The state with only the drive called `name`. All other memory reads as zeros.
    pub async fn drive(&self, name: &str) -> Result<Snapshot, SubmitError> {
        let drive = async {
            let mut fetch = self.fetch_within_size().await?;
            let drive = fetch.summary().await?.drives.into_iter().find(|drive| drive.name == name);
            fetch.range(drive.map_or(0..0, |drive| drive.start..drive.start + drive.length)).await
        };
        drive.await.map_err(|error| self.unavailable(error))
    }

    fn fetch(&self, state: Hash) -> Fetch {
        let (network, provider_requests) = (self.network.clone(), self.provider_requests.clone());
        let mut fetch = Fetch::new(network, provider_requests, state, self.chunks.clone(), None);
        fetch.stall_timeout = Some(STALL_TIMEOUT);
        fetch
    }

    /// With no honest party, the winner may claim any machine at all. No true one grows.
    async fn fetch_within_size(&self) -> Result<Fetch, FetchError> {
        let [mut first, mut last] =
            [self.initial_hash, self.final_hash].map(|state| self.fetch(state));
        if last.summary().await?.memory_size > first.summary().await?.memory_size {
            return Err(FetchError::Oversized);
        }
        Ok(last)
    }

    fn unavailable(&self, error: FetchError) -> SubmitError {
        SubmitError::Unavailable(self.final_hash, error.to_string())
    }
}
