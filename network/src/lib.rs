//! What all roles of `prt` share: keys and data directories, messages, and the libp2p stack.
//!
//! A role starts a [`Network`], talks through that handle, and reads [`Event`]s. The swarm runs
//! in a task of its own that never waits for the role. `docs/network.md` gives the messages and
//! limits.
#![forbid(unsafe_code)]

mod address;
mod behaviour;
mod config;
mod data_dir;
mod dial_failure;
mod driver;
mod framing;
mod handle;
mod handshakes;
mod host;
mod http;
mod identity;
pub mod lines;
mod metrics;
mod notices;
mod record;
#[doc(hidden)]
pub mod runtime;
#[doc(hidden)]
pub mod simulation;
mod statement;
mod store;
mod transport;
pub mod wire;

pub use address::{ParseAddressError, PeerAddress};
pub use config::{Config, Role};
pub use data_dir::DataDir;
pub use handle::{Event, Heard, Network, Reply, RequestError, Shed, StartError, Verdict};
pub use http::serve_http;
pub use identity::{Identity, Signable, Signed, party_of, peer_of};
pub use libp2p::{Multiaddr, PeerId};
pub use metrics::Metrics;
pub use record::{Input, InputV2, Receipt, Record, RecordV2};
pub use statement::Statement;
pub use store::{Store, StoreError};
pub use transport::Traffic;

/// `text` from a peer, made safe to print: at most 300 characters, and no control codes.
pub fn printable(text: &str) -> String {
    let safe = |c: char| if c == ' ' || c.is_ascii_graphic() { c } else { '?' };
    text.chars().take(300).map(safe).collect()
}
