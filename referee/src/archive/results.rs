//! What the store keeps of a finished dispute, so that the referee can sign its outcome with no replay.

use super::{Archive, RECORDS};
use prt_audit::internal::Ledger;
use prt_protocol::{Hash, Move, PartyId, codec};
use prt_records::{
    Absences, Details, Entries, Signed,
    transcript::{Input, Record},
};
use prt_storage::{Store, StoreError};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::de::DeserializeOwned;

type ByDispute<'a> = TableDefinition<'a, [u8; 32], &'static [u8]>;

/// For each finished dispute: its `Details`, its `Absences`, and the `Entries` of the winners that those
/// details list.
const RESULTS: ByDispute = TableDefinition::new("results");
const ABSENCES: ByDispute = TableDefinition::new("absences");
const ENTRIES: ByDispute = TableDefinition::new("entries");
/// Every member of each winning team.
const WINNERS: TableDefinition<([u8; 32], [u8; 32]), ()> = TableDefinition::new("winners");
/// For each winner that the details have no room for, the index of its entry's record.
const ENTRY_RECORDS: TableDefinition<([u8; 32], [u8; 32]), u64> =
    TableDefinition::new("entry records");

pub(super) fn create_tables(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    for table in [RESULTS, ABSENCES, ENTRIES] {
        transaction.open_table(table)?;
    }
    transaction.open_table(WINNERS)?;
    transaction.open_table(ENTRY_RECORDS)?;
    Ok(())
}

fn move_of(record: Record) -> Option<Signed<Move>> {
    if let Input::Move(mv) = record.input { Some(mv) } else { None }
}

/// The indexes of the records with the entries of the winners that a dispute's details list.
fn listed_entry_records(ledger: &Ledger) -> impl Iterator<Item = u64> {
    let rules = ledger.rules();
    rules.winners().take(Details::MAX_PARTIES).filter_map(|party| rules.entry_record(party))
}

/// Stores the result of a dispute whose records are in the database.
pub(super) fn put(transaction: &WriteTransaction, ledger: &Ledger) -> Result<(), redb::Error> {
    let mut entries = Entries::default();
    let records = transaction.open_table(RECORDS)?;
    for index in listed_entry_records(ledger) {
        if let Some(row) = records.get((ledger.rules().id().0, index))?
            && let Some(entry) = move_of(Store::decode(row.value())?)
        {
            entries.push(entry);
        }
    }
    put_with(transaction, ledger, &entries)
}

fn put_with(
    transaction: &WriteTransaction,
    ledger: &Ledger,
    entries: &Entries,
) -> Result<(), redb::Error> {
    let rules = ledger.rules();
    let id = rules.id().0;
    for (table, value) in [
        (RESULTS, codec::encode(&ledger.details(rules.now()))),
        (ABSENCES, codec::encode(&Absences::of(rules))),
        (ENTRIES, codec::encode(entries)),
    ] {
        transaction.open_table(table)?.insert(id, &value[..])?;
    }
    let mut winners = transaction.open_table(WINNERS)?;
    let mut entry_records = transaction.open_table(ENTRY_RECORDS)?;
    for (rank, party) in rules.winners().enumerate() {
        winners.insert((id, party.0), ())?;
        if rank >= Details::MAX_PARTIES
            && let Some(index) = rules.entry_record(party)
        {
            entry_records.insert((id, party.0), index)?;
        }
    }
    Ok(())
}

pub(super) fn remove(transaction: &WriteTransaction, dispute: Hash) -> Result<(), redb::Error> {
    let id = dispute.0;
    for table in [RESULTS, ABSENCES, ENTRIES] {
        transaction.open_table(table)?.remove(id)?;
    }
    let parties = (id, [0; 32])..=(id, [u8::MAX; 32]);
    transaction.open_table(WINNERS)?.retain_in(parties.clone(), |_, _| false)?;
    transaction.open_table(ENTRY_RECORDS)?.retain_in(parties, |_, _| false)?;
    Ok(())
}

impl Archive {
    fn get<T: DeserializeOwned>(
        &self,
        table: ByDispute,
        dispute: Hash,
    ) -> Result<Option<T>, StoreError> {
        self.store.read(|transaction| {
            let table = transaction.open_table(table)?;
            table.get(dispute.0)?.map(|row| Store::decode(row.value())).transpose()
        })
    }

    /// The details of a finished dispute.
    pub fn result(&self, dispute: Hash) -> Result<Option<Details>, StoreError> {
        self.get(RESULTS, dispute)
    }

    pub fn absences(&self, dispute: Hash) -> Result<Option<Absences>, StoreError> {
        self.get(ABSENCES, dispute)
    }

    /// The entries of the winners that the dispute's details list, and of those `asked` for.
    pub fn entries(&self, dispute: Hash, asked: &[PartyId]) -> Result<Entries, StoreError> {
        let mut entries: Entries = self.get(ENTRIES, dispute)?.unwrap_or_default();
        for party in asked {
            let index = self.store.read(|transaction| {
                let table = transaction.open_table(ENTRY_RECORDS)?;
                Ok(table.get((dispute.0, party.0))?.map(|row| row.value()))
            })?;
            if let Some(index) = index {
                self.push_entry(&mut entries, dispute, index)?;
            }
        }
        Ok(entries)
    }

    fn push_entry(
        &self,
        entries: &mut Entries,
        dispute: Hash,
        index: u64,
    ) -> Result<(), StoreError> {
        if let Some(entry) = self.records(dispute, index, 1)?.pop().and_then(move_of) {
            entries.push(entry);
        }
        Ok(())
    }

    pub fn has_won(&self, dispute: Hash, party: &PartyId) -> Result<bool, StoreError> {
        self.store.read(|transaction| {
            Ok(transaction.open_table(WINNERS)?.get((dispute.0, party.0))?.is_some())
        })
    }

    /// Stores the results of the disputes that finished under an earlier release, which kept less of
    /// them. The newest come first, and one that cannot be read does not stop the rest.
    pub fn complete_old_results(&self) -> Result<(), StoreError> {
        let summaries = self.listings(usize::MAX)?.into_iter().map(|listing| listing.summary);
        let finished = summaries.filter(|summary| summary.outcome.is_some());
        finished.map(|summary| self.complete_result(summary.dispute)).fold(Ok(()), Result::and)
    }

    fn complete_result(&self, dispute: Hash) -> Result<(), StoreError> {
        if self.absences(dispute)?.is_some() {
            return Ok(());
        }
        let ledger = self.replay(dispute)?;
        let mut entries = Entries::default();
        for index in listed_entry_records(&ledger) {
            self.push_entry(&mut entries, dispute, index)?;
        }
        self.store.write(|transaction| put_with(transaction, &ledger, &entries))
    }
}
