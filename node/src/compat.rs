//! The names of earlier releases. Submitting now lives in `prt-client`, and default terms in `prt-protocol`.

use crate::{CostModel, WorkerPool};
use prt_protocol::{Challenge, Stride};
use std::time::Duration;

#[doc(inline)]
pub use prt_client::compat::Submitter;
#[doc(no_inline)]
pub use prt_client::{
    Action, Client as PanelClient, Error as SubmitError, FinalState, OutcomeFault, PanelReport,
    RefereeClient as Client, RefereeReport, RefereeState, Settled,
};

// Earlier releases had these traits, which `parking_lot`'s locks do not pass on.
impl std::panic::UnwindSafe for WorkerPool {}
impl std::panic::RefUnwindSafe for WorkerPool {}

/// The name of [`CostModel`] in release 1.
#[deprecated(note = "use `CostModel`")]
pub type Pace = CostModel;
/// The name of [`WorkerPool`] in release 1.
#[deprecated(note = "use `WorkerPool`")]
pub type Workshop = WorkerPool;

impl CostModel {
    /// The levels that a move opens [by default](Challenge::DEFAULT_OPENING_LEVELS).
    pub const OPENING_LEVELS: u8 = Challenge::DEFAULT_OPENING_LEVELS;

    /// The [default strides](Challenge::default_strides) for `step_limit`.
    pub fn strides(step_limit: Stride) -> Vec<Stride> {
        Challenge::default_strides(step_limit)
    }

    /// The time within which 999 of 1,000 searches find the entry's proof of work.
    pub fn entry_work(challenge: &Challenge) -> Duration {
        challenge.entry_work_time()
    }

    /// The [default entry window](Challenge::default_entry_window).
    pub fn entry_window(challenge: &Challenge) -> Duration {
        challenge.default_entry_window()
    }

    /// The [default longest wait](Challenge::default_max_wait).
    pub fn max_wait(challenge: &Challenge, image_bytes: u64) -> Duration {
        challenge.default_max_wait(image_bytes)
    }
}
