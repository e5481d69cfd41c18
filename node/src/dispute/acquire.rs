//! Getting a dispute's initial state onto the disk, and from there into memory.

use super::{Dispute, log_error};
use crate::{
    admission::{Demand, Queue, Wait},
    job_store::JobStore,
    recent_machine::{is_worth_keeping, load_beside},
    store_dir::Share,
};
use prt_emulator_core::{ChunkError, ChunkId, MAX_CHUNK_BYTES, Snapshot, StateParts};
use prt_network::runtime::now;
use prt_protocol::{Challenge, Progress, Step};
use prt_storage::StoreError;
use prt_transfer::{
    Fetch, FetchError,
    chunks::{ChunkSource, Chunks, MemoryChunks, most_chunks, name, prefix, state_drive_hash},
};
use std::{collections::HashMap, sync::Arc};

/// What a dispute has once it can be run.
pub(super) struct Acquired {
    pub store: Option<Arc<JobStore>>,
    /// Whether the initial state can be loaded again with no network.
    pub is_at_hand: bool,
    /// Whether the party has entered and skips admission. If not, it holds memory for its run.
    pub is_committed: bool,
}

impl Dispute {
    /// Fetches the initial state, or says why the node cannot play. Nothing is written before the job fits
    /// on the disk. A job that waits for memory is fetched meanwhile, so that its submitter may leave.
    pub(super) async fn acquire(&self, entered: bool) -> Result<Acquired, String> {
        let context = &self.context;
        let challenge = &self.challenge;
        if challenge.machine_version != Challenge::MACHINE_VERSION {
            return Err("its machine is of a later release than this node".into());
        }
        // With a panel, the referee's word that we have entered is not enough: one referee could take the
        // whole node by saying so of all its disputes. A contract says so only after a bond.
        let is_believed = !context.has_panel() || context.is_contract;
        let is_committed = entered && (is_believed || self.was_admitted().await);
        if is_committed {
            let demand = Demand::before_run(challenge, self.machine_bytes().await?);
            self.ticket.with(|queue, number| {
                queue.set_demand(number, demand);
                queue.resume(number);
            });
        } else {
            let check = |bytes| context.admission.with(|queue| queue.check_alone(challenge, bytes));
            check(0)?;
            let demand = check(self.machine_bytes().await?)?;
            self.ticket.with(|queue, number| queue.set_demand(number, demand));
            self.wait_for_disk().await?;
        }
        let store = self.begin_store().await;
        self.record_queued(&store, context.has_panel() && !is_committed).await;
        let is_at_hand = self.download(&store).await?;
        if !is_committed {
            let take = |queue: &mut Queue, number| queue.take_memory(number, now());
            // Until the node has the machine, the submitter must not take it to be queued and leave.
            let progress = if is_at_hand { Progress::Queued } else { Progress::Fetching };
            self.wait_for_room(progress, take).await;
            self.record_queued(&store, false).await;
        }
        Ok(Acquired { store, is_at_hand, is_committed })
    }

    /// Whether the store lists the dispute as admitted and under way.
    async fn was_admitted(&self) -> bool {
        let store_dir = self.context.store_dir.as_ref();
        let Some(store) = store_dir.and_then(|all| all.existing(&self.challenge)) else {
            return false;
        };
        let referee = self.challenge.referee;
        self.runtime().blocking(move || store.is_admitted(referee)).await
    }

    /// The initial state, if the operator has given it to the node.
    fn given_machine(&self) -> Option<&Snapshot> {
        let machines = &self.context.settings.machines;
        machines.iter().find(|machine| machine.state_hash() == self.challenge.initial_hash)
    }

    /// The job's download. If a step of it is cancelled halfway, it is dropped, and the job's next dispute
    /// starts a new one.
    fn take_fetch(&self) -> Fetch {
        self.job.fetch.lock().take().unwrap_or_else(|| {
            let context = &self.context;
            let known = context.store_dir.clone().map(|all| all as Arc<dyn ChunkSource>);
            let mut fetch = Fetch::new(
                context.network.clone(),
                self.job.provider_requests.clone(),
                self.challenge.initial_hash,
                Arc::new(MemoryChunks::default()),
                known,
            );
            fetch.quota = context.fetch_quota.clone();
            fetch
        })
    }

