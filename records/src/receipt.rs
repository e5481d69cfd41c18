//! The referee's signature on each record.

use crate::Signable;
use prt_protocol::{Hash, Millis, Pass, codec};
use serde::{Deserialize, Serialize};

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
