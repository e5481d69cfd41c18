//! The referee peer: it keeps time, logs moves and prompts teams. It holds only the initial hash
//! of a computation, and takes only the step verifier from the emulator.
//!
//! [`Referee`] is the peer. [`audit`] checks a transcript that it wrote, and [`Auditor`] does so
//! one record at a time. [`report`] draws a transcript as the referee's live view would.
#![forbid(unsafe_code)]

mod archive;
mod clock;
mod desk;
mod log_file;
mod moved;
mod view;

pub use desk::{Referee, Settings};
#[allow(deprecated)]
pub use moved::*;
pub use view::{Report, report};
