//! An embedded database that is marked with its kind and its format version.

use crate::durability::{Durability, Unsynced};
use prt_protocol::codec;
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};
use serde::de::DeserializeOwned;
use std::{
    fmt, io,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

const FORMAT: TableDefinition<&str, u32> = TableDefinition::new("format");
const CACHE_BYTES: usize = 4 << 20;

/// Why a data directory or a file in it cannot be used. None of these changes what is stored.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// Another process has it open.
    #[error("{} is in use by another prt process", .0.display())]
    InUse(PathBuf),
    /// There is no room to write.
    #[error("cannot write {}: the disk is full; free some space and start again, nothing stored is lost", .0.display())]
    Full(PathBuf),
    /// The content is not what was written.
    #[error("{} is damaged ({}); restore it from a backup, or move it away to start afresh", .0.display(), .1)]
    Damaged(PathBuf, String),
    /// A later release wrote it.
    #[error("{} has format version {}, which this prt does not know; use a newer prt", .0.display(), .1)]
    Version(PathBuf, u32),
    /// The directory has a store, but no key.
    #[error("{}/key is missing, and the store beside it belongs to that key; restore the key from a backup, or move the directory away to start afresh with a new id", .0.display())]
    KeyMissing(PathBuf),
    /// The store was written under another key, whose peer id this is.
    #[error("{}/key is not the key of {}, which the store beside it belongs to", .0.display(), .1)]
    WrongKey(PathBuf, String),
    /// Any other I/O error.
    #[error("cannot use {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
}

impl StoreError {
    /// What an I/O error on `path` means.
    pub fn io(path: &Path, error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, InvalidData, QuotaExceeded, StorageFull, UnexpectedEof};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::Full(path.into()),
            InvalidData | UnexpectedEof => Self::Damaged(path.into(), error.to_string()),
            _ => Self::Io(path.into(), error),
        }
    }

    fn database(path: &Path, error: redb::Error) -> Self {
        match error {
            redb::Error::DatabaseAlreadyOpen => Self::InUse(path.into()),
            redb::Error::Io(error) => Self::io(path, error),
            redb::Error::PreviousIo => Self::io(path, io::Error::other("an earlier write failed")),
            other => Self::Damaged(path.into(), other.to_string()),
        }
    }
}

/// One redb file. Each write is atomic, and on disk when it returns.
pub struct Store {
    path: PathBuf,
    database: Database,
}

impl Store {
    /// Opens the store at `path` after checking every page, or makes it with the tables that `create`
    /// opens. A crash leaves no half-made store, so an empty file is a damaged one.
    ///
    /// # Errors
    ///
    /// If the file is in use, damaged, of another kind or version, or cannot be read or written.
    pub fn open(
        path: &Path,
        kind: &str,
        version: u32,
        create: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<Self, StoreError> {
        Self::open_versions(path, kind, version..=version, create).map(|opened| opened.0)
    }

    /// Like [`open`](Self::open), for a store of any of `versions`, which it returns too. A new store
    /// gets the last of them.
    ///
    /// # Errors
    ///
    /// As for `open`.
    pub fn open_versions(
        path: &Path,
        kind: &str,
        versions: RangeInclusive<u32>,
        create: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<(Self, u32), StoreError> {
        Self::open_with(Durability::Synced, path, kind, versions, create)
    }

    /// [`open_versions`](Self::open_versions), with the durability of a data directory.
    #[doc(hidden)]
    pub fn open_with(
        durability: Durability,
        path: &Path,
        kind: &str,
        versions: RangeInclusive<u32>,
        create: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<(Self, u32), StoreError> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES);
        let failed = |error: redb::DatabaseError| StoreError::database(path, error.into());
        if !path.try_exists().map_err(|error| StoreError::io(path, error))? {
            let draft = path.with_extension("new");
            let _ = std::fs::remove_file(&draft);
            let database = match durability {
                Durability::Synced => builder.create(&draft),
                Durability::Unsynced => builder.create_with_backend(Unsynced::open(&draft)?),
            };
            let store = Self { path: path.into(), database: database.map_err(failed)? };
            store.upgrade(kind, *versions.end(), create)?;
            std::fs::rename(&draft, path)
                .and_then(|()| durability.sync_parent(path))
                .map_err(|error| StoreError::io(path, error))?;
            return Ok((store, *versions.end()));
        }
        builder.set_check_integrity_on_open(true);
        let database = match durability {
            Durability::Synced => builder.open(path),
            Durability::Unsynced => builder.create_with_backend(Unsynced::open(path)?),
        };
        let store = Self { path: path.into(), database: database.map_err(failed)? };
        match store
            .read(|transaction| Ok(transaction.open_table(FORMAT)?.get(kind)?.map(|v| v.value())))?
        {
            Some(found) if versions.contains(&found) => Ok((store, found)),
            Some(found) => Err(StoreError::Version(path.into(), found)),
            None => Err(store.damaged(format!("it is no {kind}"))),
        }
    }

    /// Runs `change` and marks the store as being of `version`, both or neither.
    ///
    /// # Errors
    ///
    /// As for [`write`](Self::write).
    pub fn upgrade(
        &self,
        kind: &str,
        version: u32,
        change: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<(), StoreError> {
        self.write(|transaction| {
            transaction.open_table(FORMAT)?.insert(kind, version)?;
            change(transaction)
        })
    }

    /// Gives the space of what was deleted back to the file system.
    #[doc(hidden)]
    pub fn compact(&mut self) -> Result<(), StoreError> {
        let compacted = self.database.compact(redb::CompactionMode::default());
        compacted.map(drop).map_err(|error| StoreError::database(&self.path, error.into()))
    }

    /// Decodes a stored value, within [`read`](Self::read) or [`write`](Self::write).
    ///
    /// # Errors
    ///
    /// If the bytes are no `T`. The store then counts as damaged.
    pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, redb::Error> {
        codec::decode(bytes).map_err(|error| redb::Error::Corrupted(error.to_string()))
    }

    /// Runs `read` on a consistent view.
    ///
    /// # Errors
    ///
    /// If `read` fails, or the file cannot be read.
    pub fn read<T>(
        &self,
        read: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let result = self.database.begin_read().map_err(Into::into).and_then(|view| read(&view));
        result.map_err(|error| StoreError::database(&self.path, error))
    }

    /// Runs `write`, and commits all of it or nothing.
    ///
    /// # Errors
    ///
    /// If `write` fails, or the commit does, for example on a full disk.
    pub fn write<T>(
        &self,
        write: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        let attempt = || {
            let mut transaction = self.database.begin_write()?;
            // With one phase, damage to the last commit would pass for a crash during it, and the
            // store would silently forget what it had promised.
            transaction.set_two_phase_commit(true);
            let value = write(&transaction)?;
            transaction.commit()?;
            Ok(value)
        };
        attempt().map_err(|error| StoreError::database(&self.path, error))
    }

    /// The error for content that makes no sense.
    pub fn damaged(&self, cause: impl fmt::Display) -> StoreError {
        StoreError::Damaged(self.path.clone(), cause.to_string())
    }

    /// The path of the database's file.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Store({})", self.path.display())
    }
}
