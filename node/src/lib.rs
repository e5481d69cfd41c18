//! A party of `prt`. A [`Node`] hears its referees' challenges, fetches each initial state by hash, runs it, and
//! defends its claim. To submit a job, use `prt-client`. `docs/glossary.md` defines the words.
//!
//! 1. Start a [`WorkerPool`], which runs the machines, and pass it to [`Settings::new`].
//! 2. Make the node with [`Node::open`], or with [`Node::in_memory`] if it need not survive a
//!    restart.
//! 3. Start a [`Network`](prt_network::Network) as [`Role::Party`](prt_network::Role::Party), with
//!    the node's key.
//! 4. Await [`Node::serve`]. To stop for good, drop that future and call [`withdraw_from_all`].
//!
//! Here a referee, a node and a submitter in one process settle a job.
//!
//! ```
//! use prt_client::{Client, Demands};
//! use prt_emulator_core::{Engine, load};
//! use prt_network::{Config, Network, Role};
//! use prt_node::{Node, Settings, WorkerPool};
//! use prt_storage::DataDir;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/hello.elf");
//! let referee = DataDir::temporary()?;
//! let (network, events) = Network::start(Config::new(referee.identity().clone(), Role::Referee)).await?;
//! let address = network.addresses()[0].clone();
//! tokio::spawn(prt_referee::Referee::open(&referee, Default::default())?.serve(network, events, None));
//!
//! // The node.
//! let directory = DataDir::temporary()?;
//! let settings = Settings::new(address.peer, WorkerPool::new(Engine::default(), 1).into());
//! let mut config = Config::new(directory.identity().clone(), Role::Party(address.peer));
//! config.bootstrap.push(address.clone());
//! let (network, events) = Network::start(config).await?;
//! tokio::spawn(Node::open(&directory, settings)?.serve(network, events, None));
//!
//! // A referee always allows its own key to submit.
//! let mut client = Client::connect(&[address]).await?;
//! client.set_demands(Demands::requiring(&[directory.identity().party()]));
//! let result = client.submit(load(path)?, referee.identity()).await?;
//! assert!(result.verdict.vouched && result.summary.exit_code == Some(0));
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]

mod admission;
mod checkpoints;
mod chunk_store;
mod compat;
mod conduct;
mod contract;
mod cost_model;
mod dispute;
mod job;
mod job_store;
mod lazy_store;
mod metrics;
mod node;
mod peer;
mod recent_machine;
mod referee;
mod router;
mod run_profile;
mod store_dir;
mod worker_pool;

pub use admission::Limits;
#[allow(deprecated)]
pub use compat::*;
pub use conduct::{Conduct, Honest};
#[doc(hidden)]
pub use contract::{ContractLimits, ContractSettings};
pub use cost_model::CostModel;
pub use dispute::turn::Turn;
pub use node::{Node, Settings};
pub use peer::withdraw_from_all;
pub use worker_pool::WorkerPool;
