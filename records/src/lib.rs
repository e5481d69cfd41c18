//! Keys, and what is signed with them: the records of a transcript, their receipts, and a referee's
//! statement of an outcome.
//!
//! To sign, make an [`Identity`] and call [`Identity::sign`]. To check, call [`Signed::is_by`] with the
//! key that you expect. To read a transcript, open it with [`lines::Lines::open`] and iterate over its
//! [`transcript::Record`]s. That only decodes them: `prt-audit` checks them against the rules. `docs/formats.md`
//! specifies the bytes.
//!
//! ```
//! use prt_records::{lines::Lines, transcript::{Input, Record}};
//!
//! let transcript: &[u8] = include_bytes!("../../tests/golden/transcript-2.jsonl");
//! let records: Vec<Record> = Lines::open(transcript)?.collect::<Result<_, _>>()?;
//!
//! // The first record is the challenge. It names the referee, who signs each record's receipt.
//! let Input::Challenge(challenge) = &records[0].input else { panic!("no challenge") };
//! assert!(challenge.is_by(&challenge.body.submitter));
//! assert!(records.iter().all(|record| record.receipt.is_by(&challenge.body.referee)));
//! # Ok::<(), prt_records::lines::LinesError>(())
//! ```
//!
//! The feature `peer-id` adds conversions between parties and libp2p's peer ids.
#![forbid(unsafe_code)]

mod compat;
mod evidence;
mod identity;
pub mod lines;
#[cfg(feature = "peer-id")]
mod peer_id;
mod receipt;
mod signed;
mod statement;
mod summary;
pub mod transcript;

pub use compat::{Input, InputV2, Record, RecordV2};
pub use evidence::{Absences, Entries, Evidence, Parties};
pub use identity::{Identity, party_name};
#[cfg(feature = "peer-id")]
pub use libp2p_identity::PeerId;
#[cfg(feature = "peer-id")]
pub use peer_id::{party_of, peer_of};
pub use receipt::Receipt;
pub use signed::{Signable, Signed};
pub use statement::Statement;
pub use summary::{Details, Summary};

/// `text` from a peer, made safe to print: at most 300 characters, and no control codes.
pub fn printable(text: &str) -> String {
    let safe = |c: char| if c == ' ' || c.is_ascii_graphic() { c } else { '?' };
    text.chars().take(300).map(safe).collect()
}
