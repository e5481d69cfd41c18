//! What all roles of `prt` share: keys and data directories, messages, and the libp2p stack.
//!
//! A role starts a [`Network`], talks through that handle, and reads [`Event`]s. The swarm runs
//! in a task of its own that never waits for the role. `docs/network.md` gives the messages and
//! limits.
#![forbid(unsafe_code)]

mod address;
mod behaviour;
mod data_dir;
mod driver;
mod framing;
mod handle;
mod handshakes;
mod identity;
pub mod lines;
mod metrics;
mod record;
mod store;
mod topics;
mod transport;
pub mod wire;

pub use address::{ParseAddressError, PeerAddress};
pub use data_dir::DataDir;
pub use handle::{Config, Event, Heard, Network, Reply, RequestError, Role, StartError, Verdict};
pub use identity::{Identity, Signable, Signed, party_of, peer_of};
pub use libp2p::{Multiaddr, PeerId};
pub use metrics::{Metrics, serve_http};
pub use record::{Input, InputV2, Receipt, Record, RecordV2};
pub use store::{Store, StoreError};
pub use transport::Traffic;

/// `text` from a peer, made safe to print: at most 300 characters, and no control codes.
pub fn printable(text: &str) -> String {
    let safe = |c: char| if c == ' ' || c.is_ascii_graphic() { c } else { '?' };
    text.chars().take(300).map(safe).collect()
}
