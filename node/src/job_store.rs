//! A job's store: one database file, named after the job's first dispute. The job's states are in the node's
//! chunk store.

mod compat;
mod leaves;
mod snapshots;

use crate::{
    chunk_store::{ChunkStore, file_bytes},
    lazy_store::LazyStore,
    run_profile::{RunProfile, RunTimes},
};
use parking_lot::{Mutex, MutexGuard};
use prt_network::runtime::now;
use prt_protocol::{Challenge, Hash, PartyId, codec};
use prt_storage::{Store, StoreError, durability::Durability};
use redb::{ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    path::Path,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

const KIND: &str = "node store";
const VERSION: u32 = 3;
/// The keys are "challenge", "referees" (a [`Referees`], only if the job has several), "ending" (a
/// [`Finished`], once all the job's disputes are over for us), "run" (a [`StoredRun`]) and those of
/// [`queued_key`].
const METADATA: TableDefinition<&str, &[u8]> = TableDefinition::new("facts");
/// An empty file with this extension marks the store of the same name as finished, so that a
/// restart can tell without opening the store.
pub(crate) const DONE_EXTENSION: &str = "done";

/// The record that all of a job's disputes are over for this node.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Finished {
    /// When the last dispute ended, in seconds since 1970.
    at: u64,
    /// The settled state, if it is stored here.
    final_state: Option<Hash>,
}

/// The referees that have announced a job.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Referees {
    /// For each referee, when its dispute ended for us, in seconds since 1970. `None` until then.
    ended: BTreeMap<PartyId, Option<u64>>,
    /// The settled state, once it is stored here.
    final_state: Option<Hash>,
}

/// What is known of the job's run.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct StoredRun {
    pub times: RunTimes,
    /// `None` until the run has ended.
    pub profile: Option<RunProfile>,
}

/// What eviction needs to know of a store. It is kept in memory, so that admission reads no disk.
#[derive(Debug, Clone)]
pub(crate) struct Retention {
    /// The size of the file when a dispute last ended.
    pub file_bytes: u64,
    /// What the job's states would then have taken in a chunk store of their own.
    pub chunk_bytes: u64,
    /// The hashes of the state drives that were then stored.
    pub state_drives: Vec<Hash>,
    /// When a dispute last ended, or else when the store was opened.
    pub ended: Instant,
    /// When a peer last got a chunk that this job stored, or else `ended`.
    pub used: Instant,
    /// The referees whose share of the disk it no longer counts against.
    pub evicted_for: BTreeSet<PartyId>,
}

impl Retention {
    /// A result's submitter needs a moment to ask for it, and then asks again and again.
    const IN_USE_FOR: Duration = Duration::from_secs(8);
    /// Anybody can keep asking.
    const MAX_USE: Duration = Duration::from_secs(300);

    /// Whether somebody may be collecting the result.
    pub fn is_in_use(&self) -> bool {
        now() - self.used < Self::IN_USE_FOR && now() - self.ended < Self::MAX_USE
    }
}

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// What a node stores of one job: its challenge, its leaves, and which states it keeps.
#[derive(Debug)]
pub(crate) struct JobStore {
    /// It is closed once the job is finished, since a node keeps many such jobs.
    database: LazyStore,
    pub chunks: Arc<ChunkStore>,
    /// That of the job's first dispute.
    pub id: Hash,
    pub challenge: Challenge,
    pub job: Hash,
    /// Whether the whole initial state could be written here, once this process has tried.
    pub has_initial: tokio::sync::OnceCell<bool>,
    referees: Mutex<Referees>,
    /// Held while a change to `referees` is written.
    referees_lock: Mutex<()>,
    snapshots_lock: Mutex<()>,
    run: Mutex<StoredRun>,
    retention: Mutex<Retention>,
    /// Whether it is of an earlier release, and still holds its own chunks.
    pub is_unmigrated: bool,
}

