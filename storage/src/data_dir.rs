//! A role's folder: its key and its lock.

use crate::{StoreError, durability::Durability};
use prt_records::{Identity, PeerId};
use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};
use tempfile::{NamedTempFile, TempDir};

/// The file with the key of a data directory's account on a chain.
#[doc(hidden)]
pub const CHAIN_KEY_FILE: &str = "chain-key";
const KEY_TAG: &str = "prt-key";
const KEY_VERSION: u32 = 1;
/// Holds the peer id of the key, so that a key that was lost or replaced is noticed.
const OWNER: &str = "peer-id";
const LOCK_TRIES: u32 = 40;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

/// A data directory that this process alone holds.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    identity: Identity,
    /// How the stores in the directory write.
    #[doc(hidden)]
    pub durability: Durability,
    /// The system releases this lock however the process ends.
    _lock: File,
    _temporary: Option<TempDir>,
}

impl DataDir {
    /// Takes the directory, making it and its key if need be.
    ///
    /// # Errors
    ///
    /// If another process holds it, or it has a store whose key is missing or was replaced.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let identity = Self::identity_in(path)?;
        match read_owner(path).filter(|owner| *owner != identity.peer()) {
            Some(owner) if has_store(path) => {
                return Err(StoreError::WrongKey(path.into(), owner.to_string()));
            }
            // A store with no `peer-id` is from release 1. The role checks the key against the store's
            // content.
            _ if has_store(path) => {}
            _ => write_owner(path, &identity),
        }
        let lock_path = path.join("lock");
        let lock = File::create(&lock_path).map_err(|error| StoreError::io(&lock_path, error))?;
        // A process that was just killed holds its lock until the system has freed its memory.
        let is_held = || matches!(lock.try_lock(), Err(TryLockError::WouldBlock));
        for _ in (0..LOCK_TRIES).take_while(|_| is_held()) {
            std::thread::sleep(LOCK_PAUSE);
        }
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: path.into(),
                identity,
                durability: Durability::Synced,
                _lock: lock,
                _temporary: None,
            }),
            Err(TryLockError::WouldBlock) => Err(StoreError::InUse(path.into())),
            Err(TryLockError::Error(error)) => Err(StoreError::io(&lock_path, error)),
        }
    }

    /// A directory with a new key, removed when this value is dropped.
    ///
    /// # Errors
    ///
    /// If the folder for temporary files cannot be written.
    pub fn temporary() -> Result<Self, StoreError> {
        let directory = TempDir::with_prefix("prt-");
        let directory = directory.map_err(|error| StoreError::io(&std::env::temp_dir(), error))?;
        let opened = Self::open(directory.path())?;
        Ok(Self { _temporary: Some(directory), ..opened })
    }

    /// The key in `path`, made if there is none. It works while another process holds the
    /// directory.
    ///
    /// # Errors
    ///
    /// If the key cannot be read, or is missing beside a store.
    pub fn identity_in(path: &Path) -> Result<Identity, StoreError> {
        fs::create_dir_all(path).map_err(|error| StoreError::io(path, error))?;
        if let Some(identity) = Self::existing_identity_in(path)? {
            return Ok(identity);
        }
        if has_store(path) {
            return Err(StoreError::KeyMissing(path.into()));
        }
        let file = path.join("key");
        let lost = read_owner(path);
        create_key(path, &file).map_err(|error| StoreError::io(&file, error))?;
        let identity = Self::existing_identity_in(path)?;
        let identity =
            identity.ok_or_else(|| StoreError::io(&file, io::ErrorKind::NotFound.into()))?;
        if let Some(lost) = lost.filter(|lost| *lost != identity.peer()) {
            let file = file.display();
            let new = identity.peer();
            tracing::warn!(
                "{file} was missing, so the id is now {new}; others still expect {lost}"
            );
        }
        write_owner(path, &identity);
        Ok(identity)
    }

    /// The key in `path`, if there is one. It makes nothing.
    ///
    /// # Errors
    ///
    /// If the key cannot be read.
    pub fn existing_identity_in(path: &Path) -> Result<Option<Identity>, StoreError> {
        Ok(read_secret(path.join("key"))?.map(Identity::from_secret))
    }

    /// The secret of the directory's account on a chain, made if there is none.
    #[doc(hidden)]
    pub fn chain_secret_in(path: &Path) -> Result<[u8; 32], StoreError> {
        let file = path.join(CHAIN_KEY_FILE);
        if let Some(secret) = read_secret(file.clone())? {
            return Ok(secret);
        }
        fs::create_dir_all(path).map_err(|error| StoreError::io(path, error))?;
        create_key(path, &file).map_err(|error| StoreError::io(&file, error))?;
        read_secret(file.clone())?
            .ok_or_else(|| StoreError::io(&file, io::ErrorKind::NotFound.into()))
    }

    /// The role's key, from the file `key`.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Where the directory is.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// The secret in a key's `file`, if that is there.
fn read_secret(file: PathBuf) -> Result<Option<[u8; 32]>, StoreError> {
    let text = match fs::read(&file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|error| StoreError::io(&file, error))?,
    };
    let text = String::from_utf8_lossy(&text);
    let words: Vec<_> = text.trim_start_matches('\u{feff}').split_whitespace().collect();
    let damaged = || StoreError::Damaged(file.clone(), "it holds no key".into());
    let [KEY_TAG, version, rest @ ..] = &words[..] else { return Err(damaged()) };
    let mut secret = [0; 32];
    match (version.parse().map_err(|_| damaged())?, rest) {
        (KEY_VERSION, [digits]) if hex::decode_to_slice(digits, &mut secret).is_ok() => {
            Ok(Some(secret))
        }
        (KEY_VERSION, _) => Err(damaged()),
        (other, _) => Err(StoreError::Version(file, other)),
    }
}

fn has_store(directory: &Path) -> bool {
    directory.join("referee.redb").exists()
        || fs::read_dir(directory.join("disputes")).is_ok_and(|mut files| files.next().is_some())
}

fn read_owner(directory: &Path) -> Option<PeerId> {
    fs::read_to_string(directory.join(OWNER))
        .ok()?
        .trim_start_matches('\u{feff}')
        .trim()
        .parse()
        .ok()
}

/// Errors are ignored, so that a role can start even on a full disk.
fn write_owner(directory: &Path, identity: &Identity) {
    if read_owner(directory) != Some(identity.peer()) {
        let _ = fs::write(directory.join(OWNER), format!("{}\n", identity.peer()));
    }
}

/// Writes a key with mode 0600, whole or not at all, and never over another.
fn create_key(directory: &Path, file: &Path) -> io::Result<()> {
    let mut draft = NamedTempFile::new_in(directory)?;
    writeln!(draft, "{KEY_TAG} {KEY_VERSION} {}", hex::encode(Identity::generate().secret()))?;
    draft.as_file().sync_all()?;
    match draft.persist_noclobber(file) {
        Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(failed.error),
        _ => Durability::Synced.sync_parent(file),
    }
}
