//! What the disputes of one job share when several referees judge it: one download, one run, and
//! the inner commitments that more than one of them asks for.
//!
//! No dispute waits for another to do the shared work. Whichever gets to run continues it, so a
//! referee that is slow or has used up its share delays no other.

use parking_lot::Mutex;
use prt_emulator_core::{Snapshot, StateParts};
use prt_protocol::{Challenge, Hash, Interval, Party, PartyId, Step};
use prt_transfer::{Fetch, ProviderRequests, chunks::Chunks};
use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tokio::sync::{OnceCell, Semaphore, watch};

pub(crate) type SharedParty = Arc<Mutex<Party<Snapshot>>>;

/// A map of weak references: a value stays in it only while somebody holds its `Arc`.
pub(crate) struct Registry<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + std::hash::Hash, V> Registry<K, V> {
    pub fn get_or_insert(&self, key: K, new: impl FnOnce() -> V) -> Arc<V> {
        let mut all = self.0.lock();
        all.retain(|_, value| value.strong_count() > 0);
        all.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let value = Arc::new(new());
            all.insert(key, Arc::downgrade(&value));
            value
        })
    }
}

/// The jobs under way, by [`Challenge::job_id`].
pub(crate) type Jobs = Registry<Hash, Job>;

impl Jobs {
    pub fn of(&self, challenge: &Challenge) -> Arc<Job> {
        self.get_or_insert(challenge.job_id(), Job::default)
    }
}

#[derive(Default)]
pub(crate) struct Job {
    /// For each referee, the request for the peers that may hold the initial state.
    pub provider_requests: ProviderRequests,
    /// The download. It is kept here between its steps.
    pub fetch: Mutex<Option<Fetch>>,
    pub machine_bytes: OnceCell<u64>,
    /// The parts of the initial state, and the few chunks that show them.
    pub parts: OnceCell<(StateParts, Chunks)>,
    /// The run, for as long as some dispute keeps it in memory. The lock is held while it is loaded.
    pub run: tokio::sync::Mutex<Weak<Run>>,
    pub inner_commitments: Registry<Interval, Mutex<Party<Snapshot>>>,
    /// The referees that say that the submitter has cancelled the job.
    pub cancelled_at: watch::Sender<BTreeSet<PartyId>>,
}

impl Job {
    /// A future that is ready once most of the node's `referees` have said that the job is cancelled. The rest
    /// can then be no quorum, and one that is down would never say so.
    pub fn until_cancelled_by_most(&self, referees: usize) -> impl Future<Output = ()> + use<> {
        let mut cancelled_at = self.cancelled_at.subscribe();
        async move { _ = cancelled_at.wait_for(|all| 2 * all.len() > referees).await }
    }
}

/// The run from step 0 to the step limit. The store holds its leaves and checkpoints.
pub(crate) struct Run {
    pub initial: Snapshot,
    /// Whether it came from the store, which then has checkpoints that `party` lacks.
    pub is_resumed: bool,
    /// Whether the store knows how long the run took so far. One of release 2 does not.
    pub is_timed: bool,
    /// The running time of the outermost commitment so far.
    pub time: Mutex<Duration>,
    pub party: SharedParty,
    /// Held while leaves are written, so that the partial leaves of an old checkpoint never
    /// overwrite a complete commitment.
    pub writing: Arc<Semaphore>,
    pub checkpointed: Mutex<Instant>,
    /// After a restart: the last step of each range of the run that has no snapshots in memory yet.
    pub gaps: Mutex<VecDeque<Step>>,
}
