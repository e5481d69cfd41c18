//! Why a batch cannot start, or one of its inputs has no result.

use crate::{Error, OutputError};
use std::{io, path::PathBuf};

/// Why a batch cannot start, or one of its inputs has no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BatchError {
    /// The program has no drive `input` that is a part of its own.
    #[error("this machine has no input drive, so it takes no inputs")]
    NoInputDrive,
    /// This path does not end in a name, which the folder of its result needs.
    #[error("the input {} does not end in a name", .0.display())]
    NoName(PathBuf),
    /// The results of these two inputs would go into one folder.
    #[error("the inputs {} and {} have the same name", .0.display(), .1.display())]
    SameName(PathBuf, PathBuf),
    /// Writing the results would change this input.
    #[error("the results would lie within the input {}, or around it", .0.display())]
    ResultsMeetInput(PathBuf),
    /// Another batch is writing into this folder.
    #[error("another batch is using {}", .0.display())]
    InUse(PathBuf),
    /// This is where an input's result belongs, and it holds something else.
    #[error("{} exists, and is not the result of a batch", .0.display())]
    NotAResult(PathBuf),
    /// This file or folder of the results cannot be read or written.
    #[error("cannot write {}", .0.display())]
    Io(PathBuf, #[source] io::Error),
    /// The input cannot be read, or does not fit the program.
    #[error(transparent)]
    Input(prt_linux::Error),
    /// The job has no accepted result.
    #[error(transparent)]
    Job(#[from] Error),
    /// The job's output cannot be fetched or written.
    #[error(transparent)]
    Output(#[from] OutputError),
}
