//! The referee's store: every log, an index of disputes, and the transcripts beside them.

use crate::{Auditor, ledger::Ledger};
use prt_network::{
    RecordV2 as Record, Store, StoreError, lines,
    wire::{Details, MAX_RESPONSE_BYTES, Summary},
};
use prt_protocol::{Hash, Millis, PartyId, codec};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, File},
    io::{self, BufWriter},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

const KIND: &str = "referee store";
const VERSION: u32 = 2;
const RECORDS: TableDefinition<([u8; 32], u64), &[u8]> = TableDefinition::new("records");
const DISPUTES: TableDefinition<[u8; 32], &[u8]> = TableDefinition::new("disputes");
/// Disputes by the time that they opened.
const OPENED: TableDefinition<(u64, [u8; 32]), ()> = TableDefinition::new("opened");
/// The peer that sent each challenge, which serves its initial state. It is never pruned.
const SENDERS: TableDefinition<[u8; 32], [u8; 32]> = TableDefinition::new("senders");
/// The details of each finished dispute, and every member of its winning team.
const RESULTS: TableDefinition<[u8; 32], &[u8]> = TableDefinition::new("results");
const WINNERS: TableDefinition<([u8; 32], [u8; 32]), ()> = TableDefinition::new("winners");
/// A page of records stops here, so that one more of the largest still fits in a response.
const PAGE_BYTES: usize = MAX_RESPONSE_BYTES - (64 << 10);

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
    transaction.open_table(RESULTS)?;
    transaction.open_table(WINNERS)?;
    Ok(())
}

fn put_result(transaction: &WriteTransaction, ledger: &Ledger) -> Result<(), redb::Error> {
    let (id, details) = (ledger.rules().id().0, ledger.details(ledger.rules().now()));
    transaction.open_table(RESULTS)?.insert(id, &codec::encode(&details)[..])?;
    let mut winners = transaction.open_table(WINNERS)?;
    for party in ledger.rules().winners() {
        winners.insert((id, party.0), ())?;
    }
    Ok(())
}

impl Archive {
    pub fn open(directory: &Path) -> Result<Self, StoreError> {
        let path = directory.join("referee.redb");
        let (store, version) = Store::open_versions(&path, KIND, 1..=VERSION, create_tables)?;
        if version < VERSION {
            store.upgrade(KIND, VERSION, create_tables)?;
        }
        let transcripts = directory.join("transcripts");
        fs::create_dir_all(&transcripts).map_err(|error| StoreError::io(&transcripts, error))?;
        Ok(Self { store: Arc::new(store), transcripts })
    }

    pub fn damaged(&self, cause: impl std::fmt::Display) -> StoreError {
        self.store.damaged(cause)
    }

    /// Adds records, and where their disputes stand at these times, in one durable step.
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
            for (dispute, sender) in senders {
                transaction.open_table(SENDERS)?.insert(dispute.0, sender.0)?;
            }
            let mut disputes = transaction.open_table(DISPUTES)?;
            for (ledger, time) in ledgers {
                if ledger.is_closed() {
                    put_result(transaction, ledger)?;
                }
                let summary = ledger.summary(time);
                let id = summary.dispute.0;
                let old = disputes
                    .get(id)?
                    .map(|old| Store::decode::<Listing>(old.value()))
                    .transpose()?;
                if old.is_none() {
                    transaction.open_table(OPENED)?.insert((now, id), ())?;
                }
                let listing =
                    Listing { opened: old.map_or(now, |old| old.opened), changed: now, summary };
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
        self.store.read(|transaction| {
            let (mut records, mut bytes) = (Vec::new(), 0);
            let table = transaction.open_table(RECORDS)?;
            for row in table.range((dispute.0, from)..=(dispute.0, u64::MAX))?.take(limit) {
                let (_, value) = row?;
                records.push(Store::decode(value.value())?);
                bytes += value.value().len();
                if bytes > PAGE_BYTES {
                    break;
                }
            }
            Ok(records)
        })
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
                auditor.push_v2(&record).map_err(|fault| self.damaged(fault))?;
            }
        }
        auditor.into_ledger().ok_or_else(|| self.damaged("a log is empty"))
    }

    /// The details of a finished dispute.
    pub fn result(&self, dispute: Hash) -> Result<Option<Details>, StoreError> {
        self.store.read(|transaction| {
            let table = transaction.open_table(RESULTS)?;
            table.get(dispute.0)?.map(|row| Store::decode(row.value())).transpose()
        })
    }

    pub fn has_won(&self, dispute: Hash, party: &PartyId) -> Result<bool, StoreError> {
        self.store.read(|transaction| {
            Ok(transaction.open_table(WINNERS)?.get((dispute.0, party.0))?.is_some())
        })
    }

    /// Stores the result of a dispute that finished in a store of version 1, which kept only its log.
    pub fn complete_result(&self, dispute: Hash) -> Result<(), StoreError> {
        if self.result(dispute)?.is_some() {
            return Ok(());
        }
        let ledger = self.replay(dispute)?;
        self.store.write(|transaction| put_result(transaction, &ledger))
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

    /// Writes the transcript of a finished dispute, unless it is there.
    pub fn write_transcript(&self, dispute: Hash) -> Result<(), StoreError> {
        let path = self.transcript(dispute);
        if path.exists() {
            return Ok(());
        }
        let draft = path.with_extension("new");
        let write = || {
            let mut file = BufWriter::new(File::create(&draft)?);
            for page in self.pages(dispute, 0) {
                for record in page.map_err(io::Error::other)? {
                    lines::write_record(&mut file, &record)?;
                }
            }
            file.into_inner()?.sync_all()?;
            fs::rename(&draft, &path)
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&draft);
            StoreError::io(&path, error)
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
            let _ = fs::remove_file(self.transcript(summary.dispute));
            self.store.write(|transaction| {
                transaction
                    .open_table(RECORDS)?
                    .retain_in((id, 0)..=(id, u64::MAX), |_, _| false)?;
                transaction
                    .open_table(WINNERS)?
                    .retain_in((id, [0; 32])..=(id, [u8::MAX; 32]), |_, _| false)?;
                transaction.open_table(RESULTS)?.remove(id)?;
                transaction.open_table(DISPUTES)?.remove(id)?;
                transaction.open_table(OPENED)?.remove((opened, id))?;
                Ok(())
            })?;
            tracing::info!(dispute = %summary.dispute.short(), "pruned");
        }
        Ok(())
    }
}
