//! Fetching a state by its hash from peers that may be slow, absent or lying.

use crate::{
    blocking,
    chunks::{Sink, Source, name},
};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use prt_emulator::{ChunkError, ChunkId, MAX_CHUNK_BYTES, Snapshot, StateSummary};
use prt_network::{
    Network, PeerId, RequestError, StoreError,
    wire::{ChunkName, MAX_CHUNKS, Request, Response},
};
use prt_protocol::{Hash, Step};
use rand::seq::IteratorRandom;
use std::{
    collections::{HashMap, HashSet, VecDeque},
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

const MAX_PROVIDERS: usize = 8;
const REQUESTS_PER_PROVIDER: usize = 2;
/// A chunk that has been missing for this long is asked of every provider with nothing to do.
const SLOW: Duration = Duration::from_millis(750);
/// A provider that was busy or lacked a chunk rests this long.
const REST: Duration = Duration::from_millis(250);
const SEARCH_EVERY: Duration = Duration::from_secs(2);
/// What was fetched is stored at least this often, and a restart goes on from there.
const STORE_EVERY: Duration = Duration::from_secs(1);
const STORE_CHUNKS: usize = 2048;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FetchError {
    #[error("no peer has served the state for {0:?}")]
    Stalled(Duration),
    #[error("the state is not a valid machine: {0}")]
    Invalid(#[from] ChunkError),
    #[error("the state holds more pages than its machine has memory")]
    Oversized,
    #[error(transparent)]
    Store(#[from] StoreError),
}

enum Arrival {
    Chunks(u64, Box<Result<Response, RequestError>>),
    Providers(Vec<PeerId>),
}

struct Asked {
    peer: PeerId,
    ids: Vec<ChunkId>,
}

struct Provider {
    resting_until: Instant,
    /// When it last sent a chunk, or was found.
    useful: Instant,
}

/// One download. Each chunk is checked against its parent as it comes.
pub(crate) struct Fetch {
    network: Network,
    referee: PeerId,
    /// Asks the referee who may hold the state.
    search: Request,
    state: Hash,
    sink: Arc<dyn Sink>,
    /// Chunks of other states, which need not travel again.
    known: Option<Arc<dyn Source>>,
    /// Give up after this long with no chunk.
    pub patience: Option<Duration>,
    /// How many chunks came over the network.
    pub fetched: u64,
    providers: HashMap<PeerId, Provider>,
    liars: HashSet<PeerId>,
    searches: u64,
    next_search: Instant,
    /// Not yet looked for at home.
    unseen: Vec<ChunkId>,
    seen: HashSet<ChunkName>,
    /// Each with the time that it was found missing.
    missing: HashMap<ChunkName, (ChunkId, Instant)>,
    queue: VecDeque<ChunkId>,
    asked: HashMap<u64, Asked>,
    requests: u64,
    under_way: FuturesUnordered<BoxFuture<'static, Arrival>>,
    unstored: Vec<(ChunkName, Vec<u8>)>,
}

impl Fetch {
    pub fn new(
        network: Network,
        referee: PeerId,
        search: Request,
        state: Hash,
        sink: Arc<dyn Sink>,
        known: Option<Arc<dyn Source>>,
    ) -> Self {
        Self {
            network,
            referee,
            search,
            state,
            sink,
            known,
            patience: None,
            fetched: 0,
            providers: HashMap::new(),
            liars: HashSet::new(),
            searches: 0,
            next_search: Instant::now(),
            unseen: vec![ChunkId::root(state)],
            seen: HashSet::new(),
            missing: HashMap::new(),
            queue: VecDeque::new(),
            asked: HashMap::new(),
            requests: 0,
            under_way: FuturesUnordered::new(),
            unstored: Vec::new(),
        }
    }

    /// Fetches the root chunk alone, which tells what the rest may cost.
    pub async fn summary(&mut self) -> Result<StateSummary, FetchError> {
        let root = name(&ChunkId::root(self.state));
        if !self.seen.contains(&root) {
            self.drive(None).await?;
        }
        let sink = self.sink.clone();
        let bytes = blocking(move || sink.get(&root)).await.unwrap_or_default();
        Ok(StateSummary::from_root_chunk(self.state, &bytes)?)
    }

    /// Puts the state into `sink` from now on, beginning with the root chunk that is here.
    pub async fn redirect(&mut self, sink: Arc<dyn Sink>) -> Result<(), FetchError> {
        let root = name(&ChunkId::root(self.state));
        self.unstored.extend(self.sink.get(&root).map(|bytes| (root, bytes)));
        self.sink = sink;
        self.store().await
    }

    /// Fetches all of the state into the sink.
    pub async fn download(&mut self) -> Result<(), FetchError> {
        let pages = self.summary().await?.memory_size / MAX_CHUNK_BYTES as u64;
        // Inner chunks add one part in 63, and a few more at the edges of each range.
        self.drive(Some((pages + pages / 32 + 128) as usize)).await
    }

    /// Fetches all of the state, as being at step 0.
    pub async fn snapshot(&mut self) -> Result<Snapshot, FetchError> {
        self.download().await?;
        let (sink, state) = (self.sink.clone(), self.state);
        Ok(blocking(move || Snapshot::from_chunks(state, Step(0), |id| sink.get(&name(id))))
            .await?)
    }

    /// Fetches the pages at `addresses` and the chunks above them, a level of the tree at a time.
    pub async fn part(&mut self, addresses: Range<u64>) -> Result<Snapshot, FetchError> {
        loop {
            let (sink, state, addresses) = (self.sink.clone(), self.state, addresses.clone());
            let build = move || {
                let mut missing = Vec::new();
                let get = |id: &ChunkId| sink.get(&name(id)).ok_or_else(|| missing.push(*id)).ok();
                (Snapshot::from_chunks_within(state, Step(0), addresses, get), missing)
            };
            let (built, missing) = blocking(build).await;
            if !matches!(built, Err(ChunkError::Missing(_))) {
                return Ok(built?);
            }
            missing.into_iter().for_each(|id| self.want(id));
            self.drive(None).await?;
        }
    }

    fn want(&mut self, id: ChunkId) {
        self.missing.insert(name(&id), (id, Instant::now()));
        self.queue.push_back(id);
    }

    /// Goes on until nothing is missing. With a `limit` on their number, that includes the chunks
    /// below those that come.
    async fn drive(&mut self, limit: Option<usize>) -> Result<(), FetchError> {
        let (mut progressed, mut stored) = (Instant::now(), Instant::now());
        loop {
            while !self.unseen.is_empty() && (limit.is_some() || self.seen.is_empty()) {
                self.look_at_home().await;
                if self.seen.len() > limit.unwrap_or(1) {
                    return Err(FetchError::Oversized);
                }
                if self.unstored.len() >= STORE_CHUNKS {
                    self.store().await?;
                }
            }
            if self.missing.is_empty() {
                return self.store().await;
            }
            if self.unstored.len() >= STORE_CHUNKS || stored.elapsed() > STORE_EVERY {
                self.store().await?;
                stored = Instant::now();
            }
            self.ask_around();
            let before = self.fetched;
            tokio::select! {
                Some(arrival) = self.under_way.next() => match arrival {
                    Arrival::Chunks(request, response) => self.on_chunks(request, *response),
                    Arrival::Providers(peers) => self.on_providers(peers),
                },
                () = tokio::time::sleep(REST) => {}
            }
            if self.fetched > before {
                progressed = Instant::now();
            } else if let Some(patience) =
                self.patience.filter(|limit| progressed.elapsed() > *limit)
            {
                return Err(FetchError::Stalled(patience));
            }
        }
    }

    async fn store(&mut self) -> Result<(), FetchError> {
        let (sink, chunks) = (self.sink.clone(), std::mem::take(&mut self.unstored));
        if !chunks.is_empty() {
            blocking(move || sink.put(chunks)).await?;
            tracing::debug!(fetched = self.fetched, "stored part of a state");
        }
        Ok(())
    }

    /// Sorts some unseen chunks into those that we hold and those to ask for.
    async fn look_at_home(&mut self) {
        let some = self.unseen.split_off(self.unseen.len().saturating_sub(STORE_CHUNKS));
        let ids: Vec<_> = some.into_iter().filter(|id| self.seen.insert(name(id))).collect();
        let (sink, known) = (self.sink.clone(), self.known.clone());
        let look = move |id: ChunkId| {
            let check = |bytes: Vec<u8>| Some((id.check(&bytes).ok()?, bytes));
            let own = sink.get(&name(&id)).and_then(check).map(|(children, _)| (children, None));
            let other = || known.as_ref()?.get(&name(&id)).and_then(check);
            (id, own.or_else(|| other().map(|(children, bytes)| (children, Some(bytes)))))
        };
        for (id, found) in blocking(move || ids.into_iter().map(look).collect::<Vec<_>>()).await {
            if let Some((children, copy)) = found {
                self.unseen.extend(children);
                self.unstored.extend(copy.map(|bytes| (name(&id), bytes)));
            } else {
                self.want(id);
            }
        }
    }

    fn ask_around(&mut self) {
        let now = Instant::now();
        let large = self.searches == 1 && self.missing.len() > 2 * MAX_CHUNKS;
        if now >= self.next_search || large {
            self.search();
        }
        let ready = self.providers.iter().filter(|(_, provider)| provider.resting_until <= now);
        for peer in ready.map(|(peer, _)| *peer).collect::<Vec<_>>() {
            for load in self.asked.values().filter(|asked| asked.peer == peer).count()
                ..REQUESTS_PER_PROVIDER
            {
                let queued = std::iter::from_fn(|| self.queue.pop_front());
                let mut ids: Vec<_> = queued
                    .filter(|id| self.missing.contains_key(&name(id)))
                    .take(MAX_CHUNKS)
                    .collect();
                if ids.is_empty() && load == 0 {
                    // However others pass these around, one willing provider ends it.
                    let overdue = self.missing.values().filter(|(_, since)| now - *since > SLOW);
                    ids = overdue.map(|(id, _)| *id).sample(&mut rand::rng(), MAX_CHUNKS);
                }
                self.ask(peer, ids);
            }
        }
    }

    fn ask(&mut self, peer: PeerId, ids: Vec<ChunkId>) {
        if ids.is_empty() {
            return;
        }
        self.requests += 1;
        let (network, number) = (self.network.clone(), self.requests);
        let request = Request::Chunks(ids.iter().map(name).collect());
        self.asked.insert(number, Asked { peer, ids });
        self.under_way.push(
            async move { Arrival::Chunks(number, Box::new(network.request(peer, request).await)) }
                .boxed(),
        );
    }

    /// The first search takes one peer, which for an initial state is the submitter: a small state
    /// should cost the other parties nothing. Later ones ask Kademlia and the neighbours too.
    fn search(&mut self) {
        self.searches += 1;
        self.next_search = Instant::now() + SEARCH_EVERY;
        let (network, referee, search) = (self.network.clone(), self.referee, self.search.clone());
        let most = if self.searches == 1 { 1 } else { MAX_PROVIDERS };
        let hinted = async move {
            let Ok(Response::Contacts(contacts)) = network.request(referee, search).await else {
                return Arrival::Providers(Vec::new());
            };
            let contacts = contacts.into_iter().take(most);
            let dialled = contacts.inspect(|contact| network.connect(contact.clone()));
            Arrival::Providers(dialled.filter_map(|contact| contact.peer()).collect())
        };
        self.under_way.push(hinted.boxed());
        if self.searches > 1 {
            let (network, state) = (self.network.clone(), self.state);
            self.under_way
                .push(async move { Arrival::Providers(network.providers(state).await) }.boxed());
            self.on_providers(
                self.network.neighbours().into_iter().sample(&mut rand::rng(), MAX_PROVIDERS / 2),
            );
        }
    }

    /// The first of `peers` always gets a place, so that no crowd can keep the submitter out.
    fn on_providers(&mut self, peers: Vec<PeerId>) {
        let now = Instant::now();
        for (at, peer) in peers.into_iter().enumerate() {
            if peer == self.referee
                || self.liars.contains(&peer)
                || self.providers.contains_key(&peer)
            {
                continue;
            }
            if self.providers.len() >= MAX_PROVIDERS {
                let idlest = self.providers.iter().map(|(peer, held)| (held.useful, *peer)).min();
                let Some((_, idlest)) =
                    idlest.filter(|(useful, _)| at == 0 || now - *useful > SLOW)
                else {
                    return;
                };
                self.providers.remove(&idlest);
            }
            self.providers.insert(peer, Provider { resting_until: now, useful: now });
        }
    }

    fn on_chunks(&mut self, request: u64, response: Result<Response, RequestError>) {
        let Some(Asked { peer, ids }) = self.asked.remove(&request) else { return };
        let chunks = match response {
            Ok(Response::Chunks(chunks)) => chunks,
            Ok(Response::Busy) => Vec::new(),
            _ => {
                self.providers.remove(&peer);
                Vec::new()
            }
        };
        let before = self.fetched;
        for (id, chunk) in ids.iter().zip(chunks) {
            let Some(chunk) = chunk.filter(|_| self.missing.contains_key(&name(id))) else {
                continue;
            };
            let Ok(children) = id.check(&chunk.0) else {
                tracing::warn!(%peer, "dropped a peer that sent a bad chunk");
                self.providers.remove(&peer);
                self.liars.insert(peer);
                self.network.ban(peer);
                break;
            };
            self.fetched += 1;
            self.missing.remove(&name(id));
            self.unseen.extend(children);
            self.unstored.push((name(id), chunk.0));
        }
        let failed: Vec<_> =
            ids.into_iter().filter(|id| self.missing.contains_key(&name(id))).collect();
        if let Some(provider) = self.providers.get_mut(&peer) {
            if !failed.is_empty() {
                provider.resting_until = Instant::now() + REST;
            } else if self.fetched > before {
                provider.useful = Instant::now();
            }
        }
        // A chunk that was asked of several comes back several times, and needs one place.
        let queued: HashSet<_> = self
            .queue
            .iter()
            .rev()
            .take(MAX_PROVIDERS * REQUESTS_PER_PROVIDER * MAX_CHUNKS)
            .map(name)
            .collect();
        self.queue.extend(failed.into_iter().filter(|id| !queued.contains(&name(id))));
    }
}
