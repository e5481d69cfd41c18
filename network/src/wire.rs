//! The messages between peers, and their encoding.
//!
//! Variants are numbered in order, so new ones go last. Versions 2 and 3 only added variants, and a peer
//! of an earlier release declines those as malformed.

use crate::behaviour::REQUEST_TIMEOUT;
use libp2p::{Multiaddr, PeerId};
use prt_protocol::{
    Challenge, Hash, Millis, Move, Outcome, PartyId, Prompt, PromptId, Refusal, TeamId, Update,
    codec,
};
use prt_records::{Details, Receipt, Signed, Statement, transcript::Record};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::time::Duration;

#[allow(deprecated)]
pub use crate::compat::wire::Summary;
pub use prt_protocol::Status;

/// The first byte of every message. It changes only if a message changes its bytes.
pub const VERSION: u8 = 1;
/// The version of the set of messages. Each one adds variants to the one before.
pub const MESSAGES_VERSION: u8 = 3;
/// The largest request, and the largest gossip message.
pub const MAX_REQUEST_BYTES: usize = 52 << 10;
/// The largest response.
pub const MAX_RESPONSE_BYTES: usize = 320 << 10;
/// The most chunks in one request.
pub const MAX_CHUNKS: usize = 64;
/// The most parties in one [`Request::Parties`].
pub const MAX_PARTIES_ASKED: usize = 256;

/// Why bytes are no message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The sender speaks another version.
    #[error("wire version {0} is unknown; this prt speaks version {VERSION}")]
    Version(u8),
    /// There are no bytes.
    #[error("the message is empty")]
    Empty,
    /// The bytes do not decode.
    #[error(transparent)]
    Malformed(#[from] codec::DecodeError),
}

/// Encodes a [`Request`], [`Response`] or [`Gossip`].
pub fn encode<T: Serialize>(message: &T) -> Vec<u8> {
    codec::encode(&(VERSION, message))
}

/// Decodes a [`Request`], [`Response`] or [`Gossip`].
///
/// # Errors
///
/// If the bytes are empty, of another version, or no `T`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, WireError> {
    match bytes.split_first().ok_or(WireError::Empty)? {
        (&VERSION, body) => Ok(codec::decode(body)?),
        (&other, _) => Err(WireError::Version(other)),
    }
}

/// A question to one peer. All but `Chunks` and `Held` are for a referee.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Request {
    /// Opens a dispute. Answered by `Opened`.
    Submit(Signed<Challenge>),
    /// An entry, or the answer to a prompt. Answered by `Moved`.
    Move(Signed<Move>),
    /// The sender's standing in this dispute. Answered by `Status`.
    Status(Hash),
    /// The ids of the disputes under way. Answered by `Live`.
    Live,
    /// One dispute, or the live and latest ones. Answered by `Summaries`.
    Summaries(Option<Hash>),
    /// Part of a transcript of version 1. Answered by `Records`, with fewer if they do not fit. Of a
    /// later transcript it gives only the first record, with [`Challenge::as_version_1`] signed by the
    /// referee.
    Records {
        /// The dispute's id.
        dispute: Hash,
        /// The index of the first record wanted.
        from: u64,
        /// The most records wanted.
        limit: u32,
    },
    /// The peer that sent this dispute's challenge, and then some parties: all may hold its initial
    /// state. Answered by `Contacts`.
    Providers(Hash),
    /// Some members of this dispute's winning team. Answered by `Contacts`.
    Winners(Hash),
    /// The sender's neighbours in its team. Answered by `Contacts`.
    Teammates(Hash),
    /// Parts of a state. Answered by `Chunks`.
    Chunks(Vec<ChunkName>),
    /// A sign-up, a report of progress, a withdrawal or a cancellation. A party must send its own, but
    /// anybody may bring a signed cancellation. Answered by `Moved`.
    Update(Signed<Update>),
    /// Part of a transcript of version 1 or 2. Answered by `RecordsV2`, with fewer if they do not fit. A
    /// later transcript's first record comes only alone, with [`Challenge::as_version_2`] signed by the
    /// referee.
    RecordsV2 {
        /// The dispute's id.
        dispute: Hash,
        /// The index of the first record wanted.
        from: u64,
        /// The most records wanted.
        limit: u32,
    },
    /// Who takes part in a dispute, and who won it. Answered by `Details`.
    Details {
        /// The dispute's id.
        dispute: Hash,
        /// Up to [`Challenge::MAX_REQUIRED`] parties to count as required, beside the challenge's.
        required: Vec<PartyId>,
    },
    /// A long poll with what the sender knows. Answered by `Watched` once that is out of date, or after
    /// [`Watch::HOLD`].
    Watch(Watch),
    /// Which of these, at most [`MAX_PARTIES_ASKED`], take part in a dispute under way. Answered by
    /// `Parties`.
    Parties(Vec<PartyId>),
    /// Which chunks the peer has of a state that it is fetching. Answered by `Held`.
    Held {
        /// The state's hash.
        state: Hash,
        /// How many of those chunks the peer has already listed to the sender.
        from: u64,
    },
    /// The referee's signed statement of how a dispute ended, without evidence, as release 2 reads it.
    /// Answered by `SignedOutcome`, or by `Busy` while the dispute is under way.
    SignedOutcome {
        /// The dispute's id.
        dispute: Hash,
        /// Up to [`Statement::MAX_REQUIRED`] parties that it must list if they are among the winners.
        required: Vec<PartyId>,
    },
    /// Part of a transcript of any version. Answered by `RecordsV2`, with fewer if they do not fit.
    RecordsV3 {
        /// The dispute's id.
        dispute: Hash,
        /// The index of the first record wanted.
        from: u64,
        /// The most records wanted.
        limit: u32,
    },
    /// As `SignedOutcome`, for a statement with its [evidence](Statement::evidence).
    SignedEvidence {
        /// The dispute's id.
        dispute: Hash,
        /// Up to [`Statement::MAX_REQUIRED`] parties that it must list, with their entries, if they are
        /// among the winners.
        required: Vec<PartyId>,
    },
}

