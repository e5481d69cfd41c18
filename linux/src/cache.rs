//! What builds keep for later ones: a folder for each download and each installed system.

use crate::{At, Error, ErrorKind};
use prt_protocol::Hash;
use std::{
    env, fs,
    path::{Path, PathBuf},
};

pub(crate) struct Cache {
    pub folder: PathBuf,
    /// Whether to rebuild entries that exist already.
    pub refresh: bool,
}

/// A folder of the cache. It holds a shared lock, so that no other build replaces the folder.
pub(crate) struct Cached {
    pub folder: PathBuf,
    _lock: fs::File,
}

/// `$XDG_CACHE_HOME/prt`, or `~/.cache/prt`.
pub(crate) fn default_folder() -> Result<PathBuf, Error> {
    let xdg = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = xdg.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(base
        .ok_or_else(|| Error::new(ErrorKind::NoCacheFolder, "there is no home folder"))?
        .join("prt"))
}

impl Cache {
    /// The folder of this `kind` for `key`. If it is missing, `make` fills an empty one.
    pub fn get(
        &self,
        kind: &str,
        key: &[u8],
        make: impl FnOnce(&Path) -> Result<(), Error>,
    ) -> Result<Cached, Error> {
        fs::create_dir_all(&self.folder).at(&self.folder)?;
        let name = format!("{kind}-{}", &Hash::of(key).to_string()[2..18]);
        let folder = std::path::absolute(self.folder.join(name)).at(&self.folder)?;
        let [making_path, using_path, partial, old] =
            ["making", "lock", "partial", "old"].map(|ending| folder.with_extension(ending));
        let [making, using] =
            [&making_path, &using_path].map(|path| fs::File::create(path).at(path));
        let making = making?;
        let using = using?;
        making.lock().at(&making_path)?;
        if self.refresh || !folder.is_dir() {
            // The lock is ours, so these are from a build that was interrupted.
            remove_if_there(&partial).and_then(|()| remove_if_there(&old))?;
            fs::create_dir(&partial).at(&partial)?;
            make(&partial).inspect_err(|_| drop(remove_if_there(&partial)))?;
            using.lock().at(&using_path)?;
            if folder.is_dir() {
                fs::rename(&folder, &old).at(&folder)?;
            }
            fs::rename(&partial, &folder).at(&folder)?;
            remove_if_there(&old)?;
        }
        using.lock_shared().at(&using_path)?;
        Ok(Cached { folder, _lock: using })
    }
}

fn remove_if_there(folder: &Path) -> Result<(), Error> {
    if folder.exists() { fs::remove_dir_all(folder).at(folder) } else { Ok(()) }
}
