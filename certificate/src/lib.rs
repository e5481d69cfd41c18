//! A result that a quorum of referees has signed, and whether to accept it. Nothing here needs a network.
//!
//! Name the referees that you trust in a [`Panel`], and say what you ask of a result in [`Demands`]. Read a
//! file with [`Certificate::from_json`], and call [`Certificate::judge`]. The [`Verdict`] says whether the
//! result is accepted, and lists each [`Doubt`]. `docs/formats.md` specifies the format.
//!
//! For a program that runs on many inputs, call [`Certificate::judge_program`], compare the [`Computation`] with
//! what you expect, and pass a series of jobs to [`check_series`].
//!
//! ```
//! use prt_certificate::{Certificate, Demands, DoubtKind, Panel};
//!
//! let certificate = Certificate::from_json(include_bytes!("../../tests/golden/certificate-2.json"))?;
//! # let trusted: Vec<_> = certificate.signers().collect();
//! let panel = Panel::new(trusted, None)?;
//! # let signed = certificate.verify(&panel, &[])?;
//! # let (my_machine, my_node) = (signed.terms.initial_hash, signed.winners[0]);
//! let mut demands = Demands::default();
//! demands.strict = true;
//!
//! // This job had a roster, which may have kept every honest party out.
//! let shown = certificate.judge(&panel, Some(my_machine), &demands)?;
//! assert!(!shown.verdict.accepted);
//! assert!(shown.verdict.doubts.iter().any(|doubt| doubt.kind == DoubtKind::ClosedEntry));
//!
//! // That does not matter to a checker whose own node has signed the result.
//! demands.required.push(my_node);
//! let shown = certificate.judge(&panel, Some(my_machine), &demands)?;
//! assert!(shown.verdict.accepted && shown.verdict.vouched);
//! println!("it ends in {}", shown.final_state_hash);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod computation;
mod doubt;
mod format;
mod panel;
mod verdict;
mod verify;

pub use computation::{BrokenSeries, Computation, SeriesFault, check_series};
pub use doubt::{Demands, Doubt, DoubtKind, UnknownDoubt};
pub use format::{Certificate, ReadError, Vote};
pub use panel::{Panel, PanelError};
#[doc(hidden)]
pub use verdict::ContractCase;
pub use verdict::{Case, Settlement, Verdict};
pub use verify::{Certified, Invalid};
