//! What a job computed: which program it ran, on which input, and from which state to which.

use crate::Certified;
use prt_protocol::Hash;
use prt_verifier::{ChunkError, ChunkId, DriveHash, StateParts};

/// The parts of a job's initial state, and the state drive that it left.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Computation {
    /// The initial hash with the input drive and the state drive all zeros.
    pub program_hash: Hash,
    /// The input drive at step 0, if the machine has one.
    pub input: Option<DriveHash>,
    /// The state drive at step 0, if the machine has one.
    pub state_before: Option<DriveHash>,
    /// The state drive in the final state. A later job may start from it only if the exit code is 0.
    pub state_after: Option<DriveHash>,
    /// The exit code, if the machine halted.
    pub exit_code: Option<u64>,
}

impl Computation {
    /// That of a run from the state `initial` to the state `last`, which has this `exit_code`.
    pub fn new(initial: StateParts, last: StateParts, exit_code: Option<u64>) -> Self {
        let StateParts { program_hash, input, state, .. } = initial;
        Self { program_hash, input, state_before: state, state_after: last.state, exit_code }
    }

    /// Whether the job started with no state: its state drive was all zeros, or it has none.
    pub fn starts_empty(&self) -> bool {
        self.state_before.as_ref().is_none_or(DriveHash::is_empty)
    }

    /// Finds it from the chunks that `get` supplies. It asks for the final state's only if there is a state drive.
    #[doc(hidden)]
    pub fn from_chunks(
        initial_hash: Hash,
        final_hash: Hash,
        exit_code: Option<u64>,
        mut get: impl FnMut(&ChunkId) -> Option<Vec<u8>>,
    ) -> Result<Self, ChunkError> {
        let initial = StateParts::from_chunks(initial_hash, &mut get)?;
        let last = match initial.state {
            Some(_) => StateParts::from_chunks(final_hash, &mut get)?,
            None => StateParts::whole(final_hash),
        };
        Ok(Self::new(initial, last, exit_code))
    }
}

/// Why certificates are no series.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{fault}")]
#[non_exhaustive]
pub struct BrokenSeries {
    /// The index of the first certificate that does not fit.
    pub at: usize,
    /// What is wrong with it.
    pub fault: SeriesFault,
}

/// What is wrong with one certificate of a series.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SeriesFault {
    /// It is of release 1 or 2, or its parts have been left out.
    #[error("it does not show its program and its state, as one of release 1 or 2 does not")]
    NoComputation,
    /// Its machine has no state drive.
    #[error("its machine has no state drive")]
    NoStateDrive,
    /// It is for the same job as an earlier one.
    #[error("it is for the same job as an earlier certificate")]
    Repeated,
    /// It is not the last, and its job did not halt with exit code 0.
    #[error("its job did not end with exit code 0, so no job can come after it")]
    Failed,
    /// Its job started from another state than the one before it left.
    #[error("it starts from the state {found}, and the job before it left {expected}")]
    OtherState {
        /// The hash of the state drive that the job before it left.
        expected: Hash,
        /// The hash of the one that it started from.
        found: Hash,
    },
}

/// Checks that each job of `series`, oldest first, started with the state drive on which the one before it ended
/// with exit code 0. Judge each with [`judge_program`](crate::Certificate::judge_program), or any program could
/// have changed the state. A series shows ancestry, and not that nobody ran another job from the same state.
///
/// # Errors
///
/// The first certificate that does not fit. A single one always does.
pub fn check_series(series: &[Certified]) -> Result<(), BrokenSeries> {
    if series.len() < 2 {
        return Ok(());
    }
    let mut left: Option<&DriveHash> = None;
    for (at, shown) in series.iter().enumerate() {
        let broken = |fault| Err(BrokenSeries { at, fault });
        let Some(computation) = &shown.computation else {
            return broken(SeriesFault::NoComputation);
        };
        let (Some(before), Some(after)) = (&computation.state_before, &computation.state_after)
        else {
            return broken(SeriesFault::NoStateDrive);
        };
        if series[..at].iter().any(|earlier| earlier.terms.job_id() == shown.terms.job_id()) {
            return broken(SeriesFault::Repeated);
        }
        if let Some(left) = left
            && !before.has_content_of(left)
        {
            return broken(SeriesFault::OtherState { expected: left.hash, found: before.hash });
        }
        if computation.exit_code != Some(0) && at + 1 < series.len() {
            return broken(SeriesFault::Failed);
        }
        left = Some(after);
    }
    Ok(())
}
