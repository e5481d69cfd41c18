//! Why a launch fails.

use std::{fmt::Display, path::Path};

/// Why a testnet could not run. Match on its [`kind`](Self::kind), and show its text to the user.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The cause of an [`Error`](struct@Error).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The [`Options`](super::Options) are out of range, conflict, or do not fit the machine. No
    /// process was started.
    InvalidOptions,
    /// The testnet's directory, or a file in it, could not be read or written.
    Storage,
    /// A process could not start, was not ready in time, or ended by itself.
    Process,
    /// The launcher could not join the network as the submitter.
    Network,
    /// A referee refused or lost the dispute, or its transcript failed the audit.
    Referee,
}

impl Error {
    /// The cause, for a caller to match on.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(super) fn cannot_write(path: &Path, cause: impl Display) -> Self {
        Self::new(ErrorKind::Storage, format!("cannot write {}: {cause}", path.display()))
    }
}
