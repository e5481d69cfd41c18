//! The certificate's file.

use prt_protocol::{Challenge, PartyId, codec};
use prt_records::{Signed, Statement, printable};
use serde::{Deserialize, Serialize};

const FORMAT: &str = "prt-certificate";
const VERSION: u32 = 1;
/// No certificate of the largest panel and terms comes near this size.
const MAX_BYTES: usize = 16 << 20;

/// What a certificate holds for one referee.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Vote {
    /// The job as it was posed to this referee, signed by the submitter.
    pub challenge: Signed<Challenge>,
    /// How it ended there, signed by the referee.
    pub outcome: Signed<Statement>,
}

/// A claim that referees have settled a job. It means nothing until [`verify`](Self::verify) has passed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    format: String,
    version: u32,
    #[serde(rename = "referees")]
    pub(crate) votes: Vec<Vote>,
    #[serde(with = "codec::bytes")]
    pub(crate) final_state: Vec<u8>,
}

/// Why bytes are no certificate.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The bytes are some other kind of file.
    #[error("it is not a certificate, which is JSON in UTF-8 with \"format\": \"{FORMAT}\"")]
    NotACertificate,
    /// A later release wrote it.
    #[error("it has format version {0}, which this prt does not know")]
    Version(u32),
    /// It was a certificate, and has been changed or cut short.
    #[error("the certificate is damaged: {0}")]
    Damaged(String),
}

impl Certificate {
    /// A certificate of `votes` for the state whose root chunk (`Snapshot::root_chunk` in the emulator) is
    /// `final_state`.
    pub fn new(votes: Vec<Vote>, final_state: Vec<u8>) -> Self {
        Self { format: FORMAT.into(), version: VERSION, votes, final_state }
    }

    /// Reads a certificate. White space, the order of keys and a byte-order mark make no difference.
    ///
    /// # Errors
    ///
    /// If the bytes are not a certificate of a known version.
    pub fn from_json(bytes: &[u8]) -> Result<Self, ReadError> {
        #[derive(Deserialize)]
        struct Header {
            format: String,
            version: u32,
        }
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        if bytes.len() > MAX_BYTES
            || !bytes.windows(FORMAT.len()).any(|word| word == FORMAT.as_bytes())
        {
            return Err(ReadError::NotACertificate);
        }
        let damaged = |error: serde_json::Error| ReadError::Damaged(printable(&error.to_string()));
        match serde_json::from_slice(bytes).map_err(damaged)? {
            Header { format, .. } if format != FORMAT => Err(ReadError::NotACertificate),
            Header { version: VERSION, .. } => serde_json::from_slice(bytes).map_err(damaged),
            Header { version, .. } => Err(ReadError::Version(version)),
        }
    }

    /// The file's text.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("plain data always encodes") + "\n"
    }

    /// The keys that are said to have signed it. Anybody can make a certificate that its own signers pass.
    pub fn signers(&self) -> impl Iterator<Item = PartyId> {
        self.votes.iter().map(|vote| vote.outcome.signer)
    }
}
