//! The referee peer: it keeps time, records moves and prompts teams. It holds only the initial hash of a
//! computation, and never runs more than the one step that decides a match.
//!
//! To run one, open a [`DataDir`](prt_storage::DataDir), and recover its disputes with [`Referee::open`].
//! Then start a network with the same key, and pass it to [`Referee::serve`]. [`report`] draws a finished
//! transcript as the referee's live view would.
//!
//! ```
//! use prt_network::{Config, Network, Role, wire::{Request, Response}};
//! use prt_referee::{Referee, Settings};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let directory = prt_storage::DataDir::temporary()?;
//! let referee = Referee::open(&directory, Settings::default())?;
//! let config = Config::new(directory.identity().clone(), Role::Referee);
//! let (network, events) = Network::start(config).await?;
//! let address = network.addresses()[0].clone();
//! tokio::spawn(referee.serve(network, events, None));
//!
//! // A party joins, and asks which disputes are under way.
//! let mut config = Config::new(prt_records::Identity::generate(), Role::Party(address.peer));
//! config.bootstrap.push(address.clone());
//! let (party, _events) = Network::start(config).await?;
//! let response = party.request_with_retries(address.peer, Request::Live).await;
//! assert_eq!(response, Response::Live(Vec::new()));
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]

mod archive;
mod clock;
mod compat;
mod record_file;
mod service;
mod view;

#[allow(deprecated)]
pub use compat::*;
pub use service::{Referee, Settings};
pub use view::{Report, report, report_with};
