//! The records of a transcript. The types of the same names at the crate's root are those of release 1.

use crate::{Receipt, Signed};
use prt_protocol::{Challenge, Hash, Millis, Move, Outcome, Pause, Update, codec};
use serde::{Deserialize, Serialize};

/// What a record says happened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Input {
    /// The first record, signed by the submitter.
    Challenge(Signed<Challenge>),
    /// An accepted move, signed by its party.
    Move(Signed<Move>),
    /// One or more deadlines passed.
    Timeout,
    /// The dispute's clock stops.
    Pause {
        /// What stopped the clock.
        cause: Pause,
        /// For how much real time it stays stopped.
        length: Millis,
    },
    /// The last record, which says how the dispute ended.
    Outcome(Outcome),
    /// A sign-up, a report of progress, a withdrawal or a cancellation, signed by who said it.
    Update(Signed<Update>),
}

impl Input {
    /// The hash that stands for this input in its [`Receipt`].
    pub fn digest(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

/// One record of a transcript of any version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    /// The challenge, move or other input that the referee took.
    pub input: Input,
    /// The input's index and time, signed by the referee.
    pub receipt: Signed<Receipt>,
}