    async fn machine_bytes(&self) -> Result<u64, String> {
        if let Some(machine) = self.given_machine() {
            return Ok(machine.memory_size());
        }
        let measure = async {
            let mut fetch = self.take_fetch();
            let summary = fetch.summary().await.map_err(|error| error.to_string())?;
            *self.job.fetch.lock() = Some(fetch);
            Ok(summary.memory_size)
        };
        self.job.machine_bytes.get_or_try_init(|| measure).await.copied()
    }

    async fn parts(&self) -> Result<&(StateParts, Chunks), String> {
        let find = async {
            if let Some(machine) = self.given_machine() {
                return Ok((machine.parts(), machine.part_chunks()));
            }
            let mut fetch = self.take_fetch();
            let parts = fetch.parts().await.map_err(|error| error.to_string())?;
            *self.job.fetch.lock() = Some(fetch);
            Ok(parts)
        };
        self.job.parts.get_or_try_init(|| find).await
    }

    /// Stores the chunks that show the parts of the initial state. Whoever collects the result needs them, and
    /// the chunk store then keeps all that it has below them.
    async fn store_parts(&self, store: Arc<JobStore>, chunks: &Chunks) -> Result<(), StoreError> {
        let state = self.challenge.initial_hash;
        let chunks: HashMap<_, _> =
            chunks.iter().map(|(id, bytes)| (name(id), bytes.clone())).collect();
        let copy = move || store.chunks.copy_state(store.id, state, |at| chunks.get(at).cloned());
        self.runtime().blocking(copy).await.map(drop)
    }

    async fn begin_store(&self) -> Option<Arc<JobStore>> {
        let store_dir = self.context.store_dir.clone()?;
        let terms = self.challenge.clone();
        let beginning = self.beginning_store.clone().lock_owned().await;
        let begin = move || {
            let _beginning = beginning;
            store_dir.begin(&terms)
        };
        let store = self.runtime().blocking(begin).await;
        store.inspect_err(|error| tracing::error!("{error}")).ok()
    }

    /// Waits for a [`begin_store`](Self::begin_store) that was dropped halfway. If that came after the dispute's
    /// end, the store would count as under way, and never be pruned.
    pub(super) async fn until_store_has_begun(&self) {
        drop(self.beginning_store.lock().await);
    }

    async fn record_queued(&self, store: &Option<Arc<JobStore>>, is_queued: bool) {
        if let Some(store) = store.clone() {
            let referee = self.challenge.referee;
            log_error(self.runtime().blocking(move || store.set_queued(referee, is_queued)).await);
        }
    }

    /// Fetches the initial state into the store, and returns whether it is at hand from now on.
    async fn download(&self, store: &Option<Arc<JobStore>>) -> Result<bool, String> {
        let is_given = self.given_machine().is_some();
        let Some(store) = store else { return Ok(is_given) };
        let (_, part_chunks) = self.parts().await?;
        if is_given {
            log_error(self.store_parts(store.clone(), part_chunks).await);
            return Ok(true);
        }
        let state = self.challenge.initial_hash;
        let download = async {
            let mut fetch = self.take_fetch();
            let listed = self.context.downloads.begin(state);
            fetch.listed = Some(listed.clone());
            let downloaded = async {
                self.store_parts(store.clone(), part_chunks).await?;
                listed.lock().extend(part_chunks.iter().map(|(id, _)| prefix(&id.hash())));
                // A chunk that another job has stored can go with that job, before its parent is stored here.
                loop {
                    fetch.restart(store.clone());
                    fetch.download().await?;
                    let chunks = store.chunks.clone();
                    if self.runtime().blocking(move || chunks.has_state(state)).await? {
                        return Ok(());
                    }
                }
            };
            match downloaded.await {
                Err(FetchError::Store(error)) => {
                    tracing::error!("{error}");
                    return Ok(false);
                }
                other => other.map_err(|error| error.to_string())?,
            }
            self.note_fetched(&fetch);
            self.context.network.provide(state, true);
            Ok(true)
        };
        store.has_initial.get_or_try_init(|| download).await.copied()
    }

    fn note_fetched(&self, fetch: &Fetch) {
        let state = self.challenge.initial_hash.short();
        tracing::info!(%state, chunks_fetched = fetch.fetched, "has the initial state");
        self.context.metrics.chunks.inc_by(fetch.fetched);
    }

