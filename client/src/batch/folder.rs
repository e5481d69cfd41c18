//! The folder of a batch's results, which is also all that a second call needs to go on.

use super::BatchError;
use prt_certificate::Certificate;
use prt_protocol::Challenge;
use std::{
    collections::HashMap,
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

/// The terms of the input's latest job. It is written first, and marks the folder as ours.
const JOB: &str = "job.json";
/// It is written last, so the result is whole if it is there.
const CERTIFICATE: &str = "certificate.json";
/// Either of the two while it is written.
const DRAFT: &str = ".draft";
/// The latest result that no longer held.
const PREVIOUS: &str = "previous";
const OUTPUT: &str = "output";
const STREAMS: [&str; 2] = ["stdout", "stderr"];

fn at(path: &Path) -> impl FnOnce(io::Error) -> BatchError {
    move |error| BatchError::Io(path.into(), error)
}

/// The results of all inputs. No other batch can use them while this lives.
pub(super) struct Results {
    /// In the order of the inputs.
    pub folders: Vec<ResultFolder>,
    _lock: File,
}

impl Results {
    pub fn open(path: &Path, inputs: &[PathBuf]) -> Result<Self, BatchError> {
        let real = real_path(path).map_err(at(path))?;
        let mut by_name = HashMap::new();
        let mut folders = Vec::new();
        for input in inputs {
            let name = input.file_name().ok_or_else(|| BatchError::NoName(input.clone()))?;
            if let Some(other) = by_name.insert(name, input) {
                return Err(BatchError::SameName(other.clone(), input.clone()));
            }
            folders.push(ResultFolder(path.join(name)));
        }
        for input in inputs {
            let Ok(own) = input.canonicalize() else { continue };
            let within = own.strip_prefix(&real).ok().and_then(|rest| rest.iter().next());
            if real.starts_with(&own) || within.is_some_and(|name| by_name.contains_key(name)) {
                return Err(BatchError::ResultsMeetInput(input.clone()));
            }
        }
        let lock = fs::create_dir_all(path).and_then(|()| File::open(path)).map_err(at(path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { folders, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(BatchError::InUse(path.into())),
            Err(TryLockError::Error(error)) => Err(at(path)(error)),
        }
    }
}

/// `path` with no links in it. Its last parts need not exist.
fn real_path(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let there = path.ancestors().find(|part| part.exists()).unwrap_or(&path);
    Ok(there.canonicalize()?.join(path.strip_prefix(there).unwrap_or(&path)))
}

/// The result of one input. Each call may wait for the disk.
#[derive(Clone)]
pub(super) struct ResultFolder(pub PathBuf);

impl ResultFolder {
    fn read(&self, name: &str) -> Option<Vec<u8>> {
        let path = Some(self.0.join(name)).filter(|path| path.is_file())?;
        let mut bytes = Vec::new();
        File::open(path).ok()?.take(Certificate::MAX_BYTES as u64).read_to_end(&mut bytes).ok()?;
        Some(bytes)
    }

    pub fn job(&self) -> Option<Challenge> {
        serde_json::from_slice(&self.read(JOB)?).ok()
    }

    pub fn certificate(&self) -> Option<Certificate> {
        Certificate::from_json(&self.read(CERTIFICATE)?).ok()
    }

    pub fn output(&self) -> PathBuf {
        self.0.join(OUTPUT)
    }

    /// Whether it has the files that a result with these contents has.
    pub fn has_files(&self, has_output: bool, has_streams: bool) -> bool {
        (!has_output || self.output().is_dir())
            && (!has_streams || STREAMS.iter().all(|name| self.0.join(name).is_file()))
    }

    /// Moves a result that no longer holds to where nobody takes it for the input's, and deletes a part of one.
    pub fn clear(&self) -> Result<(), BatchError> {
        if self.job().is_none() {
            return Ok(());
        }
        let previous = self.0.join(PREVIOUS);
        let is_whole = self.0.join(CERTIFICATE).exists();
        if is_whole {
            remove(&previous).and_then(|()| fs::create_dir(&previous)).map_err(at(&previous))?;
        }
        for name in [OUTPUT].into_iter().chain(STREAMS).chain([CERTIFICATE]) {
            let path = self.0.join(name);
            let is_kept = is_whole && path.exists();
            let cleared =
                if is_kept { fs::rename(&path, previous.join(name)) } else { remove(&path) };
            cleared.map_err(at(&path))?;
        }
        Ok(())
    }

    /// Notes that `job` is to give the next result.
    pub fn begin(&self, job: &Challenge) -> Result<(), BatchError> {
        let is_empty = || {
            let entries = fs::read_dir(&self.0);
            entries.is_ok_and(|entries| entries.flatten().all(|entry| entry.file_name() == DRAFT))
        };
        if self.0.exists() && self.job().is_none() && !is_empty() {
            return Err(BatchError::NotAResult(self.0.clone()));
        }
        fs::create_dir_all(&self.0).map_err(at(&self.0))?;
        self.clear()?;
        self.write_whole(JOB, &serde_json::to_vec(job).expect("a challenge is plain data"))
    }

    /// Completes the result, whose output has been written. `streams` are stdout and stderr, if it has those.
    pub fn finish(
        &self,
        streams: Option<[Vec<u8>; 2]>,
        certificate: &Certificate,
    ) -> Result<(), BatchError> {
        for (name, bytes) in STREAMS.into_iter().zip(streams.into_iter().flatten()) {
            let path = self.0.join(name);
            fs::write(&path, bytes).map_err(at(&path))?;
        }
        sync_tree(&self.0)?;
        self.write_whole(CERTIFICATE, certificate.to_json().as_bytes())
    }

    /// Writes a file whole or not at all.
    fn write_whole(&self, name: &str, bytes: &[u8]) -> Result<(), BatchError> {
        let (draft, path) = (self.0.join(DRAFT), self.0.join(name));
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&draft, &path)
        };
        write().map_err(at(&path))
    }
}

/// Deletes a file, a link or a whole folder, if it is there.
fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(there) if there.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}

/// Waits until `folder` and all in it are on the disk.
fn sync_tree(folder: &Path) -> Result<(), BatchError> {
    let mut unsynced = vec![folder.to_owned()];
    while let Some(path) = unsynced.pop() {
        let mut sync = || {
            let kind = path.symlink_metadata()?.file_type();
            if kind.is_dir() {
                for entry in fs::read_dir(&path)? {
                    unsynced.push(entry?.path());
                }
            }
            if kind.is_dir() || kind.is_file() { File::open(&path)?.sync_all() } else { Ok(()) }
        };
        sync().map_err(at(&path))?;
    }
    Ok(())
}
