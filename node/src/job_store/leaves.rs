//! The commitments in a job's store. It holds one for each stage, whole or in part.

use super::JobStore;
use prt_protocol::{Hash, Interval, Leaves, PartyId, codec};
use prt_storage::{Store, StoreError};
use redb::{ReadableTable, TableDefinition, TableError, WriteTransaction};
use std::collections::HashMap;

/// By stride and row number: the interval, and up to [`RUNS_PER_ROW`] runs of its leaves.
type LeavesTable<'a> = TableDefinition<'a, (u8, u32), &'static [u8]>;
type Row = (Interval, Vec<(Hash, u64)>);

const SHARED: &str = "leaves";
const RUNS_PER_ROW: usize = 1 << 14;

/// The disputes of a panel have inner tournaments over different intervals, so each has a table of its own
/// for those.
fn table_name(owner: Option<PartyId>) -> String {
    owner.map_or(SHARED.into(), |referee| format!("{SHARED} {}", Hash::from(referee)))
}

pub(super) fn create_table(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    transaction.open_table(LeavesTable::new(SHARED))?;
    Ok(())
}

impl JobStore {
    /// Replaces the leaves of the stage of `interval`: those of the dispute with `owner`, or else the shared
    /// ones.
    pub fn put_leaves(
        &self,
        owner: Option<PartyId>,
        interval: Interval,
        leaves: &Leaves,
    ) -> Result<(), StoreError> {
        let name = table_name(owner);
        let stride = interval.stride.0;
        self.database.write(|transaction| {
            let mut table = transaction.open_table(LeavesTable::new(&name))?;
            table.retain_in((stride, 0)..=(stride, u32::MAX), |_, _| false)?;
            let mut runs = leaves.runs().peekable();
            for row in 0.. {
                if runs.peek().is_none() {
                    break;
                }
                let runs: Vec<_> = runs.by_ref().take(RUNS_PER_ROW).collect();
                table.insert((stride, row), &codec::encode(&(interval, runs))[..])?;
            }
            Ok(())
        })
    }

    /// The shared leaves of each stage.
    pub fn leaves(&self) -> Result<HashMap<Interval, Leaves>, StoreError> {
        self.database.read(|transaction| {
            let mut all = HashMap::<Interval, Leaves>::new();
            for row in transaction.open_table(LeavesTable::new(SHARED))?.iter()? {
                let (interval, runs): Row = Store::decode(row?.1.value())?;
                let leaves = all.entry(interval).or_default();
                runs.into_iter().for_each(|(hash, count)| leaves.push_repeated(hash, count));
            }
            Ok(all)
        })
    }

    /// The leaves of `interval`, if all of them are stored.
    pub fn whole_leaves(
        &self,
        owner: Option<PartyId>,
        interval: Interval,
    ) -> Result<Option<Leaves>, StoreError> {
        let name = table_name(owner);
        let stride = interval.stride.0;
        self.database.read(|transaction| {
            let table = match transaction.open_table(LeavesTable::new(&name)) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(None),
                table => table?,
            };
            let mut leaves = Leaves::default();
            for row in table.range((stride, 0)..=(stride, u32::MAX))? {
                let (stored, runs): Row = Store::decode(row?.1.value())?;
                if stored != interval {
                    return Ok(None);
                }
                runs.into_iter().for_each(|(hash, count)| leaves.push_repeated(hash, count));
            }
            Ok((leaves.len() == interval.leaves()).then_some(leaves))
        })
    }
}