impl Request {
    /// How long its response may take. The largest needs 20 seconds at 128 kbit/s.
    pub(crate) fn timeout(&self) -> Duration {
        match self {
            Self::Watch(_) => Watch::HOLD + REQUEST_TIMEOUT,
            Self::Chunks(_)
            | Self::Details { .. }
            | Self::SignedOutcome { .. }
            | Self::SignedEvidence { .. } => 3 * REQUEST_TIMEOUT,
            Self::Records { limit: 2.., .. }
            | Self::RecordsV2 { limit: 2.., .. }
            | Self::RecordsV3 { limit: 2.., .. } => 6 * REQUEST_TIMEOUT,
            _ => REQUEST_TIMEOUT,
        }
    }
}

/// A party's question whether anything has changed. It costs the referee next to nothing while the
/// answer is no.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Watch {
    /// Drawn when the process starts, so that the referee can tell two processes with one key.
    pub instance: u64,
    /// The [digest](Self::live_digest) of the disputes that the sender takes to be under way.
    pub live: Hash,
    /// The sender's standing in each dispute that it follows.
    pub known: Vec<Known>,
}

impl Watch {
    /// The longest that the referee holds its answer.
    pub const HOLD: Duration = Duration::from_secs(45);

    /// The question of a party that takes the disputes `live` to be under way.
    pub fn new(instance: u64, live: &[Hash], known: Vec<Known>) -> Self {
        Self { instance, live: Self::live_digest(live), known }
    }

    /// Keccak-256 of the encoded list of these ids, sorted.
    pub fn live_digest(live: &[Hash]) -> Hash {
        let mut sorted = live.to_vec();
        sorted.sort_unstable();
        Hash::of(&codec::encode(&sorted))
    }
}

/// The last status that a party has of a dispute.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Known {
    /// The dispute's id.
    pub dispute: Hash,
    /// The length of the transcript then. A referee whose transcript is shorter has lost records.
    pub records: u64,
    /// The status's [digest](Status::digest).
    pub digest: Hash,
}

/// The answer to a [`Watch`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Watched {
    /// The disputes under way, oldest first.
    pub live: Vec<Hash>,
    /// Each dispute whose status is not the known one, with none if the referee does not know it.
    pub changed: Vec<(Hash, Option<Status>)>,
    /// Whether another live process has the sender's key.
    pub key_is_shared: bool,
}

/// The answer to a [`Request`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Response {
    /// The request was not looked at: ask again.
    Busy,
    /// The request cannot be served, for this reason.
    Declined(String),
    /// The referee has no such dispute.
    Unknown,
    /// The challenge's receipt.
    Opened(Signed<Receipt>),
    /// What came of a move or an update.
    Moved {
        /// The receipt, which for a repeated move is the original's.
        result: Result<Signed<Receipt>, Refusal>,
        /// Whether this request is the one that made the record.
        first: bool,
        /// The sender's standing afterwards.
        status: Box<Status>,
    },
    /// The sender's standing.
    Status(Box<Status>),
    /// The ids of the disputes under way, oldest first.
    Live(Vec<Hash>),
    /// Disputes, newest first.
    Summaries(Vec<prt_records::Summary>),
    /// Consecutive records of a transcript of version 1.
    Records(Vec<prt_records::Record>),
    /// Peers to dial.
    Contacts(Vec<Contact>),
    /// Each chunk asked for, or none for one that the peer lacks.
    Chunks(Vec<Option<Chunk>>),
    /// Consecutive records of a transcript of any version.
    RecordsV2(Vec<Record>),
    /// Who takes part in a dispute.
    Details(Box<Details>),
    /// What has changed for the sender.
    Watched(Watched),
    /// For each party asked about, whether it takes part.
    Parties(Vec<bool>),
    /// The next of the chunks that the peer has so far, each by the first 8 bytes of its hash. There is
    /// no list if the peer is neither fetching nor storing that state, and so has all of it or nothing.
    Held(Option<Vec<[u8; 8]>>),
    /// How a dispute ended.
    SignedOutcome(Box<Signed<Statement>>),
}

