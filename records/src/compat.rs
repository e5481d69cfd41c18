//! The records of release 1, and the names that release 2 gave to the current ones. Each variant keeps its
//! bytes, its JSON and its digest in the later form.

use crate::{Receipt, Signed, lines::Line};
use prt_protocol::{Challenge, Hash, Millis, Move, Outcome, Pause, codec};
use serde::{Deserialize, Serialize};

pub use crate::transcript::{Input as InputV2, Record as RecordV2};

/// What a record of version 1 says happened. [`InputV2`] holds these and more.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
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
}

impl Input {
    /// The hash that stands for this input in its [`Receipt`].
    pub fn digest(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

/// One record of a transcript of version 1.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    /// The challenge, move or other input that the referee took.
    pub input: Input,
    /// The input's index and time, signed by the referee.
    pub receipt: Signed<Receipt>,
}

impl Line for Record {
    const FORMAT: &'static str = RecordV2::FORMAT;
}

impl RecordV2 {
    /// The same record as version 1 has it, if that version has its kind.
    pub fn into_version_1(self) -> Option<Record> {
        let input = match self.input {
            InputV2::Challenge(signed) if signed.body.version() == 1 => Input::Challenge(signed),
            InputV2::Move(mv) => Input::Move(mv),
            InputV2::Timeout => Input::Timeout,
            InputV2::Pause { cause, length } => Input::Pause { cause, length },
            InputV2::Outcome(outcome) => Input::Outcome(outcome),
            InputV2::Challenge(_) | InputV2::Update(_) => return None,
        };
        Some(Record { input, receipt: self.receipt })
    }
}

impl From<Record> for RecordV2 {
    fn from(Record { input, receipt }: Record) -> Self {
        let input = match input {
            Input::Challenge(challenge) => InputV2::Challenge(challenge),
            Input::Move(mv) => InputV2::Move(mv),
            Input::Timeout => InputV2::Timeout,
            Input::Pause { cause, length } => InputV2::Pause { cause, length },
            Input::Outcome(outcome) => InputV2::Outcome(outcome),
        };
        Self { input, receipt }
    }
}
