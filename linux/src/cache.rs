//! What builds keep for later ones: each download under its hash, and a folder for each installed system and each
//! choice of versions.

use crate::{At, Error, ErrorKind, checksum::sha256, files::Content, lock::Pin, log::Log};
use prt_protocol::Hash;
use serde::{Serialize, de::DeserializeOwned};
use std::{
    cell::RefCell,
    collections::HashSet,
    env,
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};
use tempfile::TempDir;

const VALUE_FILE: &str = "value.json";

pub(crate) struct Cache<'a> {
    folder: PathBuf,
    /// Whether to make entries anew that an earlier build has made.
    refresh: bool,
    made: RefCell<HashSet<PathBuf>>,
    log: &'a Log<'a>,
}

/// A folder of the cache. It holds a shared lock, so that no other build replaces the folder.
pub(crate) struct Cached {
    pub folder: PathBuf,
    _lock: File,
}

/// `$XDG_CACHE_HOME/prt`, or `~/.cache/prt`.
pub(crate) fn default_folder() -> Result<PathBuf, Error> {
    let xdg = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = xdg.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(base
        .ok_or_else(|| Error::new(ErrorKind::NoCacheFolder, "there is no home folder"))?
        .join("prt"))
}

impl<'a> Cache<'a> {
    pub fn new(folder: &Path, refresh: bool, log: &'a Log<'a>) -> Result<Self, Error> {
        let folder = std::path::absolute(folder).at(folder)?;
        Ok(Self { folder, refresh, made: RefCell::default(), log })
    }

    pub fn downloads(&self) -> Downloads {
        Downloads(self.folder.join("downloads"))
    }

    /// A temporary folder, on a disk that has room for systems.
    pub fn scratch(&self) -> Result<TempDir, Error> {
        fs::create_dir_all(&self.folder).at(&self.folder)?;
        TempDir::with_prefix_in("scratch-", &self.folder).at(&self.folder)
    }

    fn path(&self, kind: &str, key: &str) -> PathBuf {
        self.folder.join(format!("{kind}-{}", &Hash::of(key.as_bytes()).to_string()[2..34]))
    }

    /// Whether [`get`](Self::get) would find its folder ready.
    pub fn has(&self, kind: &str, key: &str) -> bool {
        !self.refresh && self.path(kind, key).is_dir()
    }

    /// The folder of this `kind` for `key`. If it is missing, `make` fills an empty one.
    pub fn get(
        &self,
        kind: &str,
        key: &str,
        make: impl FnOnce(&Path) -> Result<(), Error>,
    ) -> Result<Cached, Error> {
        fs::create_dir_all(&self.folder).at(&self.folder)?;
        let folder = self.path(kind, key);
        let [making_path, using_path, partial, old] =
            ["making", "lock", "partial", "old"].map(|ending| folder.with_extension(ending));
        let _making = self.lock(&making_path)?;
        let is_stale = self.refresh && self.made.borrow_mut().insert(folder.clone());
        if is_stale || !folder.is_dir() {
            // The lock is ours, so these are from a build that was interrupted.
            remove_if_there(&partial).and_then(|()| remove_if_there(&old))?;
            fs::create_dir(&partial).at(&partial)?;
            if let Err(error) = make(&partial) {
                let _ = remove_if_there(&partial);
                if !folder.is_dir() {
                    let _ = fs::remove_file(&making_path);
                }
                return Err(error);
            }
            let _unused = self.lock(&using_path)?;
            if folder.is_dir() {
                fs::rename(&folder, &old).at(&folder)?;
            }
            fs::rename(&partial, &folder).at(&folder)?;
            remove_if_there(&old)?;
        }
        let using = File::create(&using_path).at(&using_path)?;
        using.lock_shared().at(&using_path)?;
        Ok(Cached { folder, _lock: using })
    }

