//! Checks a referee's transcript, with no network and no machine.
//!
//! Give [`audit`] a transcript file. It checks each signature and the hash chain, and replays each move
//! through the rules and the step verifier. Use the result only if [`Audit::verdict`] accepts it, and compare
//! [`Audit::terms`] with those of your job: a transcript may be valid and still be about another machine.
//! To check records as they arrive, append them to an [`Auditor`].
//!
//! ```
//! let transcript = include_str!("../../tests/golden/transcript-2.jsonl");
//! let audit = prt_audit::audit(transcript.as_bytes(), None, &[])?;
//! assert!(audit.verdict.accepted && audit.outcome?.final_state_hash().is_some());
//!
//! // With one record left out, the audit names its place.
//! let mut lines: Vec<&str> = transcript.lines().collect();
//! lines.remove(3); // The header is line 0.
//! let audit = prt_audit::audit(lines.join("\n").as_bytes(), None, &[])?;
//! assert_eq!(audit.outcome.unwrap_err().index, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod auditor;
mod compat;
mod disputed;
mod ledger;
mod transcript;

pub use auditor::{Auditor, Fault};
pub use transcript::{Audit, audit, audit_with};

/// What the referee shares with the audit, so that both apply a record in one way. It is no stable
/// interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        disputed::{Claim, DisputedStep, DisputedSteps},
        ledger::{Ledger, NotRecorded},
        transcript::replay,
    };
}
