//! The records of a transcript.

use crate::{Signable, Signed};
use prt_protocol::{Challenge, Hash, Millis, Move, Outcome, Pass, Pause, Update, codec};
use serde::{Deserialize, Serialize};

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

/// The referee's statement that an input has this index and time in its transcript.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipt {
    /// The challenge's id.
    pub dispute: Hash,
    /// The record's index in the transcript, from 0.
    pub index: u64,
    /// The digest of the receipt before, or for the first the challenge's id.
    pub previous: Hash,
    /// The dispute's time when the referee took the input.
    pub time: Millis,
    /// The input's digest.
    pub input: Hash,
    /// For an entry, the team that it joined.
    pub pass: Option<Pass>,
}

impl Receipt {
    /// The hash that the next receipt holds as `previous`. It covers all the records so far.
    pub fn digest(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

impl Signable for Receipt {
    const DOMAIN: &'static str = "prt signed receipt 1";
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

/// What a record says happened. The variants of [`Input`] keep their bytes, their JSON and their
/// digests.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum InputV2 {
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

impl InputV2 {
    /// The hash that stands for this input in its [`Receipt`].
    pub fn digest(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

/// One record of a transcript of any version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RecordV2 {
    /// The challenge, move or other input that the referee took.
    pub input: InputV2,
    /// The input's index and time, signed by the referee.
    pub receipt: Signed<Receipt>,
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
