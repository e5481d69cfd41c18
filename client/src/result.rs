//! An accepted result, and reading its output.

use crate::{Error, FinalState};
use prt_certificate::{Certificate, Computation, Verdict};
use prt_emulator_core::{Snapshot, StateSummary};
use prt_linux::{Extracted, OUTPUT_DRIVE, STREAMS_DRIVE, Streams};
use std::path::Path;

/// Why a result's output cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OutputError {
    /// The machine reached the step limit, so its output may be incomplete.
    #[error("the machine has not halted")]
    NotHalted,
    /// The machine has no drive named `output`.
    #[error("the final state has no output drive")]
    NoOutputDrive,
    /// The file has this many bytes, which is more than was asked for.
    #[error("the file has {0} bytes, which is too many")]
    TooLarge(u64),
    /// The winners do not serve the drive.
    #[error(transparent)]
    Fetch(#[from] Error),
    /// The drive lacks the file or holds no archive, or a file cannot be written.
    #[error(transparent)]
    Files(#[from] prt_linux::Error),
}

/// A result that its verdict accepts. Its methods fetch only what they need from the winners, and check that
/// against the settled hash.
#[derive(Debug)]
#[non_exhaustive]
pub struct JobResult {
    /// The doubts that did not refuse the result, and whether a required party vouches for it.
    pub verdict: Verdict,
    /// What lets anybody else check the result offline.
    pub certificate: Certificate,
    /// How the machine ended. Unless the client's demands are strict, it may have failed.
    pub summary: StateSummary,
    /// The final state, with its hash.
    pub state: FinalState,
    /// The hashes of its program, its input and its state drive. `None` for a job with the terms of release 1 or 2.
    pub computation: Option<Computation>,
}

impl JobResult {
    /// The bytes of the file `name` that the job left in `/output`. A few chunks can describe a file of
    /// gigabytes, so say how many bytes it may have.
    ///
    /// # Errors
    ///
    /// If the machine has not halted, or the file is not there, is too large or cannot be fetched.
    pub async fn read_output(
        &self,
        name: impl AsRef<Path>,
        max_bytes: u64,
    ) -> Result<Vec<u8>, OutputError> {
        let drive = self.state.output_drive(&self.summary).await?;
        let name = name.as_ref().to_owned();
        let read = move || {
            let addresses = prt_linux::locate_output(&drive, &name)?.addresses();
            let length = addresses.end - addresses.start;
            if length > max_bytes {
                return Err(OutputError::TooLarge(length));
            }
            let mut bytes = vec![0; length as usize];
            drive.read(addresses.start, &mut bytes).map_err(|_| OutputError::NoOutputDrive)?;
            Ok(bytes)
        };
        self.state.network.runtime().blocking(read).await
    }

    /// Writes all that the job left in `/output` into `folder`, and nothing outside it.
    ///
    /// # Errors
    ///
    /// If the machine has not halted, or its output cannot be fetched or written.
    pub async fn write_output(&self, folder: impl AsRef<Path>) -> Result<Extracted, OutputError> {
        self.state.write_output(&self.summary, folder.as_ref()).await
    }

    /// What a Linux job printed. `None` for a machine that does not store that.
    ///
    /// # Errors
    ///
    /// As for [`FinalState::drive`].
    pub async fn printed(&self) -> Result<Option<Streams>, Error> {
        self.state.printed(&self.summary).await
    }
}

pub(crate) fn has_drive(summary: &StateSummary, name: &str) -> bool {
    summary.drives.iter().any(|drive| drive.name == name)
}

/// The same for a result that has no certificate. Each `summary` is this state's.
impl FinalState {
    #[doc(hidden)]
    pub async fn write_output(
        &self,
        summary: &StateSummary,
        folder: &Path,
    ) -> Result<Extracted, OutputError> {
        let drive = self.output_drive(summary).await?;
        let folder = folder.to_owned();
        let write = move || prt_linux::extract_output(&drive, &folder);
        self.network.runtime().blocking(write).await?.ok_or(OutputError::NoOutputDrive)
    }

    #[doc(hidden)]
    pub async fn printed(&self, summary: &StateSummary) -> Result<Option<Streams>, Error> {
        if !has_drive(summary, STREAMS_DRIVE) {
            return Ok(None);
        }
        Ok(Streams::read(&self.drive(STREAMS_DRIVE).await?))
    }

    async fn output_drive(&self, summary: &StateSummary) -> Result<Snapshot, OutputError> {
        if summary.exit_code.is_none() {
            return Err(OutputError::NotHalted);
        }
        if !has_drive(summary, OUTPUT_DRIVE) {
            return Err(OutputError::NoOutputDrive);
        }
        Ok(self.drive(OUTPUT_DRIVE).await?)
    }
}
