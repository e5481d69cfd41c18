//! A database that is open only while it is needed.

use parking_lot::RwLock;
use prt_storage::{Store, StoreError};
use redb::{ReadTransaction, WriteTransaction};
use std::{
    fmt,
    path::{Path, PathBuf},
};

type Open = Box<dyn Fn(&Path) -> Result<Store, StoreError> + Send + Sync>;

/// Each use opens it if it is closed.
pub(crate) struct LazyStore {
    path: PathBuf,
    open: Open,
    store: RwLock<Option<Store>>,
}

impl LazyStore {
    /// `store` is the database at `path`, if that is open already.
    pub fn new(
        path: PathBuf,
        store: Option<Store>,
        open: impl Fn(&Path) -> Result<Store, StoreError> + Send + Sync + 'static,
    ) -> Self {
        Self { path, open: Box::new(open), store: RwLock::new(store) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_open(&self) -> bool {
        self.store.read().is_some()
    }

    /// Frees its file and its memory, once the calls under way have returned.
    pub fn close(&self) {
        *self.store.write() = None;
    }

    /// `call` must not use this store again.
    pub fn with<T>(
        &self,
        call: impl FnOnce(&Store) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        loop {
            if let Some(store) = &*self.store.read() {
                return call(store);
            }
            let mut store = self.store.write();
            if store.is_none() {
                *store = Some((self.open)(&self.path)?);
            }
        }
    }

    pub fn read<T>(
        &self,
        read: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        self.with(|store| store.read(read))
    }

    pub fn write<T>(
        &self,
        write: impl FnOnce(&WriteTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, StoreError> {
        self.with(|store| store.write(write))
    }

    /// Gives the space of what was deleted back to the file system, if it is open.
    pub fn compact(&mut self) -> Result<(), StoreError> {
        self.store.get_mut().as_mut().map_or(Ok(()), Store::compact)
    }

    /// The error for content that makes no sense.
    pub fn damaged(&self, cause: impl fmt::Display) -> StoreError {
        StoreError::Damaged(self.path.clone(), cause.to_string())
    }
}

impl fmt::Debug for LazyStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LazyStore({})", self.path.display())
    }
}
