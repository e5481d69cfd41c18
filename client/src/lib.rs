//! All that a program needs to submit a job to `prt`, and to get a result that others can check. It never
//! runs the machine. `docs/guides/library.md` is a guide, and `docs/glossary.md` defines the words.
//!
//! ```no_run
//! use prt_client::{Client, Demands, key_in, load};
//!
//! # async fn example(referee: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let mut client = Client::connect(&[referee.parse()?]).await?;
//! client.set_demands(Demands::strict());
//! let result = client.submit(load("job")?, &key_in("me")?).await?;
//! println!("{:?}", result.verdict);
//! result.write_output("result").await?;
//! std::fs::write("job.certificate", result.certificate.to_json())?;
//! # Ok(())
//! # }
//! ```
//!
//! [`Client`] says what else can be done, and in which order. A result that its [`Verdict`] does not accept
//! is an [`Error`], so a [`JobResult`] is always an accepted one. The types of other crates that a submitter
//! needs are re-exported here.
#![forbid(unsafe_code)]

mod batch;
mod client;
mod commentary;
#[doc(hidden)]
pub mod compat;
#[doc(hidden)]
pub mod contract;
mod error;
mod final_state;
mod follow;
mod lookup;
mod pacer;
mod progress;
mod referee_client;
mod report;
mod result;
mod server;
mod status;
mod submission;
mod terms;
mod transcript;
mod vote;

pub use batch::{Batch, BatchCounts, BatchError, BatchItem, BatchProgress};
pub use client::{Client, ConnectError};
pub use commentary::ProvedStep;
pub use error::{Error, NoResult, OutcomeFault};
pub use final_state::{FinalState, Settled};
pub use follow::Action;
pub use lookup::{DisputeId, Found};
pub use progress::Progress;
pub use referee_client::RefereeClient;
pub use report::{PanelReport, RefereeReport, RefereeState};
pub use result::{JobResult, OutputError};
pub use status::JobStatus;
pub use submission::{Detached, Submission};
pub use terms::Terms;
pub use transcript::TranscriptError;

#[doc(no_inline)]
pub use {
    prt_certificate::{
        Certificate, Certified, Computation, Demands, Doubt, DoubtKind, Invalid, Panel, PanelError,
        Verdict, Vote,
    },
    prt_emulator_core::{
        ChunkId, Drive, DriveError, DriveHash, LoadError, LoadErrorKind, Snapshot, StateSummary,
        load, load_elf,
    },
    prt_linux::{
        Error as FilesError, ErrorKind as FilesErrorKind, Extracted, Input, JobEnding, Stream,
        Streams,
    },
    prt_network::{Config, Multiaddr, PeerAddress, PeerId, StartError},
    prt_protocol::{
        Challenge, Hash, InvalidChallenge, Millis, Outcome, PartyId, Refusal, Schedule, Stride,
        Turnout, VoidCause,
    },
    prt_records::{Details, Identity, Summary, party_name, party_of},
    prt_storage::StoreError,
};

/// The key in a data directory, which is made if there is none. `prt id --data-dir` prints its id, for a
/// referee's `--allow`.
///
/// # Errors
///
/// If the key cannot be read or written.
pub fn key_in(directory: impl AsRef<std::path::Path>) -> Result<Identity, StoreError> {
    prt_storage::DataDir::identity_in(directory.as_ref())
}
