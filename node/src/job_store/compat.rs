//! The stores of releases 1 and 2, which hold their own chunks.

use super::{JobStore, KIND, VERSION};
use prt_network::wire::ChunkName;
use prt_storage::StoreError;
use redb::{ReadOnlyTable, ReadableTable, TableDefinition, TableError};
use std::{cell::Cell, collections::BTreeSet};

const CHUNKS: TableDefinition<(u8, [u8; 32]), &[u8]> = TableDefinition::new("chunks");

type OldChunks = ReadOnlyTable<(u8, [u8; 32]), &'static [u8]>;

impl JobStore {
    fn old_chunks(&self) -> Result<Option<OldChunks>, StoreError> {
        self.database.read(|transaction| match transaction.open_table(CHUNKS) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(Some(table?)),
        })
    }

    /// A chunk of an old store whose migration has failed.
    pub fn unmigrated_chunk(&self, name: &ChunkName) -> Option<Vec<u8>> {
        let old = self.is_unmigrated.then(|| self.old_chunks())?.ok()??;
        Some(old.get((name.level, name.hash.0)).ok()??.value().to_vec())
    }

    /// Moves the chunks of an old store to the node's chunk store. If that fails, as on a full disk, the party
    /// plays on from the old table, and the next start tries again.
    pub(super) fn migrate_chunks(&mut self) {
        if let Err(error) = self.move_chunks() {
            tracing::error!("{error}");
            if self.old_chunks().is_ok_and(|old| old.is_none()) {
                return;
            }
            self.is_unmigrated = true;
            let _ = self.chunks.set_pins(self.id, &BTreeSet::new());
        }
    }

    fn move_chunks(&mut self) -> Result<(), StoreError> {
        let Some(old) = self.old_chunks()? else { return Ok(()) };
        let failure = Cell::new(None);
        let get = |name: &ChunkName| match old.get((name.level, name.hash.0)) {
            Ok(row) => row.map(|row| row.value().to_vec()),
            Err(error) => {
                failure.set(Some(error));
                None
            }
        };
        for state in self.states()? {
            self.chunks.copy_state(self.id, state, get)?;
        }
        if let Some(error) = failure.take() {
            return Err(self.database.damaged(error));
        }
        drop(old);
        self.database.with(|database| {
            database.upgrade(KIND, VERSION, |transaction| {
                transaction.delete_table(CHUNKS)?;
                Ok(())
            })
        })?;
        self.database.compact()
    }
}
