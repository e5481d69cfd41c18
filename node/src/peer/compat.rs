//! Following a referee of an earlier release.

use super::Peer;
use futures::future::join_all;
use prt_network::wire::{Known, Request, Response, Watched};
use prt_protocol::Challenge;
use prt_records::Signed;

/// The terms in an announcement, unless it is the form for release 1. That lacks some terms, and is signed by
/// the referee in place of the submitter. Release 2 announces no other.
pub(super) fn whole_terms(signed: Signed<Challenge>) -> Option<Box<Challenge>> {
    (signed.signer == signed.body.submitter).then(|| Box::new(signed.body))
}

/// Stands in for a `Watch` request, which release 1 lacks. It gives every status, changed or not.
pub(super) async fn poll_each_dispute(peer: &Peer, known: &[Known]) -> Response {
    let mut watched = Watched::default();
    watched.live = match peer.ask(Request::Live).await {
        Response::Live(live) => live,
        other => return other,
    };
    let ask = async |known: &Known| match peer.ask(Request::Status(known.dispute)).await {
        Response::Status(status) => (known.dispute, Some(*status)),
        _ => (known.dispute, None),
    };
    watched.changed = join_all(known.iter().map(ask)).await;
    Response::Watched(watched)
}
