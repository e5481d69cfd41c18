//! The messages between `prt`'s peers, and the libp2p stack that carries them.
//!
//! Fill in a [`Config`] and call [`Network::start`]. Send through the handle that it returns, and keep
//! reading the [`Event`]s: the swarm runs in a task of its own, and drops events if the role lags.
//! [`wire`] has the messages, and `docs/limits.md` the limits.
//!
//! ```
//! use prt_network::{Config, Event, Network, Role, wire::{Request, Response}};
//! use prt_records::Identity;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (referee, mut events) = Network::start(Config::new(Identity::generate(), Role::Referee)).await?;
//! tokio::spawn(async move {
//!     while let Some(event) = events.recv().await {
//!         if let Event::Request { reply, .. } = event {
//!             reply.send(Response::Live(Vec::new()));
//!         }
//!     }
//! });
//!
//! let mut config = Config::new(Identity::generate(), Role::Party(referee.peer()));
//! config.bootstrap = referee.addresses().to_vec();
//! let (party, _events) = Network::start(config).await?;
//! assert_eq!(party.request(referee.peer(), Request::Live).await?, Response::Live(Vec::new()));
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]

mod address;
mod behaviour;
mod compat;
mod config;
#[doc(hidden)]
pub mod cost;
mod dial_failure;
mod driver;
mod event;
mod framing;
mod handle;
mod handshakes;
mod host;
mod notices;
mod posted;
#[doc(hidden)]
pub mod runtime;
#[doc(hidden)]
pub mod simulation;
mod transport;
pub mod wire;

pub use address::{ParseAddressError, PeerAddress};
#[allow(deprecated)]
pub use compat::names::*;
pub use config::{Config, Role, SettingNames};
pub use event::{Event, PendingGossip, Reply, Shed, Verdict};
pub use handle::{Network, RequestError, RequestErrorKind, StartError};
pub use libp2p::{Multiaddr, PeerId};
pub use transport::Traffic;
