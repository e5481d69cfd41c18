//! The node: it starts a router for each referee, and hands each what arrives for it.

use crate::{
    Conduct, CostModel, Honest, Limits, WorkerPool,
    admission::Admission,
    blocking,
    chunk_server::Server,
    chunks::{Downloads, Heap, Source},
    job::Jobs,
    meters::{Families, Meters},
    router::{self, Arrival},
    shelf::Shelf,
    topic_quota::TopicQuota,
    watch::Interests,
};
use futures::future::{OptionFuture, join_all};
use prt_emulator::Snapshot;
use prt_monitoring::serve_http;
use prt_network::{Event, Network, PeerId, Verdict, wire::Gossip};
use prt_records::{Identity, peer_of};
use prt_storage::{DataDir, StoreError};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc},
};

const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// What may wait for one referee's router.
const ARRIVALS: usize = 1024;

/// How a node behaves. Start from [`Settings::new`] and change fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Whose challenges to take up. The node also follows the
    /// [other referees](prt_network::Config::other_referees) of its network.
    pub referee: PeerId,
    /// Where machines run.
    pub workshop: Arc<WorkerPool>,
    /// The speed to count on for inner commitments, when judging whether disputes fit side by side.
    pub pace: CostModel,
    /// What to spend at most. Each referee gets an equal share.
    pub limits: Limits,
    /// The bytes of snapshots and commitments to keep in memory for each dispute. The initial state
    /// and the two snapshots that a match works from are kept even if they do not fit.
    pub snapshot_budget: u64,
    /// How long a finished dispute stays in the store, and its final state is served.
    pub keep: Duration,
    /// Initial states that need no fetching.
    pub machines: Vec<Snapshot>,
    /// How to play.
    pub conduct: Arc<dyn Conduct>,
}

impl Settings {
    /// An honest node with default limits.
    pub fn new(referee: PeerId, workshop: Arc<WorkerPool>) -> Self {
        Self {
            referee,
            pace: CostModel::of(workshop.engine()),
            workshop,
            limits: Limits::default(),
            snapshot_budget: 512 << 20,
            keep: Duration::from_secs(24 * 3600),
            machines: Vec::new(),
            conduct: Arc::new(Honest),
        }
    }
}

/// What a node's tasks for one referee share. That is the referee in `settings`.
pub(crate) struct Context {
    pub identity: Identity,
    pub settings: Settings,
    pub network: Network,
    pub shelf: Option<Arc<Shelf>>,
    /// This referee's share of the node.
    pub admission: Arc<Admission>,
    /// Its share of the threads that search for proofs of work.
    pub work_searches: Arc<Semaphore>,
    pub topics: Mutex<TopicQuota>,
    pub meters: Meters,
    pub interests: Interests,
    pub downloads: Downloads,
    pub jobs: Arc<Jobs>,
    /// Whether the node follows other referees too.
    pub has_panel: bool,
}

/// A party that is ready to serve.
pub struct Node {
    identity: Identity,
    settings: Settings,
    shelf: Option<Arc<Shelf>>,
}

impl Node {
    /// A node that keeps its work in `directory`, and resumes what is there.
    pub fn open(directory: &DataDir, settings: Settings) -> Result<Self, StoreError> {
        let shelf = Some(Arc::new(Shelf::open(directory.path(), directory.identity().party())?));
        Ok(Self { identity: directory.identity().clone(), settings, shelf })
    }

    /// A node that stores nothing and serves no states.
    pub fn in_memory(identity: Identity, settings: Settings) -> Self {
        Self { identity, settings, shelf: None }
    }