impl JobStore {
    /// Opens the store of the dispute `id`. If the file is missing, it is created for the challenge
    /// `new`.
    pub fn open(
        durability: Durability,
        chunks: Arc<ChunkStore>,
        path: &Path,
        id: Hash,
        new: Option<&Challenge>,
    ) -> Result<Self, StoreError> {
        let (database, _) = Store::open_with(durability, path, KIND, 1..=VERSION, |transaction| {
            transaction
                .open_table(METADATA)?
                .insert("challenge", &new.map(codec::encode).unwrap_or_default()[..])?;
            snapshots::create_table(transaction)?;
            leaves::create_table(transaction)
        })?;
        let database = LazyStore::new(path.into(), Some(database), move |path| {
            // The job may have been deleted, and must not come back as an empty store.
            path.metadata().map_err(|error| StoreError::io(path, error))?;
            let refuse = |_: &_| Err(redb::Error::Io(io::ErrorKind::NotFound.into()));
            Ok(Store::open_with(durability, path, KIND, 1..=VERSION, refuse)?.0)
        });
        let challenge = read_metadata::<Challenge>(&database, "challenge")?;
        let Some(challenge) = challenge.filter(|challenge| challenge.id() == id) else {
            return Err(database.damaged("it holds another dispute than its name says"));
        };
        let finished: Option<Finished> = read_metadata(&database, "ending")?;
        let referees = read_metadata(&database, "referees")?.unwrap_or_else(|| Referees {
            ended: [(challenge.referee, finished.map(|finished| finished.at))].into(),
            final_state: finished.and_then(|finished| finished.final_state),
        });
        let has_ended = referees.ended.values().any(Option::is_some);
        let retention = Retention {
            file_bytes: 0,
            chunk_bytes: 0,
            state_drives: Vec::new(),
            ended: now(),
            used: now(),
            evicted_for: BTreeSet::new(),
        };
        let mut store = Self {
            run: Mutex::new(read_metadata(&database, "run")?.unwrap_or_default()),
            retention: Mutex::new(retention),
            job: challenge.job_id(),
            has_initial: tokio::sync::OnceCell::new(),
            referees: Mutex::new(referees),
            referees_lock: Mutex::default(),
            snapshots_lock: Mutex::default(),
            is_unmigrated: false,
            database,
            chunks,
            id,
            challenge,
        };
        store.migrate_chunks();
        if !store.is_unmigrated {
            // On a full disk, the party still has its leaves to answer from.
            store.recover_snapshots().unwrap_or_else(|error| tracing::error!("{error}"));
        }
        if has_ended {
            store.measure(store.final_state());
        }
        store.close_if_finished();
        Ok(store)
    }

    pub fn close_if_finished(&self) {
        if self.is_finished() && !self.is_unmigrated {
            self.database.close();
        }
    }

    /// The bytes that the job would take on disk if it shared no chunk with another.
    pub fn bytes(&self) -> Result<u64, StoreError> {
        Ok(file_bytes(self.path()) + self.chunks.bytes_of(self.id)?)
    }

    /// Notes in [`Retention`] what is stored now.
    fn measure(&self, final_state: Option<Hash>) {
        let file_bytes = file_bytes(self.path());
        let chunk_bytes = self.chunks.bytes_of(self.id).unwrap_or_else(|_| self.chunks.bytes());
        let state_drives = self.state_drives(final_state);
        let mut retention = self.retention();
        retention.file_bytes = file_bytes;
        retention.chunk_bytes = chunk_bytes;
        retention.state_drives = state_drives;
    }

    /// What a finished job offers to peers: its final state, and the state drives from which a job can go on.
    pub fn offers(&self) -> Vec<Hash> {
        let state_drives = self.retention().state_drives.clone();
        self.final_state().into_iter().chain(state_drives).collect()
    }

