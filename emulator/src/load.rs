//! Making a machine's first state from a file.

mod builder;
mod device_tree;
mod elf;
mod image;
mod machine_file;

pub use elf::load_elf;
pub use image::load_image;
pub use machine_file::parse_size;

use crate::Snapshot;
pub(crate) use builder::Builder;
use std::{
    fmt,
    fs::File,
    io::{self, BufReader, Read},
    path::{Path, PathBuf},
};

/// The RAM of a bare ELF, and of a machine file that names no size.
const DEFAULT_RAM: u64 = 256 << 20;
/// The name of the machine file in a folder.
const MACHINE_FILE: &str = "machine.toml";
const MAX_MACHINE_FILE_BYTES: u64 = 1 << 20;

/// Why a file could not be loaded as a machine. It displays as one line that names the cause and what
/// to do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct LoadError {
    kind: LoadErrorKind,
    message: String,
}

/// The cause of a [`LoadError`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LoadErrorKind {
    /// The file, or one that a machine file names, could not be read.
    Io(io::ErrorKind),
    /// The image or machine file has a format version that this release does not read.
    UnknownVersion,
    /// The ELF is linked as a Linux program is, and cannot run on bare metal.
    LinuxProgram,
    /// The file is damaged, of another type, or describes no possible machine.
    Invalid,
}

impl LoadError {
    /// The cause, in a form that a caller can match.
    pub fn kind(&self) -> LoadErrorKind {
        self.kind
    }

    /// Messages quote files that anyone may have written, whose text must not control a terminal.
    fn new(kind: LoadErrorKind, message: impl AsRef<str>) -> Self {
        Self { kind, message: message.as_ref().replace(char::is_control, " ") }
    }

    fn invalid(message: impl AsRef<str>) -> Self {
        Self::new(LoadErrorKind::Invalid, message)
    }

    fn unreadable(error: &io::Error) -> Self {
        let message = match error.kind() {
            io::ErrorKind::NotFound => "no such file; check the path".to_owned(),
            _ => format!("cannot read it: {error}; check the path and its permissions"),
        };
        Self::new(LoadErrorKind::Io(error.kind()), message)
    }

    /// The same error, with the file or line that it is about before its message.
    fn at(self, place: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{place}: {self}"))
    }
}

/// Loads a bare-metal ELF, a machine file, a folder that holds `machine.toml`, or an image. The
/// content tells which it is, not the name.
///
/// # Errors
///
/// If a file cannot be read, is none of these, is damaged, or describes no possible machine.
/// [`LoadError::kind`] tells which.
pub fn load(path: impl AsRef<Path>) -> Result<Snapshot, LoadError> {
    let path = path.as_ref();
    if !path.is_dir() {
        return load_file(path).map_err(|error| error.at(path.display()));
    }
    if !path.join(MACHINE_FILE).is_file() {
        let why =
            format!("this folder holds no {MACHINE_FILE}; name an ELF, a machine file or an image");
        return Err(LoadError::invalid(why).at(path.display()));
    }
    load(path.join(MACHINE_FILE))
}

/// The file that holds the first program of the machine in `path`, which [`load`] accepts: the firmware that a
/// machine file names, or else `path` itself.
pub fn firmware_path(path: &Path) -> PathBuf {
    let file = if path.is_dir() { path.join(MACHINE_FILE) } else { path.into() };
    let named = || {
        let mut bytes = Vec::new();
        File::open(&file).ok()?.take(MAX_MACHINE_FILE_BYTES).read_to_end(&mut bytes).ok()?;
        Some(file.parent()?.join(machine_file::firmware(&machine_file::decode_text(&bytes)?)?))
    };
    named().unwrap_or(file)
}

fn load_file(path: &Path) -> Result<Snapshot, LoadError> {
    let unreadable = |error| LoadError::unreadable(&error);
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    let mut bytes = Vec::new();
    file.by_ref().take(MAX_MACHINE_FILE_BYTES).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.is_empty() {
        Err(LoadError::invalid("the file is empty; name an ELF, a machine file or an image"))
    } else if begins_like(&bytes, image::MAGIC) {
        load_image(bytes.as_slice().chain(file))
    } else if begins_like(&bytes, elf::MAGIC) {
        file.read_to_end(&mut bytes).map_err(unreadable)?;
        load_elf(&bytes)
    } else {
        let whole = (bytes.len() as u64) < MAX_MACHINE_FILE_BYTES;
        let text = machine_file::decode_text(&bytes).filter(|_| whole).ok_or_else(|| {
            let is_text = !bytes.contains(&0) && bytes.windows(8).any(|word| word == b"firmware");
            LoadError::invalid(match is_text && whole {
                true => "the machine file is not in UTF-8; save it in that encoding",
                false => "this is not a RISC-V ELF, a machine file or an image; name one of those",
            })
        })?;
        machine_file::load(&text, path.parent().unwrap_or(Path::new("")))
    }
}

/// Whether `bytes` start with `magic`, or end within it.
fn begins_like(bytes: &[u8], magic: &[u8]) -> bool {
    bytes.iter().zip(magic).all(|(byte, expected)| byte == expected)
}

/// A size for people to read.
pub(crate) fn human_size(bytes: u64) -> String {
    match bytes {
        ..0x400 => format!("{bytes} bytes"),
        0x400..0x10_0000 => format!("{} KiB", bytes.div_ceil(1 << 10)),
        _ => format!("{} MiB", bytes.div_ceil(1 << 20)),
    }
}
