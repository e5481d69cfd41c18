//! Fetching a state by its hash from peers that may be slow, absent or lying.

mod schedule;
mod window;

use crate::{
    chunks::{
        ChunkSink, ChunkSource, Chunks, Prefix, StoredChunks, most_chunks, name, parts_in, prefix,
        state_drive_hash,
    },
    quota::FetchQuota,
};
use futures::{
    FutureExt, StreamExt,
    future::{BoxFuture, Fuse, FusedFuture},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use prt_emulator_core::{ChunkError, ChunkId, Snapshot, StateParts, StateSummary};
use prt_network::{
    Network, PeerId, RequestError,
    runtime::{Runtime, now},
    wire::{ChunkName, Contact, MAX_CHUNKS, Request, Response},
};
use prt_protocol::{Hash, PartyId, Step};
use prt_storage::StoreError;
use rand::seq::IteratorRandom;
use schedule::{FIRST_BACKOFF, MAX_PROVIDERS, Schedule};
use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

/// The time between two searches for providers while no chunk arrives. While chunks do arrive, it
/// grows to `MAX_SEARCH_INTERVAL`.
const SEARCH_EVERY: Duration = Duration::from_secs(2);
const MAX_SEARCH_INTERVAL: Duration = Duration::from_secs(16);
/// Fetched chunks are stored at least this often. Once stored, peers can fetch them and a restart
/// keeps them.
const STORE_EVERY: Duration = Duration::from_millis(500);
const STORE_CHUNKS: usize = 2048;

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error("no peer has served the state for {0:?}")]
    Stalled(Duration),
    #[error("the state is not a valid machine: {0}")]
    Invalid(#[from] ChunkError),
    #[error("the state holds more pages than its machine has memory")]
    Oversized,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// How a referee names the peers that may hold a state.
#[derive(Clone)]
pub enum Providers {
    /// A peer answers this request.
    Ask(Box<Request>),
    /// A contract has carried these. The list may still grow.
    Posted(Arc<Mutex<Vec<Contact>>>),
}

/// That of each referee.
pub type ProviderRequests = Arc<Mutex<BTreeMap<PeerId, Providers>>>;

/// The name of a referee that is no peer, for its share of requests and dials.
pub fn contract_id(referee: &PartyId) -> PeerId {
    PeerId::from_bytes(&[&[0x12, 32][..], &referee.0].concat())
        .expect("it has the form of a SHA-256 multihash")
}

/// The result of a request that was in flight.
enum FetchEvent {
    Chunks(PeerId, Instant, Vec<ChunkId>, Box<Result<Response, RequestError>>),
    List(PeerId, Option<Vec<Prefix>>),
    /// Peers that may hold the state, and the referee that named them, if one did.
    Providers(Vec<PeerId>, Option<PeerId>),
}

/// One download. Each chunk is checked against its parent as it comes.
pub struct Fetch {
    network: Network,
    runtime: Runtime,
    provider_requests: ProviderRequests,
    state: Hash,
    /// The hash of its state drive, once that is known and unless it is empty.
    state_drive: Option<Hash>,
    sink: Arc<dyn ChunkSink>,
    /// Chunks of other states, which need not travel again.
    known: Option<Arc<dyn ChunkSource>>,
    /// The download fails after this long with no new chunk. With `None` it never gives up.
    pub stall_timeout: Option<Duration>,
    /// How many chunks came over the network.
    pub fetched: u64,
    /// Where to list the stored chunks for peers that fetch the same state.
    pub listed: Option<StoredChunks>,
    /// What limits the requests to providers. At first nothing does.
    pub quota: Arc<Mutex<FetchQuota>>,
    schedule: Schedule,
    banned: HashSet<PeerId>,
    search_count: u32,
    searched: Instant,
    /// Chunks that are needed, and that we have not yet looked for locally.
    unseen: Vec<ChunkId>,
    seen: HashSet<ChunkName>,
    in_flight: FuturesUnordered<BoxFuture<'static, FetchEvent>>,
    unstored: Vec<(ChunkName, Vec<u8>)>,
    /// The write in progress. There is at most one, and fetching goes on meanwhile.
    storing: Fuse<BoxFuture<'static, Result<(), StoreError>>>,
}

impl Fetch {
    pub fn new(
        network: Network,
        provider_requests: ProviderRequests,
        state: Hash,
        sink: Arc<dyn ChunkSink>,
        known: Option<Arc<dyn ChunkSource>>,
    ) -> Self {
        Self {
            schedule: Schedule::new(network.peer(), network.runtime().rng()),
            runtime: network.runtime().clone(),
            network,
            provider_requests,
            state,
            state_drive: None,
            sink,
            known,
            stall_timeout: None,
            fetched: 0,
            listed: None,
            quota: Arc::default(),
            banned: HashSet::new(),
            search_count: 0,
            searched: now(),
            unseen: vec![ChunkId::root(state)],
            seen: HashSet::new(),
            storing: Fuse::terminated(),
            in_flight: FuturesUnordered::new(),
            unstored: Vec::new(),
        }
    }

    /// Fetches only the root chunk, which gives the machine's size and so bounds the download.
    pub async fn summary(&mut self) -> Result<StateSummary, FetchError> {
        Ok(StateSummary::from_root_chunk(self.state, &self.root_chunk().await?)?)
    }

    pub async fn root_chunk(&mut self) -> Result<Vec<u8>, FetchError> {
        let root = name(&ChunkId::root(self.state));
        if !self.seen.contains(&root) {
            self.fetch_missing(None).await?;
        }
        let sink = self.sink.clone();
        Ok(self.runtime.blocking(move || sink.get(&root)).await.unwrap_or_default())
    }

    /// Fetches the chunks above the input drive and the state drive. Returns the state's parts with those chunks,
    /// each after its parent. From then on it also looks for peers that have only that state drive.
    pub async fn parts(&mut self) -> Result<(StateParts, Chunks), FetchError> {
        self.root_chunk().await?;
        loop {
            let sink = self.sink.clone();
            let state = self.state;
            match self.runtime.blocking(move || parts_in(&*sink, state)).await {
                Err(ChunkError::Missing(id)) => self.chunk(id).await?,
                found => {
                    let (parts, chunks) = found?;
                    self.state_drive = state_drive_hash(&parts);
                    return Ok((parts, chunks));
                }
            }
        }
    }

    /// Puts one chunk of the state into the sink, which has its parent.
    pub async fn chunk(&mut self, id: ChunkId) -> Result<(), FetchError> {
        let known = self.known.clone();
        let found = self.runtime.blocking(move || known?.get(&name(&id))).await;
        match found.filter(|bytes| id.check(bytes).is_ok()) {
            Some(bytes) => self.unstored.push((name(&id), bytes)),
            None => self.schedule.want(id),
        }
        self.fetch_missing(None).await
    }

    /// Starts again from the root chunk, with another `sink`. It keeps the providers that it has found.
    pub fn restart(&mut self, sink: Arc<dyn ChunkSink>) {
        self.sink = sink;
        self.seen.clear();
        self.unseen = vec![ChunkId::root(self.state)];
    }

    /// Fetches all of the state into the sink.
    pub async fn download(&mut self) -> Result<(), FetchError> {
        let memory_size = self.summary().await?.memory_size;
        self.parts().await?;
        self.fetch_missing(Some(most_chunks(memory_size) as usize)).await
    }

    /// Fetches all of the state, and returns it as a snapshot of step 0.
    pub async fn snapshot(&mut self) -> Result<Snapshot, FetchError> {
        self.download().await?;
        let sink = self.sink.clone();
        let state = self.state;
        Ok(self
            .runtime
            .blocking(move || Snapshot::from_chunks(state, Step(0), |id| sink.get(&name(id))))
            .await?)
    }

    /// Fetches the pages at `addresses` and the chunks above them, a level of the tree at a time.
    pub async fn range(&mut self, addresses: Range<u64>) -> Result<Snapshot, FetchError> {
        loop {
            let sink = self.sink.clone();
            let state = self.state;
            let addresses = addresses.clone();
            let build = move || {
                let mut missing = Vec::new();
                let get = |id: &ChunkId| sink.get(&name(id)).ok_or_else(|| missing.push(*id)).ok();
                (Snapshot::from_chunks_within(state, Step(0), addresses, get), missing)
            };
            let (built, missing) = self.runtime.blocking(build).await;
            if !matches!(built, Err(ChunkError::Missing(_))) {
                return Ok(built?);
            }
            missing.into_iter().for_each(|id| self.schedule.want(id));
            self.fetch_missing(None).await?;
        }
    }

    /// Fetches until no chunk is missing. With a `limit`, it also fetches all descendants of those
    /// chunks, and fails if it finds more than `limit` chunks in all.
    async fn fetch_missing(&mut self, limit: Option<usize>) -> Result<(), FetchError> {
        let mut progressed = now();
        let mut stored = now();
        loop {
            while !self.unseen.is_empty() && (limit.is_some() || self.seen.is_empty()) {
                self.check_local_chunks().await;
                if self.seen.len() > limit.unwrap_or(1) {
                    return Err(FetchError::Oversized);
                }
                if self.unstored.len() >= 2 * STORE_CHUNKS {
                    self.store().await?;
                }
            }
            if self.schedule.missing() == 0 {
                return self.store().await;
            }
            if self.unstored.len() >= STORE_CHUNKS
                || now() - stored > STORE_EVERY && self.storing.is_terminated()
            {
                self.begin_storing().await?;
                stored = now();
            }
            self.send_requests(now() - progressed > SEARCH_EVERY);
            let before = self.fetched;
            tokio::select! {
                biased;
                result = &mut self.storing => result?,
                Some(event) = self.in_flight.next() => match event {
                    FetchEvent::Chunks(peer, asked, ids, response) => self.on_chunks(peer, asked, &ids, *response),
                    FetchEvent::List(peer, chunks) => self.schedule.on_list(now(), peer, chunks),
                    FetchEvent::Providers(peers, named) => self.on_providers(peers, named),
                },
                () = tokio::time::sleep(FIRST_BACKOFF / 2) => {}
            }
            if self.fetched > before {
                progressed = now();
            } else if let Some(stall_timeout) =
                self.stall_timeout.filter(|limit| now() - progressed > *limit)
            {
                return Err(FetchError::Stalled(stall_timeout));
            }
        }
    }

    /// Waits for the write under way, and starts the next.
    async fn begin_storing(&mut self) -> Result<(), StoreError> {
        if !self.storing.is_terminated() {
            (&mut self.storing).await?;
        }
        let sink = self.sink.clone();
        let chunks = std::mem::take(&mut self.unstored);
        let listed = self.listed.clone();
        let fetched = self.fetched;
        if !chunks.is_empty() {
            let runtime = self.runtime.clone();
            let write = async move {
                let names: Vec<_> = chunks.iter().map(|(name, _)| prefix(&name.hash)).collect();
                runtime.blocking(move || sink.put(chunks)).await?;
                if let Some(listed) = listed {
                    listed.lock().extend(&names);
                }
                tracing::debug!(fetched, "stored part of a state");
                Ok(())
            };
            self.storing = write.boxed().fuse();
        }
        Ok(())
    }

    /// Stores all fetched chunks, and waits until they are written.
    async fn store(&mut self) -> Result<(), FetchError> {
        self.begin_storing().await?;
        Ok(self.begin_storing().await?)
    }

    /// Looks for a batch of unseen chunks in `sink` and `known`, and schedules requests for the
    /// rest.
    async fn check_local_chunks(&mut self) {
        let some = self.unseen.split_off(self.unseen.len().saturating_sub(STORE_CHUNKS));
        let ids: Vec<_> = some.into_iter().filter(|id| self.seen.insert(name(id))).collect();
        let sink = self.sink.clone();
        let known = self.known.clone();
        let look = move |id: ChunkId| {
            let check = |bytes: Vec<u8>| Some((id.check(&bytes).ok()?, bytes));
            let own = sink.get(&name(&id)).and_then(check).map(|(children, _)| (children, None));
            let other = || known.as_ref()?.get(&name(&id)).and_then(check);
            let found = own.or_else(|| other().map(|(children, bytes)| (children, Some(bytes))));
            (id, found, id.level() == 1 && sink.has_whole(&name(&id)))
        };
        for (id, found, has_pages) in
            self.runtime.blocking(move || ids.into_iter().map(look).collect::<Vec<_>>()).await
        {
            let Some((children, copy)) = found else {
                self.schedule.want(id);
                continue;
            };
            // Pages that are here need not be read, but count against the machine's size like any others.
            if has_pages {
                self.seen.extend(children.iter().map(name));
            } else {
                self.unseen.extend(children);
            }
            self.unstored.extend(copy.map(|bytes| (name(&id), bytes)));
        }
    }

    fn send_requests(&mut self, is_stalled: bool) {
        let pause = if is_stalled {
            SEARCH_EVERY
        } else {
            MAX_SEARCH_INTERVAL.min(SEARCH_EVERY * self.search_count.div_ceil(3))
        };
        let is_large = self.search_count == 1 && self.schedule.missing() > MAX_CHUNKS / 2;
        if now() - self.searched >= pause || is_large {
            self.search();
        }
        let referees: Vec<_> = self.provider_requests.lock().keys().copied().collect();
        let mut quota = self.quota.lock();
        while let Some(payer) = quota.payer(&referees, now())
            && let Some((peer, from)) = self.schedule.next_poll(now())
        {
            quota.charge(payer);
            let network = self.network.clone();
            let request = Request::Held { state: self.state, from };
            let poll = async move {
                let response = network.request(peer, request).await;
                FetchEvent::List(
                    peer,
                    if let Ok(Response::Held(chunks)) = response { chunks } else { None },
                )
            };
            self.in_flight.push(poll.boxed());
        }
        while let Some(payer) = quota.payer(&referees, now())
            && let Some((peer, ids)) = self.schedule.next_request(now())
        {
            quota.charge(payer);
            let network = self.network.clone();
            let asked = now();
            let quota = self.quota.clone();
            let ask = async move {
                let response =
                    network.request(peer, Request::Chunks(ids.iter().map(name).collect())).await;
                if response.as_ref().is_ok_and(Response::is_free) {
                    quota.lock().refund(payer);
                }
                FetchEvent::Chunks(peer, asked, ids, Box::new(response))
            };
            self.in_flight.push(ask.boxed());
        }
    }

    /// Looks for providers. The first search takes only one peer from each referee, which for an
    /// initial state is the submitter, so that a small state costs the other parties nothing. Later
    /// searches take more, and also ask Kademlia and the neighbours.
    fn search(&mut self) {
        self.search_count = self.search_count.saturating_add(1);
        self.searched = now();
        let most = if self.search_count == 1 { 1 } else { MAX_PROVIDERS };
        for (referee, search) in self.provider_requests.lock().clone() {
            let network = self.network.clone();
            let hinted = async move {
                let contacts = match search {
                    Providers::Ask(request) => match network.request(referee, *request).await {
                        Ok(Response::Contacts(contacts)) => contacts,
                        _ => Vec::new(),
                    },
                    Providers::Posted(all) => {
                        all.lock().iter().cloned().sample(&mut network.runtime().rng(), most)
                    }
                };
                let contacts = contacts.into_iter().take(most);
                let dialled =
                    contacts.inspect(|contact| network.connect_for(referee, contact.clone()));
                FetchEvent::Providers(
                    dialled.filter_map(|contact| contact.peer()).collect(),
                    Some(referee),
                )
            };
            self.in_flight.push(hinted.boxed());
        }
        if self.search_count > 1 {
            for hash in [self.state].into_iter().chain(self.state_drive) {
                let network = self.network.clone();
                let find =
                    async move { FetchEvent::Providers(network.providers(hash).await, None) };
                self.in_flight.push(find.boxed());
            }
            let neighbours = self.network.neighbours().into_iter();
            self.on_providers(neighbours.sample(&mut self.runtime.rng(), MAX_PROVIDERS / 2), None);
        }
    }

    /// Adds `peers` as providers. The first that a referee names always gets a place, so that a
    /// crowd of other peers cannot keep the submitter out.
    fn on_providers(&mut self, peers: Vec<PeerId>, named_by: Option<PeerId>) {
        for (at, peer) in peers.into_iter().enumerate() {
            if !self.network.referees().contains(&peer) && !self.banned.contains(&peer) {
                let named_by = if at == 0 { named_by } else { None };
                self.schedule.add_provider(now(), peer, named_by);
            }
        }
    }

    fn on_chunks(
        &mut self,
        peer: PeerId,
        asked: Instant,
        ids: &[ChunkId],
        response: Result<Response, RequestError>,
    ) {
        let chunks = match response {
            Ok(Response::Chunks(chunks)) => chunks,
            Ok(Response::Busy) => Vec::new(),
            _ => {
                self.schedule.remove_provider(&peer);
                Vec::new()
            }
        };
        let mut received = 0;
        for (id, chunk) in ids.iter().zip(chunks).filter_map(|(id, chunk)| Some((id, chunk?))) {
            let Ok(children) = id.check(&chunk.0) else {
                if self.banned.insert(peer) {
                    tracing::warn!(%peer, "dropped a peer that sent a bad chunk");
                }
                self.schedule.remove_provider(&peer);
                self.network.ban(peer);
                break;
            };
            received += 1;
            if self.schedule.is_missing(id) {
                self.fetched += 1;
                self.schedule.note_received(id);
                self.unseen.extend(children);
                self.unstored.push((name(id), chunk.0));
            }
        }
        self.schedule.on_response(now(), peer, asked, ids, received);
    }
}
