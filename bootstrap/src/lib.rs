//! The peer through which others join a `prt` network.
//!
//! It answers Kademlia look-ups and relays for peers that cannot dial each other. It knows nothing
//! of disputes and is trusted with nothing: what it relays is encrypted from end to end.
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