    /// Brings the initial state into memory: from the store if that has it, and else from the network.
    pub(super) async fn load_initial(
        &self,
        store: Option<Arc<JobStore>>,
    ) -> Result<Snapshot, String> {
        if let Some(machine) = self.given_machine() {
            return Ok(machine.at_step(Step(0)));
        }
        if let Some(store) = store
            && store.has_initial.get() == Some(&true)
        {
            match self.load_stored(store).await {
                Ok(initial) => return Ok(initial),
                Err(error) => {
                    tracing::error!("cannot load the initial state from the store: {error}")
                }
            }
        }
        let mut fetch = self.take_fetch();
        let initial = fetch.snapshot().await.map_err(|error| error.to_string())?;
        self.note_fetched(&fetch);
        Ok(initial)
    }

    async fn load_stored(&self, store: Arc<JobStore>) -> Result<Snapshot, ChunkError> {
        let state = self.challenge.initial_hash;
        let recent = self.context.recent_machine.get();
        let memory = self.context.settings.snapshot_budget;
        let load = move || {
            let get = |id: &ChunkId| store.get(&name(id));
            if let Some(initial) =
                recent.as_ref().and_then(|recent| load_beside(recent, state, get))
            {
                return Ok((initial, recent));
            }
            let initial = Snapshot::from_chunks(state, Step(0), get)?;
            let kept = is_worth_keeping(&initial, memory).then(|| Arc::new(initial.clone()));
            Ok((initial, kept))
        };
        let (initial, kept) = self.runtime().blocking(load).await?;
        if let Some(kept) = kept {
            self.context.recent_machine.keep(kept);
        }
        Ok(initial)
    }

    /// Waits for disk space, and evicts finished jobs to get it.
    async fn wait_for_disk(&self) -> Result<(), String> {
        let context = &self.context;
        let keep = context.settings.keep;
        let share =
            if context.has_panel() { Share::Of(self.challenge.referee) } else { Share::Whole };
        let mut changes = context.admission.changes();
        let mut has_evicted = false;
        let mut has_warned = false;
        loop {
            let store_dir = context.store_dir.clone();
            let finished = store_dir.as_ref().map_or(0, |all| all.finished_bytes(share, keep));
            match self.ticket.with(|queue, number| queue.take_disk(number, finished, now())) {
                Ok(()) => return Ok(()),
                Err(Wait::ForEviction(most)) => {
                    if !std::mem::replace(&mut has_evicted, true) {
                        self.keep_state_drive().await?;
                    }
                    let evict = move || store_dir.map(|all| all.evict(share, keep, most));
                    for state in self.runtime().blocking(evict).await.unwrap_or_default() {
                        context.network.provide(state, false);
                    }
                }
                Err(Wait::Full(reason)) if !has_warned => {
                    warn_of_wait(&reason);
                    has_warned = true;
                }
                Err(Wait::Full(_) | Wait::Briefly) => {}
            }
            changes.next_try().await;
        }
    }

    /// Keeps the job's state drive through an eviction, which may take the only job that has it.
    async fn keep_state_drive(&self) -> Result<(), String> {
        let (parts, chunks) = self.parts().await?;
        if state_drive_hash(parts).is_some()
            && let Some(store) = self.begin_store().await
        {
            self.record_queued(&Some(store.clone()), self.context.has_panel()).await;
            log_error(self.store_parts(store.clone(), chunks).await);
            // Its few chunks can name any others that are stored, and so keep them.
            let kept = self.runtime().blocking(move || store.chunks.bytes_of(store.id)).await;
            let most = most_chunks(self.machine_bytes().await?) * MAX_CHUNK_BYTES as u64;
            if kept.is_ok_and(|kept| kept > most) {
                return Err(FetchError::Oversized.to_string());
            }
        }
        Ok(())
    }

    /// Waits until `take` succeeds, and reports `progress` if other disputes are in the way. The dispute's
    /// task drops this future when entry closes.
    pub(super) async fn wait_for_room(
        &self,
        progress: Progress,
        mut take: impl FnMut(&mut Queue, u64) -> Result<(), Wait>,
    ) {
        let mut changes = self.context.admission.changes();
        let mut has_warned = false;
        while let Err(wait) = self.ticket.with(&mut take) {
            if let Wait::Full(reason) = wait
                && !has_warned
            {
                warn_of_wait(&reason);
                self.set_progress(progress);
                has_warned = true;
            }
            changes.next_try().await;
        }
    }
}

fn warn_of_wait(reason: &str) {
    tracing::warn!("waiting for room: with the other disputes, {reason}");
}
