//! The records of a referee's log.

use crate::{Signable, Signed};
use prt_protocol::{Challenge, Hash, Millis, Move, Outcome, Pass, Pause, codec};
use serde::{Deserialize, Serialize};

/// What a record logs.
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

/// One entry of the log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Record {
    /// What happened.
    pub input: Input,
    /// Where and when, signed by the referee.
    pub receipt: Signed<Receipt>,
}
