//! What all roles of `prt` share: keys and data directories, messages, and the libp2p stack.
//!
//! A role starts a [`Network`], talks through that handle, and reads [`Event`]s. The swarm runs
//! in a task of its own that never waits for the role. `docs/network.md` gives the messages and
//! limits.
#![forbid(unsafe_code)]

mod address;
mod behaviour;
mod config;
mod dial_failure;
mod driver;
mod framing;
mod handle;
mod handshakes;
mod host;
mod moved;
mod notices;
#[doc(hidden)]
pub mod runtime;
#[doc(hidden)]
pub mod simulation;
mod transport;
pub mod wire;

pub use address::{ParseAddressError, PeerAddress};
pub use config::{Config, Role, SettingNames};
pub use handle::{Event, Heard, Network, Reply, RequestError, Shed, StartError, Verdict};
pub use libp2p::{Multiaddr, PeerId};
#[allow(deprecated)]
pub use moved::*;
pub use transport::Traffic;
