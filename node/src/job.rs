//! What the disputes of one job share, when several referees pose it: one download, one run, and the
//! inner commitments that more than one of them asks for.
//!
//! No dispute ever waits for another to do its part. Whichever has its turn takes the shared work further,
//! so a referee that is slow or has used up its share holds nobody up.

use crate::{
    fetch::{Fetch, ProviderRequests},
    lock,
};
use prt_emulator::Snapshot;
use prt_protocol::{Challenge, Hash, Interval, Party, Step};
use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex, Weak},
    time::Instant,
};
use tokio::sync::{OnceCell, Semaphore};

pub(crate) type SharedParty = Arc<Mutex<Party<Snapshot>>>;

/// Values that last for as long as somebody holds them.
pub(crate) struct Registry<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Registry<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + std::hash::Hash, V> Registry<K, V> {
    pub fn get_or_insert(&self, key: K, new: impl FnOnce() -> V) -> Arc<V> {
        let mut all = lock(&self.0);
        all.retain(|_, value| value.strong_count() > 0);
        all.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let value = Arc::new(new());
            all.insert(key, Arc::downgrade(&value));
            value
        })
    }
}

/// By [`Challenge::job_id`].
pub(crate) type Jobs = Registry<Hash, Job>;

impl Jobs {
    pub fn of(&self, challenge: &Challenge) -> Arc<Job> {
        self.get_or_insert(challenge.job_id(), Job::default)
    }
}

#[derive(Default)]
pub(crate) struct Job {
    /// How to ask each referee who may hold the initial state.
    pub provider_requests: ProviderRequests,
    /// The download, between two of the three steps that follow.
    pub fetch: Mutex<Option<Fetch>>,
    pub machine_bytes: OnceCell<u64>,
    /// Whether the initial state went to the store.
    pub is_stored: OnceCell<bool>,
    pub initial: OnceCell<Snapshot>,
    pub run: OnceCell<Arc<Run>>,
    pub inner_commitments: Registry<Interval, Mutex<Party<Snapshot>>>,
}

/// The run from step 0 to the step limit. Only this is stored.
pub(crate) struct Run {
    pub party: SharedParty,
    /// Held while leaves are written, so that an old checkpoint never lands on a whole commitment.
    pub writing: Arc<Semaphore>,
    pub checkpointed: Mutex<Instant>,
    /// After a restart: the ends of the stretches that have no snapshots in memory yet.
    pub gaps: Mutex<VecDeque<Step>>,
}
