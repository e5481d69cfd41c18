//! The referee's store. Its database holds an index of all disputes, and the records of those under
//! way. A finished dispute's records move to two files: a record file to serve from, and a transcript
//! for users.

mod results;

use crate::record_file;
use prt_audit::{Auditor, internal::Ledger};
use prt_network::wire::MAX_RESPONSE_BYTES;
use prt_protocol::{Hash, Millis, PartyId, codec};
use prt_records::{Summary, lines, transcript::Record};
use prt_storage::{DataDir, Store, StoreError, durability::Durability};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

const KIND: &str = "referee store";
const VERSION: u32 = 3;
const RECORDS: TableDefinition<([u8; 32], u64), &[u8]> = TableDefinition::new("records");
const DISPUTES: TableDefinition<[u8; 32], &[u8]> = TableDefinition::new("disputes");
/// Disputes by the time that they opened.
const OPENED: TableDefinition<(u64, [u8; 32]), ()> = TableDefinition::new("opened");
/// The peer that sent each challenge, which serves its initial state. It is never pruned.
const SENDERS: TableDefinition<[u8; 32], [u8; 32]> = TableDefinition::new("senders");
/// A page of records stops here, so that one more of the largest still fits in a response.
const PAGE_BYTES: usize = MAX_RESPONSE_BYTES - (64 << 10);
/// Records deleted in one transaction, so that no move waits long for the store.
const DELETED_AT_ONCE: u64 = 4096;

/// A dispute as of its last record. Times are milliseconds since 1970.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub opened: u64,
    pub changed: u64,
    pub summary: Summary,
}

/// A handle to the store. Readers never wait for the writer.
#[derive(Debug, Clone)]
pub(crate) struct Archive {
    store: Arc<Store>,
    durability: Durability,
    record_files: PathBuf,
    transcripts: PathBuf,
}

fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

fn create_tables(transaction: &WriteTransaction) -> Result<(), redb::Error> {
    transaction.open_table(RECORDS)?;
    transaction.open_table(DISPUTES)?;
    transaction.open_table(OPENED)?;
    transaction.open_table(SENDERS)?;
    results::create_tables(transaction)
}

/// Lists a new dispute after all earlier ones, even if the host's clock has stood still or gone back.
/// Returns the time that it counts as opened at.
fn note_opening(transaction: &WriteTransaction, id: Hash, now: u64) -> Result<u64, redb::Error> {
    let mut table = transaction.open_table(OPENED)?;
    let opened = table.last()?.map_or(now, |(latest, _)| now.max(latest.value().0 + 1));
    table.insert((opened, id.0), ())?;
    Ok(opened)
}

impl Archive {
    pub fn open(directory: &DataDir) -> Result<Self, StoreError> {
        let durability = directory.durability;
        let directory = directory.path();
        let path = directory.join("referee.redb");
        let (store, version) =
            Store::open_with(durability, &path, KIND, 1..=VERSION, create_tables)?;
        if version < VERSION {
            store.upgrade(KIND, VERSION, create_tables)?;
        }
        let [record_files, transcripts] = ["logs", "transcripts"].map(|name| directory.join(name));
        for folder in [&record_files, &transcripts] {
            fs::create_dir_all(folder).map_err(|error| StoreError::io(folder, error))?;
        }
        Ok(Self { store: Arc::new(store), durability, record_files, transcripts })
    }

