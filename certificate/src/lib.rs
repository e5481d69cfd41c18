//! A result that a quorum of referees has signed, and its check with no network.
//!
//! Name the referees that you trust in a [`Panel`]. Read a file with [`Certificate::from_json`], and call
//! [`Certificate::verify`]. Then compare the terms that it returns with those of your job: a certificate
//! may be true and still be about another machine. `docs/formats.md` specifies the format.
//!
//! ```
//! use prt_certificate::{Certificate, Panel};
//!
//! let certificate = Certificate::from_json(include_bytes!("../../tests/golden/certificate-1.json"))?;
//! # let trusted: Vec<_> = certificate.signers().collect();
//! let shown = certificate.verify(&Panel::new(trusted, None)?, &[])?;
//! assert_eq!(shown.final_state.exit_code, Some(0));
//! println!("{} ends in {}", shown.terms.initial_hash, shown.final_state_hash);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod format;
mod panel;
mod verify;

pub use format::{Certificate, ReadError, Vote};
pub use panel::{Panel, PanelError};
pub use verify::{Certified, Invalid};
