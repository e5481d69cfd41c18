//! An account on an Ethereum chain, a node's JSON-RPC endpoint, and deploying the contracts of `prt-contracts`.
//!
//! This crate serves the command `prt chain`, and is no stable interface.
#![doc(hidden)]
#![forbid(unsafe_code)]

mod account;
mod deploy;
mod endpoint;
mod error;

pub use account::Account;
pub use alloy::primitives::{U256, utils::parse_ether};
pub use deploy::{Deployment, Limits, Sending, deploy};
pub use endpoint::Endpoint;
pub use error::{Error, ether};
