//! What exists only for earlier releases: their names, and asking their referees.

pub mod names;

pub mod wire {
    /// Moved to [`prt_records::Summary`].
    #[deprecated(note = "use `prt_records::Summary`")]
    pub type Summary = prt_records::Summary;
}

use crate::{
    Network, PeerId,
    wire::{Request, Response},
};
use prt_protocol::Hash;
use prt_records::transcript::Input;

/// Releases 1 and 2 both state this version of the messages, and so does a program that was written for
/// them.
pub const UNSTATED_VERSION: u8 = 1;

impl Response {
    /// Whether the peer says that it could not decode the request. This is how a peer of an earlier
    /// release answers a kind of request that it does not know, and the only way to tell release 1 from 2.
    pub fn is_malformed(&self) -> bool {
        matches!(self, Self::Declined(reason) if reason.starts_with("malformed data"))
    }
}

/// Asks a referee of any release for a part of a transcript. A later release's request goes out only once the
/// referee has shown that it has a later transcript.
pub async fn ask_for_records(
    network: &Network,
    referee: PeerId,
    dispute: Hash,
    from: u64,
    limit: u32,
) -> Response {
    let ask = |request| network.request_with_retries(referee, request);
    let response = ask(Request::RecordsV2 { dispute, from, limit }).await;
    if response.is_malformed() {
        return match ask(Request::Records { dispute, from, limit }).await {
            Response::Records(records) => {
                Response::RecordsV2(records.into_iter().map(Into::into).collect())
            }
            other => other,
        };
    }
    if withholds_later_challenge(&response) {
        let whole = ask(Request::RecordsV3 { dispute, from, limit }).await;
        if !whole.is_malformed() {
            return whole;
        }
    }
    response
}

/// Whether this answer to `RecordsV2` may stand for a challenge of a later version: it declines, or holds a
/// form that the submitter has not signed.
fn withholds_later_challenge(response: &Response) -> bool {
    match response {
        Response::Declined(_) => true,
        Response::RecordsV2(records) => match records.first().map(|first| &first.input) {
            Some(Input::Challenge(signed)) => signed.signer != signed.body.submitter,
            _ => false,
        },
        _ => false,
    }
}

// Earlier releases had these traits, which `parking_lot`'s locks do not pass on.
impl std::panic::UnwindSafe for crate::Network {}
impl std::panic::RefUnwindSafe for crate::Network {}
