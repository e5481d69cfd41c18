//! The node's store: one file for each dispute, so that no two share anything and pruning one is
//! deleting a file.

use crate::{
    chunks::{Sink, Source, name},
    lock,
    receipts::Receipts,
};
use prt_emulator::{ChunkId, MAX_CHUNK_BYTES, Snapshot};
use prt_network::{Store, StoreError, peer_of, wire::ChunkName};
use prt_protocol::{Challenge, Hash, Interval, Leaves, PartyId, Step, codec};
use redb::{ReadableTable, ReadableTableMetadata, TableDefinition};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap, HashSet},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

/// A store has the version of its challenge.
const LATEST_VERSION: u32 = 2;
/// `challenge`, and once it is over for us, `ending`.
const FACTS: TableDefinition<&str, &[u8]> = TableDefinition::new("facts");
const CHUNKS: TableDefinition<(u8, [u8; 32]), &[u8]> = TableDefinition::new("chunks");
/// The state hash at each step whose snapshot is whole.
const SNAPSHOTS: TableDefinition<u64, [u8; 32]> = TableDefinition::new("snapshots");
/// By stride and piece: the start of the interval, and up to `PIECE` runs of its leaves.
const LEAVES: TableDefinition<(u8, u32), &[u8]> = TableDefinition::new("leaves");
const PIECE: usize = 1 << 14;
/// Chunks in one transaction, so that a snapshot never holds up a commitment for long.
const BATCH: usize = 2048;
/// An empty file with this ending says that the vault beside it has an `ending`.
const DONE: &str = "done";
/// The most finished disputes that are kept: each holds a file open.
const MAX_FINISHED: usize = 128;

/// How a dispute ended for this node.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Ending {
    /// Seconds since 1970.
    at: u64,
    /// The settled state, if it is stored here.
    pub final_state: Option<Hash>,
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// What a node keeps of one dispute.
#[derive(Debug)]
pub(crate) struct Vault {
    store: Store,
    pub challenge: Challenge,
    snapshot_writer: Mutex<()>,
    /// Whether it may hold part of a checkpoint that an earlier process did not finish.
    unswept: AtomicBool,
}

impl Vault {
    fn open(path: &Path, id: Hash, new: Option<&Challenge>) -> Result<Self, StoreError> {
        let versions = 1..=new.map_or(LATEST_VERSION, Challenge::version);
        let (store, _) = Store::open_versions(path, "node store", versions, |transaction| {
            transaction
                .open_table(FACTS)?
                .insert("challenge", &new.map(codec::encode).unwrap_or_default()[..])?;
            transaction.open_table(CHUNKS)?;
            transaction.open_table(SNAPSHOTS)?;
            transaction.open_table(LEAVES)?;
            Ok(())
        })?;
        match fact::<Challenge>(&store, "challenge")? {
            Some(challenge) if challenge.id() == id => {
                let unswept = new.is_none().into();
                Ok(Self { store, challenge, snapshot_writer: Mutex::default(), unswept })
            }
            _ => Err(store.damaged("it holds another dispute than its name says")),
        }
    }

    /// What the file takes on disk. Its length may be twice that.
    fn bytes(&self) -> u64 {
        fs::metadata(self.store.path()).map_or(0, |file| file.blocks() * 512)
    }

    pub fn chunk_bytes(&self) -> Result<u64, StoreError> {
        self.store
            .read(|transaction| Ok(transaction.open_table(CHUNKS)?.len()? * MAX_CHUNK_BYTES as u64))
    }

