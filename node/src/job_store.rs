//! A job's store. Each job has one database file, so that jobs share nothing and pruning a job is
//! deleting a file. The file is named after the job's first dispute.

mod leaves;

use crate::run_profile::{RunProfile, RunTimes};
use parking_lot::{Mutex, MutexGuard};
use prt_emulator_core::{ChunkId, MAX_CHUNK_BYTES, Snapshot};
use prt_network::{runtime::now, wire::ChunkName};
use prt_protocol::{Challenge, Hash, PartyId, Step, codec};
use prt_storage::{Store, StoreError, durability::Durability};
use prt_transfer::chunks::{ChunkSink, ChunkSource, name};
use redb::{ReadableTable, ReadableTableMetadata, TableDefinition};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet, HashSet},
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant, SystemTime},
};

/// A store's format version is that of its challenge.
const LATEST_VERSION: u32 = 3;
/// The keys are "challenge", "referees" (a [`Referees`], only if the job has several), "ending" (a
/// [`Finished`], once all the job's disputes are over for us), "run" (a [`StoredRun`]) and those of
/// [`queued_key`].
const METADATA: TableDefinition<&str, &[u8]> = TableDefinition::new("facts");
const CHUNKS: TableDefinition<(u8, [u8; 32]), &[u8]> = TableDefinition::new("chunks");
/// The state hash of each completely stored snapshot, by step.
const SNAPSHOTS: TableDefinition<u64, [u8; 32]> = TableDefinition::new("snapshots");
/// The most chunks in one transaction, so that writing a snapshot never blocks a commitment's write
/// for long.
const CHUNKS_PER_WRITE: usize = 2048;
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
    pub bytes: u64,
    /// When a dispute last ended, or else when the store was opened.
    pub ended: Instant,
    /// When a peer last got a chunk, or else `ended`.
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

fn file_bytes(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| file.blocks() * 512)
}

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// What a node stores of one job: its challenge, chunks, checkpoints and leaves.
#[derive(Debug)]
pub(crate) struct JobStore {
    database: Store,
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
    /// Whether the store may hold chunks of a checkpoint that an earlier process did not finish.
    needs_cleanup: AtomicBool,
}

impl JobStore {
    /// Opens the store of the dispute `id`. If the file is missing, it is created for the challenge
    /// `new`.
    pub fn open(
        durability: Durability,
        path: &Path,
        id: Hash,
        new: Option<&Challenge>,
    ) -> Result<Self, StoreError> {
        let versions = 1..=new.map_or(LATEST_VERSION, Challenge::version);
        let (database, _) =
            Store::open_with(durability, path, "node store", versions, |transaction| {
                transaction
                    .open_table(METADATA)?
                    .insert("challenge", &new.map(codec::encode).unwrap_or_default()[..])?;
                transaction.open_table(CHUNKS)?;
                transaction.open_table(SNAPSHOTS)?;
                leaves::create_table(transaction)
            })?;
        match read_metadata::<Challenge>(&database, "challenge")? {
            Some(challenge) if challenge.id() == id => {
                let needs_cleanup = new.is_none().into();
                let finished: Option<Finished> = read_metadata(&database, "ending")?;
                let single = || Referees {
                    ended: [(challenge.referee, finished.map(|finished| finished.at))].into(),
                    final_state: finished.and_then(|finished| finished.final_state),
                };
                let referees =
                    Mutex::new(read_metadata(&database, "referees")?.unwrap_or_else(single));
                let retention = Retention {
                    bytes: file_bytes(path),
                    ended: now(),
                    used: now(),
                    evicted_for: BTreeSet::new(),
                };
                Ok(Self {
                    run: Mutex::new(read_metadata(&database, "run")?.unwrap_or_default()),
                    retention: Mutex::new(retention),
                    job: challenge.job_id(),
                    has_initial: tokio::sync::OnceCell::new(),
                    referees_lock: Mutex::default(),
                    snapshots_lock: Mutex::default(),
                    database,
                    challenge,
                    referees,
                    needs_cleanup,
                })
            }
            _ => Err(database.damaged("it holds another dispute than its name says")),
        }
    }

    /// The bytes that the file takes on disk. The file is sparse, so its length may be twice that.
    pub fn bytes(&self) -> u64 {
        file_bytes(self.database.path())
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

    pub fn chunk_bytes(&self) -> Result<u64, StoreError> {
        self.database
            .read(|transaction| Ok(transaction.open_table(CHUNKS)?.len()? * MAX_CHUNK_BYTES as u64))
    }

    /// Lock this to add a snapshot or to delete chunks. A new snapshot reuses the chunks that are
    /// stored already, so none may be deleted while it is written.
    pub fn lock_snapshots(&self) -> MutexGuard<'_, ()> {
        self.snapshots_lock.lock()
    }

