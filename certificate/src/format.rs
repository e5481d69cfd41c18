//! The certificate's file.

use crate::Computation;
use prt_protocol::{Challenge, Hash, PartyId, codec};
use prt_records::{Signed, Statement, printable};
use prt_verifier::ChunkId;
use serde::{Deserialize, Serialize};

const FORMAT: &str = "prt-certificate";
const VERSION: u32 = 2;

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
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) other_votes: Vec<Vote>,
    #[serde(with = "codec::bytes")]
    pub(crate) final_state: Vec<u8>,
    /// The chunks that show its [`Computation`], in the order in which a checker needs them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) parts: Vec<Chunk>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Chunk(#[serde(with = "codec::bytes")] pub Vec<u8>);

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
    /// No certificate of the largest panel and terms comes near this size.
    pub const MAX_BYTES: usize = 16 << 20;

    /// A certificate of `votes` for the state whose root chunk (`Snapshot::root_chunk` in the emulator) is
    /// `final_state`.
    pub fn new(votes: Vec<Vote>, final_state: Vec<u8>) -> Self {
        let format = FORMAT.into();
        let (other_votes, parts) = Default::default();
        Self { format, version: VERSION, votes, other_votes, final_state, parts }
            .with_other_votes(Vec::new())
    }

    /// This certificate with the votes that do not count towards its result, such as one for another hash.
    pub fn with_other_votes(mut self, other_votes: Vec<Vote>) -> Self {
        self.other_votes = other_votes;
        self.version = self.first_fitting_version();
        self
    }

    /// This certificate with the proof of its [`Computation`], made of those of `chunks` that it needs: the
    /// `Snapshot::part_chunks` of the job's initial and final states. It stays as it is if some are missing, or if
    /// it has the form of release 2, whose `prt` could then no longer read it.
    pub fn with_parts(mut self, chunks: &[(ChunkId, Vec<u8>)]) -> Self {
        let Some((initial, last)) = self.claimed_hashes() else { return self };
        let mut used = Vec::new();
        let get = |id: &ChunkId| {
            let (_, bytes) = chunks.iter().find(|(other, _)| other == id)?;
            used.push(Chunk(bytes.clone()));
            Some(bytes.clone())
        };
        if Computation::from_chunks(initial, last, None, get).is_ok() && self.version > 1 {
            self.parts = used;
        }
        self
    }

    /// The initial and the final state hash, as its first vote has them.
    pub(crate) fn claimed_hashes(&self) -> Option<(Hash, Hash)> {
        let vote = self.votes.first()?;
        Some((vote.challenge.body.initial_hash, vote.outcome.body.result()?))
    }

    /// Each referee that is said to have settled the job, with the id of its dispute.
    pub fn disputes(&self) -> impl Iterator<Item = (PartyId, Hash)> {
        self.votes.iter().map(|vote| (vote.outcome.signer, vote.outcome.body.dispute))
    }

    fn first_fitting_version(&self) -> u32 {
        let is_new =
            |vote: &Vote| vote.outcome.body.evidence.is_some() || vote.challenge.body.version() > 2;
        let has_new_keys = !self.other_votes.is_empty() || !self.parts.is_empty();
        if has_new_keys || self.votes.iter().any(is_new) { 2 } else { 1 }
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
        if bytes.len() > Self::MAX_BYTES
            || !bytes.windows(FORMAT.len()).any(|word| word == FORMAT.as_bytes())
        {
            return Err(ReadError::NotACertificate);
        }
        let damaged = |error: serde_json::Error| ReadError::Damaged(printable(&error.to_string()));
        let header: Header = serde_json::from_slice(bytes).map_err(damaged)?;
        if header.format != FORMAT {
            return Err(ReadError::NotACertificate);
        }
        if !(1..=VERSION).contains(&header.version) {
            return Err(ReadError::Version(header.version));
        }
        let certificate: Self = serde_json::from_slice(bytes).map_err(damaged)?;
        if certificate.version != certificate.first_fitting_version() {
            return Err(ReadError::Damaged("its version does not fit what it holds".into()));
        }
        Ok(certificate)
    }

    /// The file's text.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("plain data always encodes") + "\n"
    }

    /// The keys that are said to have signed it. Anybody can make a certificate that its own signers pass.
    pub fn signers(&self) -> impl Iterator<Item = PartyId> {
        self.votes.iter().chain(&self.other_votes).map(|vote| vote.outcome.signer)
    }
}
