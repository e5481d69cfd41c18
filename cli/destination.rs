//! The paths that a command will write. It checks them before it starts its work, so that a typing
//! mistake never costs a result.

use anyhow::{Context, bail, ensure};
use nix::{errno::Errno, libc::O_NONBLOCK};
use prt_emulator_core::Snapshot;
use std::{
    fs::{self, File},
    io::{self, BufWriter},
    os::unix::{ffi::OsStrExt, fs::OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

/// A shell may start the reader of a pipe just after its writer.
const READER_WAIT: Duration = Duration::from_secs(2);

/// A file that can be written. A device or a pipe is written to, and never replaced.
pub struct OutputFile {
    path: PathBuf,
    /// Closing a pipe would tell its reader that all has been written.
    _pipe: Option<File>,
}

impl OutputFile {
    /// Checks the `path` given to `flag`, and leaves what is there as it is.
    pub fn check(flag: &str, path: &Path) -> anyhow::Result<Self> {
        ensure!(
            !prt_linux::is_key_file(path),
            "cannot write {flag} {}: it is a prt key; give another path",
            path.display()
        );
        let pipe =
            probe(path).with_context(|| format!("cannot write {flag} {}", path.display()))?;
        Ok(Self { path: path.into(), _pipe: pipe })
    }

    /// The same for an image, which is written beside an earlier one before it takes its place.
    fn check_image(flag: &str, path: &Path) -> anyhow::Result<Self> {
        if let Some(earlier) = path.canonicalize().ok().filter(|path| path.is_file()) {
            probe_folder(parent(&earlier))
                .with_context(|| format!("cannot write {flag} {}", path.display()))?;
        }
        Self::check(flag, path)
    }

    pub fn write_error(&self) -> String {
        format!("cannot write {}", self.path.display())
    }

    pub fn create(&self) -> io::Result<BufWriter<File>> {
        File::create(&self.path).map(BufWriter::new)
    }

    pub fn write(&self, bytes: &[u8]) -> anyhow::Result<()> {
        fs::write(&self.path, bytes).with_context(|| self.write_error())
    }

    pub fn store(&self, state: &Snapshot) -> anyhow::Result<()> {
        state.store(&self.path).with_context(|| self.write_error())
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Tries the path, and returns it open if it is a device or a pipe.
fn probe(path: &Path) -> anyhow::Result<Option<File>> {
    let began = Instant::now();
    loop {
        match File::options().write(true).custom_flags(O_NONBLOCK).open(path) {
            Ok(file) => return Ok((!file.metadata()?.is_file()).then_some(file)),
            Err(error) if error.raw_os_error() == Some(Errno::ENXIO as i32) => {
                if began.elapsed() > READER_WAIT {
                    bail!("it is a pipe that nobody reads, or a socket; give a file")
                }
                std::thread::sleep(READER_WAIT / 100);
            }
            Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                bail!("it is a folder; give the name of a file")
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if path.as_os_str().as_bytes().ends_with(b"/") || path.file_name().is_none() {
                    bail!("it names a folder; give the name of a file")
                }
                return match fs::read_link(path) {
                    Ok(target) => probe(&parent(path).join(target)),
                    Err(_) => probe_folder(parent(path)).map(|()| None),
                };
            }
            Err(error) => return Err(error.into()),
        }
    }
}

fn probe_folder(folder: &Path) -> anyhow::Result<()> {
    if !folder.exists() {
        bail!("there is no folder {}; make it first", folder.display())
    }
    tempfile::tempfile_in(folder).map(drop).with_context(|| format!("in {}", folder.display()))
}

/// Checks that the `folder` given to `flag` can be written, or made. It makes nothing.
pub fn check_folder(flag: &str, folder: &Path) -> anyhow::Result<()> {
    // With a slash at its end, the name of a file would seem not to exist.
    let there =
        folder.components().as_path().ancestors().find(|path| path.symlink_metadata().is_ok());
    let there = there.unwrap_or(Path::new("."));
    if !there.is_dir() {
        let blocker =
            if there == folder { String::new() } else { format!(": {}", there.display()) };
        bail!("{flag} {}{blocker} is not a folder; give another path", folder.display())
    }
    probe_folder(there).with_context(|| format!("cannot write {flag} {}", folder.display()))
}

/// Checks that writing the `file` given to `flag` leaves room for the `paths` given to `other_flags`.
pub fn check_apart<'a>(
    flag: &str,
    file: &Path,
    other_flags: &str,
    paths: impl IntoIterator<Item = &'a Path>,
) -> anyhow::Result<()> {
    for path in paths {
        let is_apart = !std::path::absolute(path)?.starts_with(std::path::absolute(file)?);
        ensure!(
            is_apart,
            "{flag} {} is in the way of {other_flags}; give another path",
            file.display()
        );
    }
    Ok(())
}

/// Those of a command's `files` that exist within `folder`, each with its flag and its path from there.
pub fn files_within<'a>(
    folder: &Path,
    files: impl IntoIterator<Item = (&'a str, Option<&'a Path>)>,
) -> Vec<(&'a str, PathBuf)> {
    let within = |path: &Path| {
        let real = path.canonicalize().ok()?;
        Some(real.strip_prefix(folder.canonicalize().ok()?).ok()?.to_owned())
    };
    files.into_iter().filter_map(|(flag, path)| Some((flag, within(path?)?))).collect()
}

/// Fails if the output of `state` has a file by the name of one of these `files`, which `--out` would replace.
pub fn check_spared(state: &Snapshot, files: &[(&str, PathBuf)]) -> anyhow::Result<()> {
    for (flag, name) in files {
        ensure!(
            prt_linux::locate_output(state, name).is_err(),
            "the output's file {} would replace the file of {flag}; give --out another folder",
            name.display()
        );
    }
    Ok(())
}

/// Checks the paths of `--out` and `--store`, and returns the file of the second.
pub fn check_out_and_store(
    out: Option<&Path>,
    store: Option<&Path>,
) -> anyhow::Result<Option<OutputFile>> {
    store.into_iter().try_for_each(|store| check_apart("--store", store, "--out", out))?;
    out.into_iter().try_for_each(|folder| check_folder("--out", folder))?;
    store.map(|path| OutputFile::check_image("--store", path)).transpose()
}
