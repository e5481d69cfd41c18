//! Fetching all or part of a settled state from the winners.

use crate::{Error, server::Server};
use futures::future::join_all;
use parking_lot::Mutex;
use prt_emulator_core::{ChunkId, INPUT_DRIVE, Snapshot, StateSummary};
use prt_linux::check_takes_input;
use prt_network::{
    Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::Hash;
use prt_transfer::{
    Fetch, FetchError, ProviderRequests, Providers,
    chunks::{MemoryChunks, name},
};
use std::{sync::Arc, time::Duration};

/// A fetch fails after this long with no new chunk.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);
/// The winners are asked this often whether they have the state, and believed after so many noes in a row.
/// That outlasts the time that a node may take to hear of the outcome.
const ASK_WINNERS_EVERY: Duration = Duration::from_secs(2);
const NOES_BELIEVED: u32 = 4;
/// Of a larger team, some member is likely to be out of reach.
const MAX_WINNERS_ASKED: usize = 16;

/// What [`RefereeClient::final_state`](crate::RefereeClient::final_state) needs to know of a settled dispute.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settled {
    /// The challenge's id.
    pub dispute: Hash,
    /// The state hash at step 0.
    pub initial_hash: Hash,
    /// The final state hash that the winning team claimed.
    pub final_hash: Hash,
}

/// A handle for fetching a settled state from the winners. Each chunk is checked against the
/// state's hash. Chunks that the client has already, such as those of the initial state, are not
/// fetched.
pub struct FinalState {
    pub(crate) network: Network,
    chunks: Arc<MemoryChunks>,
    provider_requests: ProviderRequests,
    initial_hash: Hash,
    final_hash: Hash,
    /// The whole winning team, if a fetch may give up once each member says that it lacks the state.
    pub(crate) winners: Vec<PeerId>,
}

impl FinalState {
    /// `disputes` pairs each referee that can name winners with the id of its dispute.
    pub(crate) fn new(
        server: &Server,
        disputes: impl IntoIterator<Item = (PeerId, Hash)>,
        initial_hash: Hash,
        final_hash: Hash,
    ) -> Self {
        let ask = |(referee, id)| (referee, Providers::Ask(Box::new(Request::Winners(id))));
        Self::from_providers(server, disputes.into_iter().map(ask), initial_hash, final_hash)
    }

    pub(crate) fn from_providers(
        server: &Server,
        providers: impl IntoIterator<Item = (PeerId, Providers)>,
        initial_hash: Hash,
        final_hash: Hash,
    ) -> Self {
        let provider_requests = Arc::new(Mutex::new(providers.into_iter().collect()));
        Self {
            network: server.network.clone(),
            chunks: server.chunks_of(initial_hash).unwrap_or_default(),
            provider_requests,
            initial_hash,
            final_hash,
            winners: Vec::new(),
        }
    }

    /// The settled state hash, against which all that is fetched is checked.
    pub fn hash(&self) -> Hash {
        self.final_hash
    }

    /// Fetches the state's root chunk, which a certificate includes.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] if no peer serves it for 2 minutes, and
    /// [`Error::NoLongerKept`] sooner if all the winners say that they have deleted it.
    pub async fn root_chunk(&self) -> Result<Vec<u8>, Error> {
        let mut fetch = self.fetch(self.final_hash);
        tokio::select! {
            biased;
            chunk = fetch.root_chunk() => chunk.map_err(|error| self.unavailable(error)),
            () = self.until_deleted() => Err(Error::NoLongerKept(self.final_hash)),
        }
    }

    /// Returns once no winner has the state, or is still storing it. The fetch beside it dials them.
    async fn until_deleted(&self) {
        if !(1..=MAX_WINNERS_ASKED).contains(&self.winners.len()) {
            return std::future::pending().await;
        }
        let root = name(&ChunkId::root(self.final_hash));
        let says_no = async |winner: &PeerId| {
            let storing = Request::Held { state: self.final_hash, from: 0 };
            self.network.request(*winner, storing).await.ok() == Some(Response::Held(None))
                && self.network.request(*winner, Request::Chunks(vec![root])).await.ok()
                    == Some(Response::Chunks(vec![None]))
        };
        let mut noes = 0;
        while noes < NOES_BELIEVED {
            tokio::time::sleep(ASK_WINNERS_EVERY).await;
            let answers = join_all(self.winners.iter().map(says_no)).await;
            noes = if answers.contains(&false) { 0 } else { noes + 1 };
        }
    }

