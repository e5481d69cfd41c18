//! The stores of releases 1 and 2, which hold their own chunks.

use super::{JobStore, KIND, VERSION};
use prt_network::wire::ChunkName;
use prt_storage::StoreError;
use redb::{ReadableTable, TableDefinition, TableError};

const CHUNKS: TableDefinition<(u8, [u8; 32]), &[u8]> = TableDefinition::new("chunks");

impl JobStore {
    /// Moves the chunks of an old store to the node's chunk store. They are deleted here only once all are
    /// there, so after a failure the next start tries again.
    pub(super) fn migrate_chunks(&mut self) -> Result<(), StoreError> {
        let old = self.database.read(|transaction| match transaction.open_table(CHUNKS) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(Some(table?)),
        })?;
        let Some(old) = old else { return Ok(()) };
        let failure = std::cell::Cell::new(None);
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
        self.database.upgrade(KIND, VERSION, |transaction| {
            transaction.delete_table(CHUNKS)?;
            Ok(())
        })?;
        self.database.compact()
    }
}
