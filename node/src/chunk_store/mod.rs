//! The folder `chunks`: the states of all of a node's jobs, with each chunk stored once.
//!
//! A job pins the states that it needs. The store counts the references to each chunk, so adding or dropping a
//! state costs only what it does not share with others.

mod index;
mod page_file;
#[cfg(test)]
mod tests;

use crate::lazy_store::LazyStore;
use index::{
    CHUNKS, Change, Content, GARBAGE, PINS, Slots, WHOLE, key, read_row, root, stored_children,
};
use page_file::{PageFile, SLOT_BYTES};
use parking_lot::Mutex;
use prt_network::{runtime::now, wire::ChunkName};
use prt_protocol::Hash;
use prt_storage::{Store, StoreError, durability::Durability};
use prt_transfer::chunks::{Prefix, children};
use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata};
use std::{
    collections::{BTreeSet, HashSet},
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, Instant},
};

const VERSION: u32 = 1;
/// How long the store takes no chunks after its index has found the disk full. Each such failure makes all
/// readers wait while the index is checked.
const PAUSE_WHEN_FULL: Duration = Duration::from_secs(60);

/// The bytes that a file takes on disk. A database's file is sparse, so its length may be twice that.
pub(crate) fn file_bytes(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| file.blocks() * 512)
}

/// Every call may wait for the disk, but for [`bytes`](Self::bytes). A job is named by the id of its store.
#[derive(Debug)]
pub(crate) struct ChunkStore {
    durability: Durability,
    /// It is not open before the first write, so that a node can start on a full disk. It is also closed after a
    /// failure, since the database is of no use then until it is opened again.
    index: LazyStore,
    index_full_at: Mutex<Option<Instant>>,
    pages: PageFile,
    /// Held from the start of a transaction until the slots that it has freed are discarded.
    writing: Mutex<()>,
    /// The pages that could not be read since the last write.
    suspects: Mutex<HashSet<ChunkName>>,
    bytes: AtomicU64,
}

impl ChunkStore {
    pub fn open(data_dir: &Path, durability: Durability) -> Result<Self, StoreError> {
        let folder = data_dir.join("chunks");
        let pages_path = folder.join("pages.bin");
        let pages = fs::create_dir_all(&folder)
            .and_then(|()| durability.sync_parent(&folder))
            .and_then(|()| PageFile::open(&pages_path))
            .map_err(|error| StoreError::io(&pages_path, error))?;
        let store = Self {
            durability,
            index: LazyStore::new(folder.join("index.redb"), None, move |path| {
                let (kind, versions) = ("chunk store", VERSION..=VERSION);
                Ok(Store::open_with(durability, path, kind, versions, index::create_tables)?.0)
            }),
            index_full_at: Mutex::default(),
            pages,
            writing: Mutex::default(),
            suspects: Mutex::default(),
            bytes: AtomicU64::default(),
        };
        if store.measure()? == 0 {
            // The pages may be those of an index that was moved away.
            store.pages.file().set_len(0).map_err(|error| StoreError::io(&pages_path, error))?;
        }
        Ok(store)
    }

    fn with_index<T>(
        &self,
        call: impl FnOnce(&Store) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let result = self.index.with(call);
        if matches!(result, Err(StoreError::Full(_))) {
            *self.index_full_at.lock() = Some(now());
        }
        result.inspect_err(|_| self.index.close())
    }

    /// An index that is not there yet has the default of everything.
    fn read<T: Default>(
        &self,
        read: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        if !self.index.is_open() && matches!(self.index.path().try_exists(), Ok(false)) {
            return Ok(T::default());
        }
        self.with_index(|index| index.read(read))
    }

    fn write<T>(
        &self,
        write: impl FnOnce(&mut Change) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let _only_writer = self.writing.lock();
        let suspects = std::mem::take(&mut *self.suspects.lock());
        let mut slots = Slots::default();
        let written = self.with_index(|index| {
            let written = index.write(|transaction| {
                let mut change = Change::new(transaction, &self.pages, &mut slots)?;
                let pages = change.forget_damaged(&suspects)?;
                if pages > 0 {
                    tracing::warn!(pages, "the chunk store has dropped damaged pages");
                }
                let value = write(&mut change)?;
                drop(change);
                if !slots.written.is_empty() {
                    let synced = self.durability.sync(self.pages.file());
                    synced.inspect_err(|_| slots.has_failed = true).map_err(redb::Error::Io)?;
                }
                Ok(value)
            });
            // A failure of the page file leaves the index in order.
            if slots.has_failed { Ok(written) } else { written.map(Ok) }
        })?;
        self.pages.discard(if slots.has_failed { slots.written } else { slots.freed });
        self.measure()?;
        written
    }

    /// Like [`write`](Self::write), for a change that adds chunks.
    fn add<T>(
        &self,
        write: impl FnOnce(&mut Change) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        if self.index_full_at.lock().is_some_and(|at| now() - at < PAUSE_WHEN_FULL) {
            return Err(StoreError::Full(self.index.path().into()));
        }
        self.write(write)
    }