    pub fn retention(&self) -> MutexGuard<'_, Retention> {
        self.retention.lock()
    }

    pub fn run(&self) -> StoredRun {
        self.run.lock().clone()
    }

    /// Changes what is known of the run. It reaches the disk with the next [`put_run`](Self::put_run).
    pub fn note_run(&self, change: impl FnOnce(&mut StoredRun)) {
        change(&mut self.run.lock());
    }

    pub fn put_run(&self) -> Result<(), StoreError> {
        self.database.write(|transaction| {
            transaction.open_table(METADATA)?.insert("run", &codec::encode(&self.run())[..])?;
            Ok(())
        })
    }

    /// Whether the dispute with `referee` is over for us. `None` if that referee has not announced
    /// the job.
    pub fn is_over(&self, referee: &PartyId) -> Option<bool> {
        self.referees.lock().ended.get(referee).map(Option::is_some)
    }

    /// Whether the dispute with `referee` is under way, and does not wait for admission.
    pub fn is_admitted(&self, referee: PartyId) -> bool {
        self.is_over(&referee) == Some(false) && !self.is_queued(referee)
    }

    fn is_queued(&self, referee: PartyId) -> bool {
        matches!(read_metadata(&self.database, &queued_key(referee)), Ok(Some(())))
    }

    /// Records whether the dispute with `referee` waits for admission.
    pub fn set_queued(&self, referee: PartyId, is_queued: bool) -> Result<(), StoreError> {
        if self.is_queued(referee) == is_queued {
            return Ok(());
        }
        self.database.write(|transaction| {
            let mut metadata = transaction.open_table(METADATA)?;
            let key = queued_key(referee);
            if is_queued {
                metadata.insert(&*key, &[][..])?;
            } else {
                metadata.remove(&*key)?;
            }
            Ok(())
        })
    }

    /// When the dispute with `referee` ended for us, in seconds since 1970.
    pub fn ended(&self, referee: &PartyId) -> Option<u64> {
        *self.referees.lock().ended.get(referee)?
    }

    pub fn path(&self) -> &Path {
        self.database.path()
    }

    pub fn referees(&self) -> Vec<PartyId> {
        self.referees.lock().ended.keys().copied().collect()
    }

    /// Whether all of the job's disputes are over for us.
    pub fn is_finished(&self) -> bool {
        self.referees.lock().ended.values().all(Option::is_some)
    }

    /// The settled state, if it is stored here.
    pub fn final_state(&self) -> Option<Hash> {
        self.referees.lock().final_state
    }

    /// Records that the dispute with `referee` is over, and that its `final_state` is stored here.
    pub fn end(&self, referee: PartyId, final_state: Option<Hash>) -> Result<(), StoreError> {
        self.set_over(referee, true, final_state)
    }

    /// Records that the dispute with `referee` is under way. That can follow its end, if the
    /// referee was restored from a backup.
    pub fn begin(&self, referee: PartyId) -> Result<(), StoreError> {
        self.set_over(referee, false, None)
    }

    fn set_over(
        &self,
        referee: PartyId,
        is_over: bool,
        final_state: Option<Hash>,
    ) -> Result<(), StoreError> {
        let _only_writer = self.referees_lock.lock();
        let mut referees = self.referees.lock().clone();
        let before = referees.ended.insert(referee, is_over.then(unix_seconds));
        if before.map(|ended| ended.is_some()) == Some(is_over) {
            return Ok(());
        }
        referees.final_state = final_state.or(referees.final_state);
        let is_finished = referees.ended.values().all(Option::is_some);
        let marker = self.database.path().with_extension(DONE_EXTENSION);
        if !is_finished {
            let _ = fs::remove_file(&marker);
        }
        self.database.write(|transaction| {
            let mut metadata = transaction.open_table(METADATA)?;
            let finished = Finished { at: unix_seconds(), final_state: referees.final_state };
            if is_finished {
                metadata.insert("ending", &codec::encode(&finished)[..])?;
            } else {
                metadata.remove("ending")?;
            }
            if referees.ended.len() > 1 {
                metadata.insert("referees", &codec::encode(&referees)[..])?;
            }
            Ok(())
        })?;
        if is_finished && !self.is_unmigrated {
            self.database.close();
        }
        if is_over {
            self.measure(referees.final_state);
        }
        let mut retention = self.retention();
        retention.ended = now();
        retention.used = now();
        retention.evicted_for.remove(&referee);
        drop(retention);
        *self.referees.lock() = referees;
        if is_finished {
            fs::write(&marker, "").map_err(|error| StoreError::io(&marker, error))?;
        }
        Ok(())
    }
}

/// A key with no value, which is there while the dispute with `referee` waits for admission.
fn queued_key(referee: PartyId) -> String {
    format!("queued {}", Hash(referee.0))
}

fn read_metadata<T: DeserializeOwned>(
    database: &LazyStore,
    key: &str,
) -> Result<Option<T>, StoreError> {
    database.read(|transaction| {
        transaction
            .open_table(METADATA)?
            .get(key)?
            .map(|row| Store::decode(row.value()))
            .transpose()
    })
}
