//! The names of release 1 for what was renamed, or moved to other crates. Enums, traits and functions are
//! re-exported, since an alias could not stand in for them everywhere.

use crate::{
    Network, PeerId, PendingGossip, Verdict,
    wire::{Request, Response},
};

#[deprecated(note = "use `prt_monitoring`")]
pub use prt_monitoring::serve_http;
#[deprecated(note = "use `prt_records`")]
pub use prt_records::{Input, Signable, lines, party_of, peer_of, printable};
#[deprecated(note = "use `prt_storage`")]
pub use prt_storage::StoreError;

/// The name of [`PendingGossip`] in release 1.
#[deprecated(note = "use `PendingGossip`")]
pub type Heard = PendingGossip;

/// Moved to [`prt_storage::DataDir`].
#[deprecated(note = "use `prt_storage::DataDir`")]
pub type DataDir = prt_storage::DataDir;

/// Moved to [`prt_storage::Store`].
#[deprecated(note = "use `prt_storage::Store`")]
pub type Store = prt_storage::Store;

/// Moved to [`prt_monitoring::Metrics`].
#[deprecated(note = "use `prt_monitoring::Metrics`")]
pub type Metrics = prt_monitoring::Metrics;

/// Moved to [`prt_records::Identity`].
#[deprecated(note = "use `prt_records::Identity`")]
pub type Identity = prt_records::Identity;

/// Moved to [`prt_records::Receipt`].
#[deprecated(note = "use `prt_records::Receipt`")]
pub type Receipt = prt_records::Receipt;

/// Moved to [`prt_records::Record`].
#[deprecated(note = "use `prt_records::Record`")]
pub type Record = prt_records::Record;

/// Moved to [`prt_records::Signed`].
#[deprecated(note = "use `prt_records::Signed`")]
pub type Signed<T> = prt_records::Signed<T>;

impl Network {
    /// The name of [`request_with_retries`](Self::request_with_retries) in release 1.
    #[deprecated(note = "use `request_with_retries`")]
    pub async fn insist(&self, peer: PeerId, request: Request) -> Response {
        self.request_with_retries(peer, request).await
    }

    /// The name of [`prioritise`](Self::prioritise) in release 1.
    #[deprecated(note = "use `prioritise`")]
    pub fn favour(&self, peer: PeerId) {
        self.prioritise(peer);
    }

    /// The name of [`validate_gossip`](Self::validate_gossip) in release 1.
    #[deprecated(note = "use `validate_gossip`")]
    pub fn judge(&self, pending: PendingGossip, verdict: Verdict) {
        self.validate_gossip(pending, verdict);
    }
}