    /// Whether to look for orphan chunks. It is true only for the first call after a restart.
    pub fn take_needs_cleanup(&self) -> bool {
        self.needs_cleanup.swap(false, Ordering::Relaxed)
    }

    pub fn retain_chunks(&self, needed: &HashSet<ChunkName>) -> Result<(), StoreError> {
        let is_needed = |(level, hash)| needed.contains(&ChunkName { level, hash: Hash(hash) });
        self.database.write(|transaction| {
            Ok(transaction.open_table(CHUNKS)?.retain(|key, _| is_needed(key))?)
        })
    }

    /// Forgets the snapshot at `step`, with the chunks that only it needs.
    pub fn remove_snapshot(&self, step: Step, chunks: &[ChunkName]) -> Result<(), StoreError> {
        self.database.write(|transaction| {
            transaction.open_table(SNAPSHOTS)?.remove(step.0)?;
            let mut table = transaction.open_table(CHUNKS)?;
            chunks.iter().try_for_each(|name| table.remove((name.level, name.hash.0)).map(drop))?;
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
        let bytes = self.bytes();
        let mut retention = self.retention();
        retention.bytes = bytes;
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

    /// Stores the chunks of `snapshot` that are new. The snapshot is listed only after them, so a
    /// crash never leaves a listed snapshot incomplete.
    pub fn put_snapshot(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        let _only_writer = self.lock_snapshots();
        let mut batch = Vec::new();
        let batched = RefCell::new(HashSet::new());
        snapshot.visit_chunks(
            |id| batched.borrow().contains(&name(id)) || self.get(&name(id)).is_some(),
            |id, bytes| {
                batch.push((name(id), bytes.to_vec()));
                batched.borrow_mut().insert(name(id));
                if batch.len() < CHUNKS_PER_WRITE {
                    Ok(())
                } else {
                    self.put(std::mem::take(&mut batch))
                }
            },
        )?;
        self.put(batch)?;
        self.database.write(|transaction| {
            transaction
                .open_table(SNAPSHOTS)?
                .insert(snapshot.step().0, snapshot.state_hash().0)?;
            Ok(())
        })
    }

    /// Stores only the root chunk of `snapshot`, which gives its size and its drives.
    pub fn put_root_chunk(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        let root = ChunkId::root(snapshot.state_hash());
        snapshot
            .visit_chunks(|id| *id != root, |id, bytes| self.put(vec![(name(id), bytes.into())]))
    }

    /// The steps and state hashes of the stored snapshots, earliest first.
    pub fn snapshots(&self) -> Result<Vec<(Step, Hash)>, StoreError> {
        self.database.read(|transaction| {
            let table = transaction.open_table(SNAPSHOTS)?;
            let rows = table
                .iter()?
                .map(|row| row.map(|(step, hash)| (Step(step.value()), Hash(hash.value()))));
            Ok(rows.collect::<Result<_, _>>()?)
        })
    }

    /// The longest that reaching a step up to `end` takes, from the stored checkpoints.
    pub fn longest_seek(&self, end: Step) -> Result<Duration, StoreError> {
        let checkpoints: Vec<_> = self.snapshots()?.into_iter().map(|(step, _)| step).collect();
        Ok(self.run().times.longest_seek(&checkpoints, end))
    }

    pub fn has_snapshot(&self, step: Step, state: Hash) -> Result<bool, StoreError> {
        Ok(self.snapshots()?.contains(&(step, state)))
    }

    /// Loads a stored snapshot. It shares equal pages in memory with `other`.
    pub fn snapshot(
        &self,
        step: Step,
        state: Hash,
        other: &Snapshot,
    ) -> Result<Snapshot, StoreError> {
        other
            .sibling_from_chunks(state, step, |id| self.get(&name(id)))
            .map_err(|error| self.database.damaged(error))
    }
}

/// A key with no value, which is there while the dispute with `referee` waits for admission.
fn queued_key(referee: PartyId) -> String {
    format!("queued {}", Hash(referee.0))
}

fn read_metadata<T: DeserializeOwned>(
    database: &Store,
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

impl ChunkSource for JobStore {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        let row = self.database.read(|transaction| {
            let table = transaction.open_table(CHUNKS)?;
            Ok(table.get((name.level, name.hash.0))?.map(|row| row.value().to_vec()))
        });
        row.ok().flatten()
    }
}

impl ChunkSink for JobStore {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError> {
        self.database.write(|transaction| {
            let mut table = transaction.open_table(CHUNKS)?;
            for (name, bytes) in &chunks {
                table.insert((name.level, name.hash.0), &bytes[..])?;
            }
            Ok(())
        })
    }
}
