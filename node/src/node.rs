//! The node: it starts a router for each referee, and serves its states.

use crate::{
    Conduct, ContractSettings, CostModel, Honest, Limits, WorkerPool,
    admission::{Admission, Queue},
    contract::ContractReferee,
    job::Jobs,
    metrics::{MetricFamilies, RefereeMetrics},
    peer::{Inboxes, PeerReferee},
    recent_machine::RecentMachine,
    router,
    store_dir::StoreDir,
};
use futures::{
    FutureExt,
    future::{OptionFuture, join_all},
};
use parking_lot::Mutex;
use prt_emulator_core::Snapshot;
use prt_monitoring::serve_http;
use prt_network::{Event, Network, PeerId, runtime::now};
use prt_records::{Identity, peer_of};
use prt_storage::{DataDir, StoreError};
use prt_transfer::{
    ChunkServer, FetchQuota,
    chunks::{ChunkSource, Downloads, MemoryChunks},
    contract_id,
};
use std::{sync::Arc, time::Duration};
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc},
};

const PRUNE_EVERY: Duration = Duration::from_secs(60);

/// How a node behaves. Start from [`Settings::new`] and change fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The referee whose challenges the node takes. The node also follows the [other
    /// referees](prt_network::Config::other_referees) of its network.
    pub referee: PeerId,
    /// The pool of threads that runs machines. Several nodes in one process may share it.
    pub workshop: Arc<WorkerPool>,
    /// The cost model of this host. The node uses it to estimate how long inner commitments take,
    /// and so whether one more dispute could make it miss an allowance.
    pub pace: CostModel,
    /// The most resources that the node uses. Each referee gets an equal share.
    pub limits: Limits,
    /// The bytes of snapshots and commitments to keep in memory for each dispute. The initial state
    /// and the two snapshots that a match works from are kept even if they do not fit.
    pub snapshot_budget: u64,
    /// How long a finished dispute stays in the store, and its final state is served, unless a new one
    /// needs the disk.
    pub keep: Duration,
    /// Initial states that the node has already, and so does not fetch.
    pub machines: Vec<Snapshot>,
    /// How the node computes and sends its moves. The default is [`Honest`].
    pub conduct: Arc<dyn Conduct>,
    /// A referee on a chain. To follow no peer beside it, give its id as `referee`.
    #[doc(hidden)]
    pub contract: Option<ContractSettings>,
}

impl Settings {
    /// The settings of an honest node that follows `referee` and runs machines in `pool`. It has
    /// the default [`Limits`] and a snapshot budget of 512 MiB, and keeps finished disputes for a
    /// day.
    pub fn new(referee: PeerId, pool: Arc<WorkerPool>) -> Self {
        Self {
            referee,
            pace: CostModel::of(pool.engine()),
            workshop: pool,
            limits: Limits::default(),
            snapshot_budget: 512 << 20,
            keep: Duration::from_secs(24 * 3600),
            machines: Vec::new(),
            conduct: Arc::new(Honest),
            contract: None,
        }
    }
}

/// What all of a node's tasks for one referee share.
pub(crate) struct Context {
    pub identity: Identity,
    pub settings: Settings,
    pub network: Network,
    pub store_dir: Option<Arc<StoreDir>>,
    /// The queue for this referee's share of the node's limits.
    pub admission: Arc<Admission>,
    /// This referee's share of the threads that search for proofs of work.
    pub proof_of_work_threads: Arc<Semaphore>,
    /// This referee's share of the threads that answer a parked dispute's prompt from its stored leaves.
    pub store_readers: Semaphore,
    pub fetch_quota: Arc<Mutex<FetchQuota>>,
    pub metrics: RefereeMetrics,
    pub downloads: Downloads,
    pub jobs: Arc<Jobs>,
    pub recent_machine: RecentMachine,
    /// How many referees the node follows.
    pub referees: usize,
    /// Whether this one is a contract.
    pub is_contract: bool,
}

impl Context {
    pub fn has_panel(&self) -> bool {
        self.referees > 1
    }
}

/// Plays for one party, in every dispute of its referees that fits its [`Limits`].
///
/// Make it with [`open`](Self::open) or [`in_memory`](Self::in_memory). It does nothing until you
/// await [`serve`](Self::serve).
pub struct Node {
    identity: Identity,
    settings: Settings,
    store_dir: Option<Arc<StoreDir>>,
}

impl Node {
    /// A node that stores its work in `directory`, and resumes the unfinished disputes there.
    ///
    /// # Errors
    ///
    /// [`StoreError::WrongKey`] if an unfinished dispute there was entered with another key. Any
    /// other [`StoreError`] if the folder `disputes` cannot be created or listed, or if the chunk
    /// store or the store of an unfinished dispute is damaged, in use, or of an unknown version.
    pub fn open(directory: &DataDir, settings: Settings) -> Result<Self, StoreError> {
        let identity = directory.identity().clone();
        let store_dir = StoreDir::open(directory.path(), identity.party(), directory.durability)?;
        Ok(Self { identity, settings, store_dir: Some(Arc::new(store_dir)) })
    }

