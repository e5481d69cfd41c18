//! Moving a machine's state between peers, in chunks that are named by their hashes. A [`Fetch`] gets one
//! from peers that may be slow, absent or lying, and a [`ChunkServer`] answers them.
//!
//! This crate serves `prt-node` and `prt-client`, and is no stable interface.
#![doc(hidden)]
#![forbid(unsafe_code)]

pub mod chunks;
mod fetch;
mod quota;
mod server;
mod straggler_timeout;

pub use fetch::{Fetch, FetchError, ProviderRequests, Providers, contract_id};
pub use quota::{FetchQuota, TokenBucket};
pub use server::ChunkServer;
pub use straggler_timeout::StragglerTimeout;