    /// Brings [`bytes`](Self::bytes) up to date, and returns the part of it that is pages.
    fn measure(&self) -> Result<u64, StoreError> {
        let pages = self.read(index::page_bytes)?;
        self.bytes.store(pages + file_bytes(self.index.path()), Ordering::Relaxed);
        Ok(pages)
    }

    /// The bytes that the whole store takes on disk.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// About the bytes that the states of `job` would take if it were the only job.
    pub fn bytes_of(&self, job: Hash) -> Result<u64, StoreError> {
        let mut unvisited: Vec<_> = self.pins_of(job)?.into_iter().map(root).collect();
        self.read(|transaction| {
            let chunks = transaction.open_table(CHUNKS)?;
            let mut found = HashSet::new();
            while let Some(name) = unvisited.pop() {
                if found.insert(name) && name.level > 0 {
                    unvisited.extend(stored_children(&chunks, &name)?.unwrap_or_default());
                }
            }
            Ok(found.len() as u64 * SLOT_BYTES)
        })
    }

    /// The chunk, and the start of the id of the job that stored it.
    pub fn get(&self, name: &ChunkName) -> Option<(Vec<u8>, Prefix)> {
        let row = self.read(|transaction| read_row(&transaction.open_table(CHUNKS)?, name));
        let row = row.ok()??;
        let bytes = match row.content? {
            Content::Inner(bytes) => Some(bytes),
            Content::Page(place) => self.pages.read(place),
        };
        if bytes.is_none() {
            self.suspects.lock().insert(*name);
        }
        Some((bytes?, row.writer))
    }

    /// Whether an inner chunk and all below it are known to be stored.
    pub fn has_whole(&self, name: &ChunkName) -> bool {
        let is_marked = |transaction: &ReadTransaction| {
            Ok(transaction.open_table(WHOLE)?.get(key(name))?.is_some())
        };
        let is_trusted = self.suspects.lock().is_empty();
        is_trusted && self.read(is_marked).unwrap_or(false)
    }

    /// Whether all of `state` is stored.
    pub fn has_state(&self, state: Hash) -> Result<bool, StoreError> {
        Ok(self.has_whole(&root(state)) || self.write(|change| change.mark_whole(&root(state)))?)
    }

    /// Stores `chunks` of a state that `job` has pinned. Each must come after its parent.
    pub fn put(&self, job: Hash, chunks: &[(ChunkName, Vec<u8>)]) -> Result<(), StoreError> {
        let mut chunks = chunks.iter();
        while chunks.len() > 0 {
            self.add(|change| {
                while !change.is_full()
                    && let Some((name, bytes)) = chunks.next()
                {
                    change.put(job, name, bytes)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Pins `state` for `job`, and takes the chunks that the store lacks from `source`. Returns whether the
    /// state is whole then.
    pub fn copy_state(
        &self,
        job: Hash,
        state: Hash,
        source: impl Fn(&ChunkName) -> Option<Vec<u8>>,
    ) -> Result<bool, StoreError> {
        let mut unvisited = vec![root(state)];
        let mut visited = HashSet::new();
        loop {
            let is_whole = self.add(|change| {
                change.pin(job, state)?;
                while !change.is_full() {
                    let Some(name) = unvisited.pop() else {
                        return change.mark_whole(&root(state)).map(Some);
                    };
                    if !change.is_whole(&name)?
                        && (name.level == 0 || visited.insert(name))
                        && let Some(bytes) = source(&name)
                    {
                        change.put(job, &name, &bytes)?;
                        unvisited.extend(children(&name, &bytes).into_iter().rev());
                    }
                }
                Ok(None)
            })?;
            if let Some(is_whole) = is_whole {
                return Ok(is_whole);
            }
        }
    }

    /// The jobs that have pins.
    pub fn jobs(&self) -> Result<BTreeSet<Hash>, StoreError> {
        self.read(|transaction| {
            let pins = transaction.open_table(PINS)?;
            pins.iter()?.map(|pin| Ok(Hash(pin?.0.value().0))).collect()
        })
    }

    fn pins_of(&self, job: Hash) -> Result<BTreeSet<Hash>, StoreError> {
        self.read(|transaction| {
            let pins = transaction.open_table(PINS)?;
            let own = pins.range((job.0, [0; 32])..=(job.0, [u8::MAX; 32]))?;
            own.map(|pin| Ok(Hash(pin?.0.value().1))).collect()
        })
    }

    /// Keeps `states` for `job`, and no others. What no job keeps stays until the next
    /// [`collect_garbage`](Self::collect_garbage).
    pub fn set_pins(&self, job: Hash, states: &BTreeSet<Hash>) -> Result<(), StoreError> {
        let old = self.pins_of(job)?;
        if old == *states {
            return Ok(());
        }
        self.write(|change| {
            states.difference(&old).try_for_each(|state| change.pin(job, *state))?;
            old.difference(states).try_for_each(|state| change.unpin(job, *state))
        })
    }

    /// Deletes the chunks that belong to no pinned state.
    pub fn collect_garbage(&self) -> Result<(), StoreError> {
        while self.read(|transaction| Ok(transaction.open_table(GARBAGE)?.len()?))? > 0 {
            self.write(|change| change.collect_garbage())?;
        }
        Ok(())
    }
}
