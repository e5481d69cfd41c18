//! The referee peer: it keeps time, logs moves and prompts teams. It holds only the initial hash
//! of a computation, and takes only the step verifier from the emulator.
//!
//! [`Referee`] is the peer. [`audit`] checks a transcript that it wrote, and [`Auditor`] does so
//! one record at a time. [`report`] draws a transcript as the referee's live view would.
#![forbid(unsafe_code)]

mod archive;
mod audit;
mod clock;
mod desk;
mod ledger;
mod log_file;
mod view;

pub use audit::{Audit, Auditor, Fault, audit};
pub use desk::{Referee, Settings};
pub use view::{Report, report};