    /// Fetches the state's summary: its size, its drives, and whether it has halted and with which
    /// exit code.
    ///
    /// # Errors
    ///
    /// As for [`root_chunk`](Self::root_chunk), and [`Error::Unavailable`] if that chunk does not
    /// describe a valid machine.
    pub async fn summary(&self) -> Result<StateSummary, Error> {
        StateSummary::from_root_chunk(self.final_hash, &self.root_chunk().await?)
            .map_err(|error| self.unavailable(error.into()))
    }

    /// Fetches the chunks that show what the job computed, for [`Certificate::with_parts`](crate::Certificate::with_parts).
    /// A Linux job of release 1 or 2 has none, since its input drive holds a part of its program.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] if no peer serves one for 2 minutes, as a node of release 2 may not.
    pub async fn part_chunks(&self) -> Result<Vec<(ChunkId, Vec<u8>)>, Error> {
        let both = async {
            let mut last = self.fetch(self.final_hash);
            if let [root, input, ..] = &last.summary().await?.drives[..]
                && (&*root.name, &*input.name) == ("root", INPUT_DRIVE)
                && check_takes_input(&last.range(input.start..input.start + 1).await?).is_err()
            {
                return Ok(Vec::new());
            }
            let (initial, mut chunks) = self.fetch(self.initial_hash).parts().await?;
            if initial.state.is_some() {
                chunks.extend(last.parts().await?.1);
            }
            Ok(chunks)
        };
        both.await.map_err(|error| self.unavailable(error))
    }

    /// Fetches the whole state.
    ///
    /// # Errors
    ///
    /// [`Error::Unavailable`] if no peer serves a missing chunk for 2 minutes, or if the
    /// state is not a valid machine or is larger than the initial one.
    pub async fn whole(&self) -> Result<Snapshot, Error> {
        let state = async { self.fetch_within_size().await?.snapshot().await };
        state.await.map_err(|error| self.unavailable(error))
    }

    /// Fetches only the drive called `name`. In the snapshot that it returns, all other memory
    /// reads as zeros, and all memory does if there is no such drive.
    ///
    /// # Errors
    ///
    /// As for [`whole`](Self::whole).
    pub async fn drive(&self, name: &str) -> Result<Snapshot, Error> {
        let drive = async {
            let mut fetch = self.fetch_within_size().await?;
            let drive = fetch.summary().await?.drives.into_iter().find(|drive| drive.name == name);
            fetch.range(drive.map_or(0..0, |drive| drive.start..drive.start + drive.length)).await
        };
        drive.await.map_err(|error| self.unavailable(error))
    }

    fn fetch(&self, state: Hash) -> Fetch {
        let network = self.network.clone();
        let provider_requests = self.provider_requests.clone();
        let mut fetch = Fetch::new(network, provider_requests, state, self.chunks.clone(), None);
        fetch.stall_timeout = Some(STALL_TIMEOUT);
        fetch
    }

    /// Starts to fetch the final state, unless it is larger than the initial one. A machine never
    /// grows, but with no honest party the winner can claim a state of any size.
    async fn fetch_within_size(&self) -> Result<Fetch, FetchError> {
        let mut first = self.fetch(self.initial_hash);
        let mut last = self.fetch(self.final_hash);
        if last.summary().await?.memory_size > first.summary().await?.memory_size {
            return Err(FetchError::Oversized);
        }
        Ok(last)
    }

    fn unavailable(&self, error: FetchError) -> Error {
        Error::Unavailable(self.final_hash, error.to_string())
    }
}

impl std::fmt::Debug for FinalState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "FinalState({})", self.final_hash)
    }
}
