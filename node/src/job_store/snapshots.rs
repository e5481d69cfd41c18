//! A job's states. Its store lists them, and the node's chunk store holds them.

use super::JobStore;
use parking_lot::MutexGuard;
use prt_emulator_core::{ChunkIndex, Snapshot};
use prt_network::wire::ChunkName;
use prt_protocol::{Hash, Step};
use prt_storage::StoreError;
use prt_transfer::chunks::{ChunkSink, ChunkSource, name, parts_in, state_drive_hash};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use std::{collections::BTreeSet, time::Duration};

/// The state hash of each completely stored snapshot, by step.
const SNAPSHOTS: TableDefinition<u64, [u8; 32]> = TableDefinition::new("snapshots");

pub(super) fn create_table(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    transaction.open_table(SNAPSHOTS)?;
    Ok(())
}

impl JobStore {
    /// Lock this to add or remove a snapshot. One is pinned before it is listed, and must stay so meanwhile.
    pub fn lock_snapshots(&self) -> MutexGuard<'_, ()> {
        self.snapshots_lock.lock()
    }

    /// The initial state and the listed snapshots.
    pub(super) fn states(&self) -> Result<BTreeSet<Hash>, StoreError> {
        let listed = self.snapshots()?.into_iter().map(|(_, state)| state);
        Ok(listed.chain([self.challenge.initial_hash]).collect())
    }

    /// Makes the list and the chunk store agree, after a crash or the loss of that store.
    pub(super) fn recover_snapshots(&self) -> Result<(), StoreError> {
        self.chunks.set_pins(self.id, &self.states()?)?;
        for (step, state) in self.snapshots()? {
            if !self.chunks.has_state(state)? {
                self.remove_snapshot(step)?;
            }
        }
        Ok(())
    }

    /// Stores the chunks of `snapshot` that are new. The snapshot is listed only after them, so a crash never
    /// leaves a listed snapshot incomplete.
    pub fn put_snapshot(&self, snapshot: &Snapshot) -> Result<(), StoreError> {
        let _only_writer = self.lock_snapshots();
        let state = snapshot.state_hash();
        let index = ChunkIndex::new(snapshot);
        let copy = || self.chunks.copy_state(self.id, state, |at| index.get(at.level, at.hash));
        // A page that is found damaged during one copy is written by the next.
        let is_whole = copy().and_then(|is_whole| Ok(is_whole || copy()?));
        if !matches!(is_whole, Ok(true)) {
            // What has been written may be what fills the disk.
            let _ = self.chunks.set_pins(self.id, &self.states()?);
            let _ = self.chunks.collect_garbage();
            is_whole?;
            return Err(self.database.damaged("the chunk store loses the pages of its states"));
        }
        self.database.write(|transaction| {
            transaction.open_table(SNAPSHOTS)?.insert(snapshot.step().0, state.0)?;
            Ok(())
        })
    }

    /// Forgets the snapshot at `step`. The chunks that only it needs become garbage.
    pub fn remove_snapshot(&self, step: Step) -> Result<(), StoreError> {
        self.database.write(|transaction| {
            transaction.open_table(SNAPSHOTS)?.remove(step.0)?;
            Ok(())
        })?;
        self.chunks.set_pins(self.id, &self.states()?)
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
            .sibling_from_chunks(state, step, |id| {
                self.get(&name(id)).or_else(|| self.unmigrated_chunk(&name(id)))
            })
            .map_err(|error| self.database.damaged(error))
    }

    /// The hashes of the state drives that a later job can get from here: those of the final and the initial
    /// state.
    pub(super) fn state_drives(&self, final_state: Option<Hash>) -> Vec<Hash> {
        let states = final_state.into_iter().chain([self.challenge.initial_hash]);
        let parts = states.filter_map(|state| Some(parts_in(self, state).ok()?.0));
        let stored = parts.filter(|parts| {
            let mut chunks = parts.state.iter().flat_map(|drive| drive.chunks());
            chunks.all(|id| self.has_whole(&name(&id)) || id.level() == 0)
        });
        stored.filter_map(|parts| state_drive_hash(&parts)).collect()
    }
}

impl ChunkSource for JobStore {
    fn get(&self, name: &ChunkName) -> Option<Vec<u8>> {
        self.chunks.get(name).map(|(bytes, _)| bytes)
    }
}

/// It takes the chunks of the job's initial state.
impl ChunkSink for JobStore {
    fn put(&self, chunks: Vec<(ChunkName, Vec<u8>)>) -> Result<(), StoreError> {
        self.chunks.put(self.id, &chunks)
    }

    fn has_whole(&self, name: &ChunkName) -> bool {
        self.chunks.has_whole(name)
    }
}
