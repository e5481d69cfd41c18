//! The peer through which others join a `prt` network.
//!
//! It answers Kademlia look-ups and relays for peers that cannot dial each other. It knows nothing
//! of disputes and is trusted with nothing: what it relays is encrypted from end to end.
//!
//! Start a network as [`Role::Bootstrap`](prt_network::Role::Bootstrap), keep its handle, and pass its
//! events to [`serve`]. Give its address to the other peers.
//!
//! ```
//! use prt_network::{Config, Network, Role, wire::{Request, Response}};
//! use prt_records::Identity;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (bootstrap, events) = Network::start(Config::new(Identity::generate(), Role::Bootstrap)).await?;
//! tokio::spawn(prt_bootstrap::serve(events));
//!
//! let mut config = Config::new(Identity::generate(), Role::Referee);
//! config.bootstrap = bootstrap.addresses().to_vec();
//! let (referee, _events) = Network::start(config).await?;
//!
//! // The two are connected, but a bootstrap peer answers no questions about disputes.
//! let response = referee.request(bootstrap.peer(), Request::Live).await?;
//! assert!(matches!(response, Response::Declined(_)));
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]

use prt_network::{Event, wire::Response};
use tokio::sync::mpsc::Receiver;

/// Serves for as long as the network runs, which must have been started as
/// [`Role::Bootstrap`](prt_network::Role::Bootstrap).
pub async fn serve(mut events: Receiver<Event>) {
    while let Some(event) = events.recv().await {
        if let Event::Request { from, reply, .. } = event {
            tracing::debug!(%from, "a peer took this one for a referee or a node");
            reply.send(Response::Declined("this is a bootstrap peer, not a referee".into()));
        }
    }
}