    /// Writes the file at `path`, whole and on disk, or not at all.
    fn write_whole(
        &self,
        path: &Path,
        write: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<(), StoreError> {
        let draft = path.with_extension("new");
        let attempt = || {
            let file = File::create(&draft)?;
            write(&file)?;
            self.durability.sync(&file)?;
            fs::rename(&draft, path)?;
            self.durability.sync_parent(path)
        };
        attempt().map_err(|error| {
            let _ = fs::remove_file(&draft);
            StoreError::io(path, error)
        })
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> StoreError {
        self.store.damaged(cause)
    }

    /// Adds `records`, and the summary of each of `ledgers` at its time, in one durable step. New disputes
    /// count as opened in the order of `ledgers`.
    pub fn append(
        &self,
        records: &[Record],
        senders: &[(Hash, PartyId)],
        ledgers: Vec<(&Ledger, Millis)>,
    ) -> Result<(), StoreError> {
        let now = unix_millis(SystemTime::now());
        self.store.write(|transaction| {
            let mut table = transaction.open_table(RECORDS)?;
            for record in records {
                let receipt = &record.receipt.body;
                table.insert((receipt.dispute.0, receipt.index), &codec::encode(record)[..])?;
            }
            // A result is made from these records.
            drop(table);
            for (dispute, sender) in senders {
                transaction.open_table(SENDERS)?.insert(dispute.0, sender.0)?;
            }
            let mut disputes = transaction.open_table(DISPUTES)?;
            for (ledger, time) in ledgers {
                if ledger.is_closed() {
                    results::put(transaction, ledger)?;
                }
                let summary = ledger.summary(time);
                let id = summary.dispute.0;
                let old = disputes
                    .get(id)?
                    .map(|old| Store::decode::<Listing>(old.value()))
                    .transpose()?;
                let opened = match old {
                    Some(old) => old.opened,
                    None => note_opening(transaction, summary.dispute, now)?,
                };
                let listing = Listing { opened, changed: now, summary };
                disputes.insert(id, &codec::encode(&listing)[..])?;
            }
            Ok(())
        })
    }

    /// Up to `limit` records from index `from`: as many as fit in a response.
    pub fn records(
        &self,
        dispute: Hash,
        from: u64,
        limit: usize,
    ) -> Result<Vec<Record>, StoreError> {
        let stored = self.store.read(|transaction| {
            let mut records = Vec::new();
            let mut bytes = 0;
            let table = transaction.open_table(RECORDS)?;
            // Once a dispute has its record file, record 0 is deleted first. So without it, read the
            // file.
            if table.get((dispute.0, 0))?.is_none() {
                return Ok(transaction
                    .open_table(DISPUTES)?
                    .get(dispute.0)?
                    .is_none()
                    .then_some(records));
            }
            for row in table.range((dispute.0, from)..=(dispute.0, u64::MAX))?.take(limit) {
                let (_, value) = row?;
                records.push(Store::decode(value.value())?);
                bytes += value.value().len();
                if bytes > PAGE_BYTES {
                    break;
                }
            }
            Ok(Some(records))
        })?;
        let path = self.record_file(dispute);
        let from_file = || {
            record_file::read(&path, from, limit, PAGE_BYTES)
                .map_err(|error| StoreError::io(&path, error))
        };
        stored.map_or_else(from_file, Ok)
    }

    /// The disputes that still have records in the database, each with the index of the first.
    fn in_database(&self) -> Result<Vec<(Listing, u64)>, StoreError> {
        self.store.read(|transaction| {
            let records = transaction.open_table(RECORDS)?;
            let disputes = transaction.open_table(DISPUTES)?;
            let mut found = Vec::new();
            let mut after = ([0; 32], 0);
            while let Some(row) = records.range(after..)?.next() {
                let (id, first) = row?.0.value();
                if let Some(listing) = disputes.get(id)? {
                    found.push((Store::decode(listing.value())?, first));
                }
                after = (id, u64::MAX);
            }
            Ok(found)
        })
    }

    /// The disputes under way, oldest first.
    pub fn unfinished(&self) -> Result<Vec<Hash>, StoreError> {
        let mut listings: Vec<_> = self.in_database()?.into_iter().map(|found| found.0).collect();
        listings.retain(|listing| listing.summary.outcome.is_none());
        listings.sort_by_key(|listing| listing.opened);
        Ok(listings.into_iter().map(|listing| listing.summary.dispute).collect())
    }

    /// Every record from index `from`, a page at a time.
    pub fn pages(
        &self,
        dispute: Hash,
        mut from: u64,
    ) -> impl Iterator<Item = Result<Vec<Record>, StoreError>> + use<> {
        let archive = self.clone();
        std::iter::from_fn(move || {
            let page = archive.records(dispute, from, usize::MAX);
            from = page.as_ref().map_or(u64::MAX, |page| from + page.len() as u64);
            (!page.as_ref().is_ok_and(Vec::is_empty)).then_some(page)
        })
    }

    /// The rules of a dispute after all its records.
    pub fn replay(&self, dispute: Hash) -> Result<Ledger, StoreError> {
        let mut auditor = Auditor::trusting();
        for page in self.pages(dispute, 0) {
            for record in page? {
                auditor.append(&record).map_err(|fault| self.damaged(fault))?;
            }
        }
        auditor.into_ledger().ok_or_else(|| self.damaged("a transcript is empty"))
    }

    pub fn sender(&self, dispute: Hash) -> Result<Option<PartyId>, StoreError> {
        self.store.read(|transaction| {
            Ok(transaction.open_table(SENDERS)?.get(dispute.0)?.map(|row| PartyId(row.value())))
        })
    }

    pub fn listing(&self, dispute: Hash) -> Result<Option<Listing>, StoreError> {
        self.store.read(|transaction| {
            transaction
                .open_table(DISPUTES)?
                .get(dispute.0)?
                .map(|row| Store::decode(row.value()))
                .transpose()
        })
    }

    /// The latest `limit` disputes, newest first.
    pub fn listings(&self, limit: usize) -> Result<Vec<Listing>, StoreError> {
        self.store.read(|transaction| {
            let disputes = transaction.open_table(DISPUTES)?;
            let mut listings = Vec::new();
            for row in transaction.open_table(OPENED)?.iter()?.rev().take(limit) {
                let listing = disputes.get(row?.0.value().1)?;
                listings
                    .extend(listing.map(|row| Store::decode::<Listing>(row.value())).transpose()?);
            }
            Ok(listings)
        })
    }

    fn transcript(&self, dispute: Hash) -> PathBuf {
        self.transcripts.join(format!("{dispute}.jsonl"))
    }

    fn record_file(&self, dispute: Hash) -> PathBuf {
        self.record_files.join(format!("{dispute}.log"))
    }

    /// Renames the transcript file of a dispute that is under way. One exists only if the store was
    /// restored from a backup. It shows what this referee signed, so it is kept.
    pub fn set_aside_transcript(&self, dispute: Hash) {
        let path = self.transcript(dispute);
        let now = unix_millis(SystemTime::now());
        let aside = path.with_extension(format!("superseded-{now}.jsonl"));
        if fs::rename(&path, &aside).is_ok() {
            tracing::warn!(
                "the store is older than the transcript {}, so its dispute is played again",
                aside.display()
            );
        }
    }

    /// Writes the record file and the transcript of each finished dispute, and then deletes its records
    /// from the database.
    pub fn export_finished(&self) -> Result<(), StoreError> {
        let finished = self
            .in_database()?
            .into_iter()
            .filter(|(listing, _)| listing.summary.outcome.is_some());
        finished
            .map(|(listing, first)| self.move_to_files(&listing.summary, first))
            .fold(Ok(()), Result::and)
    }

    fn move_to_files(
        &self,
        &Summary { dispute, records, .. }: &Summary,
        first: u64,
    ) -> Result<(), StoreError> {
        if first == 0 {
            let pages = || self.pages(dispute, 0).map(|page| page.map_err(io::Error::other));
            self.write_whole(&self.record_file(dispute), |file| {
                record_file::write(file, records, pages())
            })?;
            self.write_whole(&self.transcript(dispute), |file| {
                let mut writer = BufWriter::new(file);
                for page in pages() {
                    page?.iter().try_for_each(|record| lines::write_record(&mut writer, record))?;
                }
                writer.flush()
            })?;
        }
        (first..records).step_by(DELETED_AT_ONCE as usize).try_for_each(|from| {
            self.store.write(|transaction| {
                let some = (dispute.0, from)..(dispute.0, from + DELETED_AT_ONCE);
                Ok(transaction.open_table(RECORDS)?.retain_in(some, |_, _| false)?)
            })
        })
    }

    /// Deletes the disputes that ended more than `keep` ago, with their transcripts.
    pub fn prune(&self, keep: Duration) -> Result<(), StoreError> {
        let before = SystemTime::now().checked_sub(keep).map_or(0, unix_millis);
        for Listing { opened, changed, summary } in self.listings(usize::MAX)? {
            if summary.outcome.is_none() || changed > before {
                continue;
            }
            let id = summary.dispute.0;
            let _ = [self.transcript(summary.dispute), self.record_file(summary.dispute)]
                .map(fs::remove_file);
            self.store.write(|transaction| {
                transaction
                    .open_table(RECORDS)?
                    .retain_in((id, 0)..=(id, u64::MAX), |_, _| false)?;
                results::remove(transaction, summary.dispute)?;
                transaction.open_table(DISPUTES)?.remove(id)?;
                transaction.open_table(OPENED)?.remove((opened, id))?;
                Ok(())
            })?;
            tracing::info!(dispute = %summary.dispute.short(), "pruned");
        }
        Ok(())
    }
}
