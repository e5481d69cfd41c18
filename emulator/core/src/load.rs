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
use builder::Builder;
use std::{
    fs::File,
    io::{self, BufReader, Read},
    path::Path,
};

/// The RAM of a bare ELF, and of a machine file that names no size.
const DEFAULT_RAM: u64 = 256 << 20;
/// The name of the machine file in a folder.
const MACHINE_FILE: &str = "machine.toml";
const MAX_MACHINE_FILE_BYTES: u64 = 1 << 20;

/// Why a file makes no machine: one line that names the cause and what to do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LoadError(String);

impl LoadError {
    /// Names and keys come from files that anyone may have written.
    fn new(message: impl AsRef<str>) -> Self {
        Self(message.as_ref().replace(char::is_control, " "))
    }

    fn unreadable(error: &io::Error) -> Self {
        Self::new(match error.kind() {
            io::ErrorKind::NotFound => "no such file; check the path".to_owned(),
            _ => format!("cannot read it: {error}; check the path and its permissions"),
        })
    }

    fn about(self, path: &Path) -> Self {
        Self::new(format!("{}: {self}", path.display()))
    }
}

/// Loads a bare-metal ELF, a machine file, a folder that holds `machine.toml`, or an image. The
/// content tells which it is, not the name.
pub fn load(path: impl AsRef<Path>) -> Result<Snapshot, LoadError> {
    let path = path.as_ref();
    if !path.is_dir() {
        return load_file(path).map_err(|error| error.about(path));
    }
    if !path.join(MACHINE_FILE).is_file() {
        let why =
            format!("this folder holds no {MACHINE_FILE}; name an ELF, a machine file or an image");
        return Err(LoadError::new(why).about(path));
    }
    load(path.join(MACHINE_FILE))
}

fn load_file(path: &Path) -> Result<Snapshot, LoadError> {
    let unreadable = |error| LoadError::unreadable(&error);
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    let mut bytes = Vec::new();
    file.by_ref().take(MAX_MACHINE_FILE_BYTES).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.is_empty() {
        Err(LoadError::new("the file is empty; name an ELF, a machine file or an image"))
    } else if begins_like(&bytes, image::MAGIC) {
        load_image(bytes.as_slice().chain(file))
    } else if begins_like(&bytes, elf::MAGIC) {
        file.read_to_end(&mut bytes).map_err(unreadable)?;
        load_elf(&bytes)
    } else {
        let whole = (bytes.len() as u64) < MAX_MACHINE_FILE_BYTES;
        let text = machine_file::decode_text(&bytes).filter(|_| whole).ok_or_else(|| {
            let is_text = !bytes.contains(&0) && bytes.windows(8).any(|word| word == b"firmware");
            LoadError::new(match is_text && whole {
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
fn human_size(bytes: u64) -> String {
    match bytes {
        ..0x400 => format!("{bytes} bytes"),
        0x400..0x10_0000 => format!("{} KiB", bytes.div_ceil(1 << 10)),
        _ => format!("{} MiB", bytes.div_ceil(1 << 20)),
    }
}