    /// A node that stores nothing and serves no states.
    pub fn in_memory(identity: Identity, settings: Settings) -> Self {
        Self { identity, settings, store_dir: None }
    }

    /// Plays disputes until the future is dropped. `network` must have been started as
    /// [`Role::Party`](prt_network::Role::Party), and `events` is the queue that came with it. If
    /// `http` is given, the node serves `/metrics`, `/healthz` and `/readyz` on it.
    pub async fn serve(
        self,
        network: Network,
        mut events: mpsc::Receiver<Event>,
        http: Option<TcpListener>,
    ) {
        let Self { identity, settings, store_dir } = self;
        let source: Arc<dyn ChunkSource> = match store_dir.clone() {
            Some(store_dir) => store_dir,
            None => Arc::new(MemoryChunks::default()),
        };
        let http_server = http
            .map(|listener| serve_http(listener, network.metrics().clone(), axum::Router::new()));
        let families = MetricFamilies::new(network.metrics());
        let downloads = Downloads::default();
        let jobs = Arc::new(Jobs::default());
        let on_chain = settings.contract.as_ref().map(ContractSettings::id);
        let others = network.referees().iter().copied().chain(on_chain);
        let others = others.filter(|other| *other != settings.referee);
        let referees: Vec<_> = [settings.referee].into_iter().chain(others).collect();
        warn_of_unfollowed_disputes(store_dir.as_deref(), &referees);
        let fetch_quota = Arc::new(Mutex::new(FetchQuota::new(&referees, now())));
        let mut inboxes = Inboxes::default();
        let mut routers = Vec::new();
        for &referee in &referees {
            let threads = settings.workshop.threads();
            let contract = settings.contract.clone().filter(|_| on_chain == Some(referee));
            let labels = match &contract {
                Some(contract) if referees.len() > 1 => {
                    vec![("referee", contract.address.to_string())]
                }
                _ => network.metrics().referee_labels(&referee),
            };
            let context = Context {
                identity: identity.clone(),
                settings: settings.clone(),
                network: network.clone(),
                store_dir: store_dir.clone(),
                admission: Admission::new(Queue::new(
                    &settings.limits,
                    threads,
                    referees.len(),
                    network.setting_names(),
                )),
                store_readers: Semaphore::new(threads.div_ceil(referees.len())),
                proof_of_work_threads: Arc::new(Semaphore::new(threads.div_ceil(referees.len()))),
                fetch_quota: fetch_quota.clone(),
                metrics: families.for_referee(labels),
                downloads: downloads.clone(),
                jobs: jobs.clone(),
                recent_machine: RecentMachine::default(),
                referees: referees.len(),
                is_contract: contract.is_some(),
            };
            let context = Arc::new(context);
            routers.push(match contract {
                Some(contract) => {
                    router::run(context.clone(), ContractReferee::start(context, contract))
                        .left_future()
                }
                None => {
                    let peer = PeerReferee::start(context.clone(), referee, &mut inboxes);
                    router::run(context, peer).right_future()
                }
            });
        }
        let server = ChunkServer::new(source, downloads, network.clone());
        let dispatch = async {
            while let Some(event) = events.recv().await {
                match event {
                    Event::Request { from, request, reply, .. } => {
                        server.answer(from, *request, reply)
                    }
                    other => inboxes.dispatch(&network, settings.referee, other),
                }
            }
            drop(inboxes);
        };
        tokio::join!(
            biased;
            dispatch,
            join_all(routers),
            prune(store_dir.as_ref(), settings.keep, &network),
            OptionFuture::from(http_server)
        );
    }
}

/// Warns of each unfinished dispute in the store whose referee is not one of `referees`.
fn warn_of_unfollowed_disputes(store_dir: Option<&StoreDir>, referees: &[PeerId]) {
    for challenge in store_dir.map(StoreDir::unfinished).unwrap_or_default() {
        let names = [peer_of(&challenge.referee), Some(contract_id(&challenge.referee))];
        if !names.iter().flatten().any(|name| referees.contains(name)) {
            tracing::warn!(
                dispute = %challenge.id().short(),
                "the store holds an unfinished dispute of another referee, which is not being defended"
            );
        }
    }
}

/// Opens the stores of finished disputes, and from then on deletes those older than `keep`. They
/// are opened here and not in [`Node::open`], so that a restart defends the live disputes first.
async fn prune(store_dir: Option<&Arc<StoreDir>>, keep: Duration, network: &Network) {
    let Some(store_dir) = store_dir else { return };
    let later = store_dir.clone();
    for state in network.runtime().blocking(move || later.open_finished()).await {
        network.provide(state, true);
    }
    loop {
        let store_dir = store_dir.clone();
        for state in network.runtime().blocking(move || store_dir.prune(keep)).await {
            network.provide(state, false);
        }
        tokio::time::sleep(keep.clamp(Duration::from_secs(1), PRUNE_EVERY)).await;
    }
}
