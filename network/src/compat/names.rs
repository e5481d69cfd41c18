//! The names of release 1 for what was renamed, or moved to other crates. Enums, traits and functions are
//! re-exported, since an alias could not stand in for them everywhere.

#[deprecated(note = "use `prt_monitoring`")]
pub use prt_monitoring::serve_http;
#[deprecated(note = "use `prt_records`")]
pub use prt_records::{Input, Signable, lines, party_of, peer_of, printable};
#[deprecated(note = "use `prt_storage`")]
pub use prt_storage::StoreError;

/// The name of [`PendingGossip`](crate::PendingGossip) in release 1.
#[deprecated(note = "use `PendingGossip`")]
pub type Heard = crate::PendingGossip;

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
