//! An account on an Ethereum chain, a node's JSON-RPC endpoint, deploying the contracts of `prt-contracts`, and using
//! one as a referee. `terms` and `moves` translate between that contract and `prt-protocol`, and do no I/O.
//!
//! This crate serves the other crates of `prt`, and is no stable interface.
#![doc(hidden)]
#![forbid(unsafe_code)]

mod account;
mod block;
mod deploy;
mod endpoint;
mod error;
mod logs;
pub mod moves;
mod recognise;
mod referee;
mod sender;
pub mod terms;

pub use account::Account;
pub use alloy::{
    primitives::{Address, U256, utils::parse_units},
    sol_types::{SolCall, SolEventInterface},
};
pub use block::Block;
pub use deploy::{Deployment, Limits, Sending, deploy};
pub use endpoint::Endpoint;
pub use error::{Error, ether, gwei};
pub use logs::Log;
pub use prt_contracts::abi::IReferee as abi;
pub use referee::{RefereeContract, Search};
pub use sender::{Call, DEFAULT_MAX_FEE, Sender};