    /// Plays until the future is dropped. `network` must have been started as
    /// [`Role::Party`](prt_network::Role::Party). Metrics go on `http`.
    pub async fn serve(
        self,
        network: Network,
        events: mpsc::Receiver<Event>,
        http: Option<TcpListener>,
    ) {
        let Self { identity, settings, shelf } = self;
        let source: Arc<dyn Source> = match shelf.clone() {
            Some(shelf) => shelf,
            None => Arc::new(Heap::default()),
        };
        let metrics = http
            .map(|listener| serve_http(listener, network.metrics().clone(), axum::Router::new()));
        let (families, downloads, jobs) =
            (Families::new(network.metrics()), Downloads::default(), Arc::new(Jobs::default()));
        let others = network.referees().iter().copied().filter(|other| *other != settings.referee);
        let referees: Vec<_> = [settings.referee].into_iter().chain(others).collect();
        router::warn_of_strays(shelf.as_deref(), &referees);
        let (mut inboxes, mut routers) = (BTreeMap::new(), Vec::new());
        for &referee in &referees {
            let threads = settings.workshop.threads();
            let context = Context {
                identity: identity.clone(),
                settings: Settings { referee, ..settings.clone() },
                network: network.clone(),
                shelf: shelf.clone(),
                admission: Admission::new(&settings.limits, threads, referees.len()),
                work_searches: Arc::new(Semaphore::new(threads.div_ceil(referees.len()))),
                topics: Mutex::new(TopicQuota::new(referees.len(), prt_network::runtime::now())),
                meters: families.meters(network.metrics().referee_labels(&referee)),
                interests: Interests::default(),
                downloads: downloads.clone(),
                jobs: jobs.clone(),
                has_panel: referees.len() > 1,
            };
            let (inbox, arrivals) = mpsc::channel(ARRIVALS);
            inboxes.insert(referee, inbox);
            routers.push(router::run(Arc::new(context), arrivals));
        }
        let server = Server::new(source, downloads, network.clone());
        tokio::join!(
            biased;
            dispatch(&network, events, server, settings.referee, inboxes),
            join_all(routers),
            prune(shelf.as_ref(), settings.keep, &network),
            OptionFuture::from(metrics)
        );
    }
}

/// Hands each event to the router of the referee that it concerns, so that no referee speaks for another.
async fn dispatch(
    network: &Network,
    mut events: mpsc::Receiver<Event>,
    server: Server,
    first: PeerId,
    inboxes: BTreeMap<PeerId, mpsc::Sender<Arrival>>,
) {
    while let Some(event) = events.recv().await {
        // Gossip gets only a part of each inbox, and a teammate's the least.
        let (referee, arrival, spare) = match event {
            Event::Request { from, request, reply, .. } => {
                server.answer(from, *request, reply);
                continue;
            }
            Event::Connected => (Some(first), Arrival::Connected, 0),
            Event::OtherRefereeConnected(referee) => (Some(referee), Arrival::Connected, 0),
            Event::Gossip(gossip, heard) => match &*gossip {
                Gossip::AccessLog { pass, .. } => {
                    (peer_of(&pass.signer), Arrival::Gossip(gossip, heard), ARRIVALS / 2)
                }
                _ => (Some(heard.source), Arrival::Gossip(gossip, heard), ARRIVALS / 4),
            },
            _ => continue,
        };
        match (referee.and_then(|referee| inboxes.get(&referee)), arrival) {
            (Some(inbox), arrival) if inbox.capacity() > spare => drop(inbox.try_send(arrival)),
            (None, Arrival::Gossip(_, heard)) => network.judge(heard, Verdict::Reject),
            _ => {}
        }
    }
}

/// Opens the finished disputes, which can wait until the live ones are defended, and prunes them.
async fn prune(shelf: Option<&Arc<Shelf>>, keep: Duration, network: &Network) {
    let Some(shelf) = shelf else { return };
    let later = shelf.clone();
    for state in blocking(move || later.open_finished()).await {
        network.provide(state, true);
    }
    loop {
        let shelf = shelf.clone();
        for state in blocking(move || shelf.prune(keep)).await {
            network.provide(state, false);
        }
        tokio::time::sleep(keep.clamp(Duration::from_secs(1), PRUNE_EVERY)).await;
    }
}