    /// Whoever adds a snapshot counts on the chunks that are there, so none may go meanwhile.
    pub fn lock_snapshots(&self) -> MutexGuard<'_, ()> {
        lock(&self.snapshot_writer)
    }

    /// True once after a restart.
    pub fn take_unswept(&self) -> bool {
        self.unswept.swap(false, Ordering::Relaxed)
    }

    pub fn retain_chunks(&self, needed: &HashSet<ChunkName>) -> Result<(), StoreError> {
        let is_needed = |(level, hash)| needed.contains(&ChunkName { level, hash: Hash(hash) });
        self.store.write(|transaction| {
            Ok(transaction.open_table(CHUNKS)?.retain(|key, _| is_needed(key))?)
        })
    }

    /// Forgets the snapshot at `step`, with the chunks that only it needs.
    pub fn remove_snapshot(&self, step: Step, chunks: &[ChunkName]) -> Result<(), StoreError> {
        self.store.write(|transaction| {
            transaction.open_table(SNAPSHOTS)?.remove(step.0)?;
            let mut table = transaction.open_table(CHUNKS)?;
            chunks.iter().try_for_each(|name| table.remove((name.level, name.hash.0)).map(drop))?;
            Ok(())
        })
    }

    /// Takes back the ending, for a dispute that a restored referee plays again.
    fn reopen(&self) -> Result<(), StoreError> {
        let _ = fs::remove_file(self.store.path().with_extension(DONE));
        self.store
            .write(|transaction| Ok(transaction.open_table(FACTS)?.remove("ending").map(drop)?))
    }

    pub fn ending(&self) -> Result<Option<Ending>, StoreError> {
        fact(&self.store, "ending")
    }

    pub fn end(&self, final_state: Option<Hash>) -> Result<(), StoreError> {
        let ending = codec::encode(&Ending { at: unix_seconds(), final_state });
        self.store.write(|transaction| {
            transaction.open_table(FACTS)?.insert("ending", &ending[..])?;
            Ok(())
        })?;
        let marker = self.store.path().with_extension(DONE);
        fs::write(&marker, "").map_err(|error| StoreError::io(&marker, error))
    }

    /// Replaces the leaves of the stage of `interval`.
    pub fn put_leaves(&self, interval: Interval, leaves: &Leaves) -> Result<(), StoreError> {
        let stride = interval.stride.0;
        self.store.write(|transaction| {
            let mut table = transaction.open_table(LEAVES)?;
            table.retain_in((stride, 0)..=(stride, u32::MAX), |_, _| false)?;
            let mut runs = leaves.runs().peekable();
            for piece in 0.. {
                if runs.peek().is_none() {
                    break;
                }
                let runs: Vec<_> = runs.by_ref().take(PIECE).collect();
                table.insert((stride, piece), &codec::encode(&(interval, runs))[..])?;
            }
            Ok(())
        })
    }

    pub fn leaves(&self) -> Result<HashMap<Interval, Leaves>, StoreError> {
        self.store.read(|transaction| {
            let mut all = HashMap::<Interval, Leaves>::new();
            for row in transaction.open_table(LEAVES)?.iter()? {
                let (interval, runs): (Interval, Vec<(Hash, u64)>) = Store::decode(row?.1.value())?;
                let leaves = all.entry(interval).or_default();
                runs.into_iter().for_each(|(hash, count)| leaves.push_repeated(hash, count));
            }
            Ok(all)
        })
    }

    /// Stores the pages that are new. The snapshot is listed last, so a crash leaves no half of one.
    pub fn put_snapshot(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        let _only_writer = self.lock_snapshots();
        let (mut batch, batched) = (Vec::new(), RefCell::new(HashSet::new()));
        snapshot.visit_chunks(
            |id| batched.borrow().contains(&name(id)) || self.get(&name(id)).is_some(),
            |id, bytes| {
                batch.push((name(id), bytes.to_vec()));
                batched.borrow_mut().insert(name(id));
                if batch.len() < BATCH { Ok(()) } else { self.put(std::mem::take(&mut batch)) }
            },
        )?;
        self.put(batch)?;
        self.store.write(|transaction| {
            transaction
                .open_table(SNAPSHOTS)?
                .insert(snapshot.step().0, snapshot.state_hash().0)?;
            Ok(())
        })
    }

    /// Stores the chunk that gives the size and the drives of `snapshot`, and no other.
    pub fn put_root_chunk(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        let root = ChunkId::root(snapshot.state_hash());
        snapshot
            .visit_chunks(|id| *id != root, |id, bytes| self.put(vec![(name(id), bytes.into())]))
    }

    /// The steps and state hashes of the stored snapshots, earliest first.
    pub fn snapshots(&self) -> Result<Vec<(Step, Hash)>, StoreError> {
        self.store.read(|transaction| {
            let table = transaction.open_table(SNAPSHOTS)?;
            let rows = table
                .iter()?
                .map(|row| row.map(|(step, hash)| (Step(step.value()), Hash(hash.value()))));
            Ok(rows.collect::<Result<_, _>>()?)
        })
    }

    /// A stored snapshot, which shares what it can with `other`.
    pub fn snapshot(
        &self,
        step: Step,
        state: Hash,
        other: &Snapshot,
    ) -> Result<Snapshot, StoreError> {
        other
            .sibling_from_chunks(state, step, |id| self.get(&name(id)))
            .map_err(|error| self.store.damaged(error))
    }
}

fn fact<T: DeserializeOwned>(store: &Store, key: &str) -> Result<Option<T>, StoreError> {
    store.read(|transaction| {
        transaction.open_table(FACTS)?.get(key)?.map(|row| Store::decode(row.value())).transpose()
    })
}

impl Source for Vault {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        let row = self.store.read(|transaction| {
            let table = transaction.open_table(CHUNKS)?;
            Ok(table.get((name.level, name.hash.0))?.map(|row| row.value().to_vec()))
        });
        row.ok().flatten()
    }
}

impl Sink for Vault {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError> {
        self.store.write(|transaction| {
            let mut table = transaction.open_table(CHUNKS)?;
            for (name, bytes) in &chunks {
                table.insert((name.level, name.hash.0), &bytes[..])?;
            }
            Ok(())
        })
    }
}