impl Response {
    /// Whether the request for this does not count against its sender's rate limit. That holds for a large
    /// batch of chunks: those are charged by the byte, and a limit on requests would only cap a fast link.
    #[doc(hidden)]
    pub fn is_free(&self) -> bool {
        matches!(self, Self::Chunks(all) if all.iter().flatten().count() > MAX_CHUNKS / 2)
    }
}

/// How a referee's reason for declining a challenge ends if it only has no room for that now.
#[doc(hidden)]
pub const TRY_AGAIN_LATER: &str = "try again later";

/// Where a peer says that it listens.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// The peer's public key.
    pub party: PartyId,
    /// The addresses that it advertised. Nobody has checked them.
    pub addresses: Vec<Multiaddr>,
}

impl Contact {
    /// The peer's id, if its key is valid.
    pub fn peer(&self) -> Option<PeerId> {
        prt_records::peer_of(&self.party)
    }
}

/// Names a part of a state by its level in the Merkle tree and its label.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChunkName {
    /// From 0 for a page to 5 for the root.
    pub level: u8,
    /// The Merkle hash of that part.
    pub hash: Hash,
}

/// A part of a state.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk(#[serde(with = "codec::bytes")] pub Vec<u8>);

/// A message to a topic. All but `AccessLog` count only if the referee signed them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Gossip {
    /// Entry has opened. A challenge of a later version than 1 comes twice: whole, and then as
    /// [`Challenge::as_version_1`], signed by the referee. Peers of earlier releases get only the second.
    Challenge(Signed<Challenge>),
    /// A dispute is over.
    Outcome {
        /// The dispute's id.
        dispute: Hash,
        /// The result, or why there is none.
        outcome: Outcome,
    },
    /// A change in a team's standing.
    Notice {
        /// The dispute's id.
        dispute: Hash,
        /// The team that the notice is for.
        team: TeamId,
        /// The length of the transcript, as in [`Status`].
        records: u64,
        /// The time on the dispute's clock.
        now: Millis,
        /// Whether the team must move, wait or stop.
        notice: Notice,
    },
    /// A member's access log, for teammates that are slower to make it.
    AccessLog {
        /// The receipt of the sender's entry into the team.
        pass: Signed<Receipt>,
        /// The prompt that the access log answers.
        prompt: PromptId,
        /// The access log, as the step verifier takes it.
        #[serde(with = "codec::bytes")]
        log: Vec<u8>,
    },
}

/// A change in a team's standing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Notice {
    /// The team must answer this prompt.
    Prompted(Prompt),
    /// The team has moved, and waits.
    Waiting,
    /// The team has lost its match.
    Out,
}

/// A gossip topic.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Topic {
    /// This referee's challenges and outcomes.
    Announcements(PeerId),
    /// One team of one dispute.
    Team(Hash, TeamId),
}

/// Short, since every subscription is told to every neighbour.
fn topic_name(kind: &str, key: &[u8]) -> String {
    let digest = Hash::of_parts(&[kind.as_bytes(), key]);
    format!("prt/{}", hex::encode(&digest.0[..12]))
}

/// A peer of an earlier release bans whoever sends it a challenge that it cannot decode. So those have a
/// topic of their own, which is part of [`Topic::Announcements`].
fn later_challenges_topic(referee: PeerId) -> String {
    topic_name("challenges", &referee.to_bytes())
}

impl Topic {
    fn name(&self) -> String {
        match self {
            Self::Announcements(referee) => topic_name("announcements", &referee.to_bytes()),
            Self::Team(dispute, team) => topic_name("team", &codec::encode(&(dispute, team))),
        }
    }

    /// The gossipsub topics that a subscriber joins.
    pub(crate) fn names(&self) -> impl Iterator<Item = String> + use<> {
        let later = match self {
            Self::Announcements(referee) => Some(later_challenges_topic(*referee)),
            Self::Team(..) => None,
        };
        [self.name()].into_iter().chain(later)
    }
}

impl Gossip {
    /// The one gossipsub topic on which the message may stand, in the network of `referee`.
    pub(crate) fn topic_name(&self, referee: PeerId) -> Option<String> {
        let topic = match self {
            Self::Challenge(signed) if signed.body.version() > 1 => {
                return Some(later_challenges_topic(referee));
            }
            Self::Challenge(_) | Self::Outcome { .. } => Topic::Announcements(referee),
            Self::Notice { dispute, team, .. } => Topic::Team(*dispute, *team),
            Self::AccessLog { pass, .. } => Topic::Team(pass.body.dispute, pass.body.pass?.team),
        };
        Some(topic.name())
    }
}
