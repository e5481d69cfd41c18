//! The records of a referee's log.

use crate::{Signable, Signed};
use prt_protocol::{Challenge, Hash, Millis, Move, Outcome, Pass, Pause, Update, codec};
use serde::{Deserialize, Serialize};

/// What a record of version 1 logs. [`InputV2`] holds these and more.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Input {
    /// The first record, signed by the submitter.
    Challenge(Signed<Challenge>),
    /// An accepted move, signed by its party.
    Move(Signed<Move>),
    /// One or more deadlines passed.
    Timeout,
    /// The referee's time stands still.
    Pause {
        /// Why.
        cause: Pause,
        /// For how much real time.
        length: Millis,
    },
    /// The last record.
    Outcome(Outcome),
}

impl Input {
    /// What a receipt names it by.
    pub fn digest(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

/// The referee's word that an input stands at a place in its log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipt {
    /// The challenge's id.
    pub dispute: Hash,
    /// The place, from 0.
    pub index: u64,
    /// The digest of the receipt before, or for the first the challenge's id.
    pub previous: Hash,
    /// The referee's time.
    pub time: Millis,
    /// The input's digest.
    pub input: Hash,
    /// For an entry, the team that it joined.
    pub pass: Option<Pass>,
}

impl Receipt {
    /// The link to this receipt, and through it to the whole log before.
    pub fn digest(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

impl Signable for Receipt {
    const DOMAIN: &'static str = "prt signed receipt 1";
}

/// One entry of a log of version 1.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    /// What happened.
    pub input: Input,
    /// Where and when, signed by the referee.
    pub receipt: Signed<Receipt>,
}

/// What a record logs. The variants of [`Input`] keep their bytes, their JSON and their digests.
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
    /// The referee's time stands still.
    Pause {
        /// What stopped it.
        cause: Pause,
        /// For how much real time.
        length: Millis,
    },
    /// The last record.
    Outcome(Outcome),
    /// A sign-up, a report of progress, a withdrawal or a cancellation, signed by who said it.
    Update(Signed<Update>),
}

impl InputV2 {
    /// What a receipt names it by.
    pub fn digest(&self) -> Hash {
        Hash::of(&codec::encode(self))
    }
}

/// One entry of a log of either version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RecordV2 {
    /// What happened.
    pub input: InputV2,
    /// Where and when, signed by the referee.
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