/// All of a node's vaults.
#[derive(Debug)]
pub(crate) struct Shelf {
    directory: PathBuf,
    vaults: Mutex<BTreeMap<Hash, Arc<Vault>>>,
    /// Held while a file is opened, which two tasks may want at once.
    opening: Mutex<()>,
}

impl Shelf {
    /// Opens the disputes that are not marked as done. Opening reads a whole file, and a party that
    /// restarts has no time to spare.
    pub fn open(data_dir: &Path, party: PartyId) -> Result<Self, StoreError> {
        let directory = data_dir.join("disputes");
        fs::create_dir_all(&directory).map_err(|error| StoreError::io(&directory, error))?;
        let shelf = Self { directory, vaults: Mutex::default(), opening: Mutex::default() };
        for id in shelf.listed(false)? {
            if let Some(owner) =
                Receipts::owner(&shelf.receipts_path(id)).filter(|owner| *owner != party)
            {
                let owner = peer_of(&owner).map(|peer| peer.to_string()).unwrap_or_default();
                return Err(StoreError::WrongKey(data_dir.into(), owner));
            }
            shelf.load(id, None)?;
        }
        Ok(shelf)
    }

    /// Opens the rest, and returns the final states that are here.
    pub fn open_finished(&self) -> Vec<Hash> {
        for id in self.listed(true).unwrap_or_default() {
            self.load(id, None).map(drop).unwrap_or_else(|error| tracing::error!("{error}"));
        }
        self.vaults().iter().filter_map(|vault| vault.ending().ok()??.final_state).collect()
    }

    fn listed(&self, done: bool) -> Result<Vec<Hash>, StoreError> {
        let entries =
            fs::read_dir(&self.directory).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let entries = entries.map_err(|error| StoreError::io(&self.directory, error))?;
        let ids = entries
            .iter()
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".redb")?.parse().ok());
        Ok(ids.filter(|id| self.path(*id, DONE).exists() == done).collect())
    }

    fn load(&self, id: Hash, new: Option<&Challenge>) -> Result<Arc<Vault>, StoreError> {
        let _opening = lock(&self.opening);
        if let Some(vault) = self.existing(id) {
            return Ok(vault);
        }
        let vault = Arc::new(Vault::open(&self.path(id, "redb"), id, new)?);
        lock(&self.vaults).insert(id, vault.clone());
        Ok(vault)
    }

    fn path(&self, dispute: Hash, ending: &str) -> PathBuf {
        self.directory.join(format!("{dispute}.{ending}"))
    }

    pub fn receipts_path(&self, dispute: Hash) -> PathBuf {
        self.path(dispute, "receipts.jsonl")
    }

    pub fn vaults(&self) -> Vec<Arc<Vault>> {
        lock(&self.vaults).values().cloned().collect()
    }

    pub fn finished_bytes(&self) -> u64 {
        let finished =
            self.vaults().into_iter().filter(|vault| !matches!(vault.ending(), Ok(None)));
        finished.map(|vault| vault.bytes()).sum()
    }

    pub fn existing(&self, dispute: Hash) -> Option<Arc<Vault>> {
        lock(&self.vaults).get(&dispute).cloned()
    }

    /// The vault of `challenge`, made if need be. Only that dispute's task calls this.
    pub fn vault(&self, challenge: &Challenge) -> Result<Arc<Vault>, StoreError> {
        let vault = self.load(challenge.id(), Some(challenge))?;
        if vault.ending()?.is_some() {
            vault.reopen()?;
        }
        Ok(vault)
    }

    /// Deletes the disputes that ended more than `keep` ago, and returns the states that went
    /// with them.
    pub fn prune(&self, keep: Duration) -> Vec<Hash> {
        let ended = |vault: Arc<Vault>| Some((vault.ending().ok()??, vault));
        let mut finished: Vec<_> = self.vaults().into_iter().filter_map(ended).collect();
        finished.sort_by_key(|(ending, _)| std::cmp::Reverse(ending.at));
        let mut gone = Vec::new();
        for (newer, (ending, vault)) in finished.into_iter().enumerate() {
            if newer >= MAX_FINISHED || unix_seconds().saturating_sub(ending.at) > keep.as_secs() {
                let id = vault.challenge.id();
                lock(&self.vaults).remove(&id);
                let _ = [self.receipts_path(id), self.path(id, DONE)].map(fs::remove_file);
                match fs::remove_file(vault.store.path()) {
                    Ok(()) => tracing::info!(dispute = %id.short(), "pruned"),
                    Err(error) => tracing::warn!("{}", StoreError::io(vault.store.path(), error)),
                }
                gone.extend(ending.final_state.into_iter().chain([vault.challenge.initial_hash]));
            }
        }
        gone
    }
}

impl Source for Shelf {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        self.vaults().iter().find_map(|vault| vault.get(name))
    }
}