    /// The value of this `kind` for `key`. If it is missing, `make` gives it.
    pub fn value<T: Serialize + DeserializeOwned>(
        &self,
        kind: &str,
        key: &str,
        make: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.get(kind, key, |folder| write_value(folder, &make()?))?.value()
    }

    fn lock(&self, path: &Path) -> Result<File, Error> {
        loop {
            let file = File::create(path).at(path)?;
            if file.try_lock().is_err() {
                let folder = self.folder.display();
                self.log
                    .progress(&format!("waiting for another build that uses the cache {folder}"));
                file.lock().at(path)?;
            }
            // A build that fails removes its lock.
            if file.metadata().at(path)?.nlink() > 0 {
                return Ok(file);
            }
        }
    }
}

/// Stores `value` in a new folder of the cache, for [`Cached::value`].
pub(crate) fn write_value(folder: &Path, value: &impl Serialize) -> Result<(), Error> {
    fs::write(folder.join(VALUE_FILE), serde_json::to_vec(value).expect("plain data")).at(folder)
}

impl Cached {
    pub fn value<T: DeserializeOwned>(&self) -> Result<T, Error> {
        let path = self.folder.join(VALUE_FILE);
        serde_json::from_slice(&fs::read(&path).unwrap_or_default()).map_err(|_| {
            Error::new(ErrorKind::DamagedCache, format_args!("{} is damaged", path.display()))
        })
    }
}

fn remove_if_there(folder: &Path) -> Result<(), Error> {
    if folder.exists() { fs::remove_dir_all(folder).at(folder) } else { Ok(()) }
}

/// Packages, wheels and source archives, each under its SHA-256. A file appears whole, and needs no lock.
pub(crate) struct Downloads(PathBuf);

impl Downloads {
    /// The file of `pin`, if it is there and undamaged.
    pub fn get(&self, pin: &Pin) -> Option<Content> {
        let content = Content::of_file(&self.0.join(&pin.sha256)).ok()?;
        (sha256(&content).ok()? == pin.sha256).then_some(content)
    }

    /// Stores what `source` gives, and returns it, if it is the file of `pin`. The inner error is the source's fault.
    pub fn add(&self, pin: &Pin, source: impl Read) -> Result<io::Result<Content>, Error> {
        fs::create_dir_all(&self.0).at(&self.0)?;
        let mut draft = tempfile::NamedTempFile::new_in(&self.0).at(&self.0)?;
        match io::copy(&mut source.take(pin.size.saturating_add(1)), &mut draft) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                return Err(error).at(&self.0);
            }
            Err(error) => return Ok(Err(error)),
            Ok(_) => {}
        }
        if sha256(&Content::of_file(draft.path())?)? != pin.sha256 {
            return Ok(Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "its file has another SHA-256",
            )));
        }
        let path = self.0.join(&pin.sha256);
        draft.persist(&path).map_err(io::Error::from).at(&path)?;
        Content::of_file(&path).map(Ok)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BuildEvent;
    use std::sync::mpsc;

    #[test]
    fn a_second_build_says_that_it_waits_and_goes_on_if_the_first_fails() {
        let folder = tempfile::tempdir().unwrap();
        let (sender, lines) = mpsc::channel();
        let second = || {
            let send = |event: BuildEvent| sender.send(format!("{event:?}")).unwrap();
            let log = Log(&send);
            Cache::new(folder.path(), false, &log)?.value("kind", "key", || Ok(2))
        };
        std::thread::scope(|scope| {
            let log = Log(&|_| panic!("the first waits for nobody"));
            let mut waiter = None;
            let first =
                Cache::new(folder.path(), false, &log).unwrap().value::<u8>("kind", "key", || {
                    waiter = Some(scope.spawn(second));
                    assert!(lines.recv().unwrap().contains("waiting for another build"));
                    Err(Error::new(ErrorKind::SetupFailed, "no"))
                });
            assert!(first.is_err());
            assert_eq!(waiter.unwrap().join().unwrap(), Ok(2));
        });
    }
}
