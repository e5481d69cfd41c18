//! The SHA-2 hashes by which Debian, PyPI and container images name their files.

use crate::{
    At, Error,
    files::{Content, Files, Kind},
};
use sha2::{Digest, Sha256};
use std::io::{BufRead, BufReader};

/// The hash of `content`, in hex.
pub(crate) fn checksum<D: Digest>(content: &Content) -> Result<String, Error> {
    let mut hasher = D::new();
    let mut reader = BufReader::with_capacity(64 << 10, content.open()?);
    loop {
        let piece = reader.fill_buf().at(content.path())?;
        let length = piece.len();
        if length == 0 {
            return Ok(hex::encode(hasher.finalize()));
        }
        hasher.update(piece);
        reader.consume(length);
    }
}

pub(crate) fn sha256(content: &Content) -> Result<String, Error> {
    checksum::<Sha256>(content)
}

pub(crate) fn is_sha256(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}

/// A hash of the names, kinds, modes and contents of the user's `files`.
pub(crate) fn sha256_of_files(files: &Files) -> Result<String, Error> {
    let mut hasher = Sha256::new();
    for (path, node) in files.iter() {
        let content = match &node.kind {
            Kind::File(content) => sha256(content)?.into(),
            Kind::Link(target) => target.as_os_str().as_encoded_bytes().to_vec(),
            Kind::Folder | Kind::Special(_) => Vec::new(),
        };
        let mode = format!("{:o}", node.kind.mode_bits() | node.attributes.mode);
        for field in [path.as_os_str().as_encoded_bytes(), mode.as_bytes(), &content] {
            hasher.update(field);
            hasher.update([0]);
        }
    }
    Ok(hex::encode(hasher.finalize()))
}
