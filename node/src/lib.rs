//! A party of `prt`, and the clients that submit jobs. `docs/glossary.md` defines the words.
//!
//! # Running a node
//!
//! A [`Node`] hears its referees' challenges, fetches each initial state by hash, runs it, and
//! defends its claim.
//!
//! 1. Start a [`WorkerPool`], which runs the machines, and pass it to [`Settings::new`].
//! 2. Make the node with [`Node::open`], or with [`Node::in_memory`] if it need not survive a
//!    restart.
//! 3. Start a [`Network`](prt_network::Network) as [`Role::Party`](prt_network::Role::Party), with
//!    the node's key.
//! 4. Await [`Node::serve`]. To stop for good, drop that future and call [`withdraw_from_all`].
//!
//! # Submitting a job
//!
//! 1. Choose the job's terms with a [`CostModel`], as [below](#choosing-a-jobs-terms).
//! 2. Start a network as [`Role::Submitter`](prt_network::Role::Submitter), and pass it to
//!    [`PanelClient::new`] with the initial state. A panel may have just one referee.
//! 3. Call [`PanelClient::follow`] with [`Action::Open`]. It returns a [`PanelReport`] of what each
//!    referee has signed.
//! 4. If the report has an [accepted](PanelReport::accepted) hash, fetch the result through
//!    [`PanelClient::final_state`], and keep the [certificate](PanelReport::certificate).
//!
//! A [`Client`] makes single requests to one referee. A [`Submitter`] is a simpler way to submit to
//! one referee, and does not check the referee's signature.
//!
//! # Example
//!
//! A referee, a node and a submitter in one process settle a job.
//!
//! ```
//! use prt_certificate::Panel;
//! use prt_emulator_core::{Engine, Machine, load};
//! use prt_network::{Config, Network, Role};
//! use prt_node::{Action, CostModel, Node, PanelClient, Settings, WorkerPool};
//! use prt_protocol::{Challenge, Machine as _, Step, Stride};
//! use prt_records::Identity;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guests/hello.elf");
//! let (directory, party, submitter) =
//!     (prt_storage::DataDir::temporary()?, Identity::generate(), Identity::generate());
//! let referee = directory.identity().clone();
//! let mut settings = prt_referee::Settings::default();
//! settings.allow.push(submitter.party());
//! let (network, events) = Network::start(Config::new(referee.clone(), Role::Referee)).await?;
//! let address = network.addresses()[0].clone();
//! tokio::spawn(prt_referee::Referee::open(&directory, settings)?.serve(network, events, None));
//! let join = |key: &Identity, role| {
//!     let mut config = Config::new(key.clone(), role);
//!     config.bootstrap.push(address.clone());
//!     Network::start(config)
//! };
//!
//! // The node.
//! let settings = Settings::new(referee.peer(), WorkerPool::new(Engine::default(), 1).into());
//! let (network, events) = join(&party, Role::Party(referee.peer())).await?;
//! tokio::spawn(Node::in_memory(party.clone(), settings).serve(network, events, None));
//!
//! // The submitter. With a roster, entry closes as soon as the node is in.
//! let (initial, step_limit) = (load(path)?, Stride(12));
//! let (hash, strides) = (initial.state_hash(), CostModel::strides(step_limit));
//! let mut job = Challenge::new(referee.party(), submitter.party(), hash, step_limit, strides);
//! job.roster = Some(vec![party.party()]);
//! let (network, events) = join(&submitter, Role::Submitter(referee.peer())).await?;
//! let panel = Panel::new(vec![referee.party()], None)?;
//! let client = PanelClient::new(network, events, panel, Some(initial.clone())).await?;
//! let report = client.follow(&job, &[], Action::Open(&submitter), |_| false).await;
//!
//! let mut machine = Machine::new(&initial, Engine::default());
//! machine.run_to(Step(1 << 12));
//! assert_eq!(report.accepted(), Some(machine.state_hash()));
//! # Ok(())
//! # }
//! ```
//!
//! # Choosing a job's terms
//!
//! ```
//! use prt_node::CostModel;
//! use prt_protocol::{Challenge, Hash, Stride};
//! use prt_records::Identity;
//! use std::time::Duration;
//!
//! let (referee, submitter) = (Identity::generate().party(), Identity::generate().party());
//! // A real job takes these from its initial state.
//! let (initial_hash, image_bytes) = (Hash([0; 32]), 50_000_000);
//!
//! // 2^36 steps take two stages: a state hash after every 2^20 steps, and then after every step.
//! let step_limit = Stride(36);
//! let strides = CostModel::strides(step_limit);
//! assert_eq!(strides, [Stride(20), Stride(0)]);
//!
//! let mut job = Challenge::new(referee, submitter, initial_hash, step_limit, strides);
//! job.opening_levels = CostModel::OPENING_LEVELS;
//! job.allowances = CostModel::default().allowances(&job, Duration::from_secs(30));
//! job.entry_window = CostModel::entry_window(&job).into();
//! let max_wait = CostModel::max_wait(&job, image_bytes);
//! job.max_wait = Some(max_wait.into());
//! job.validate()?;
//!
//! // Entry waits up to about 65 minutes for a slow party that reports progress.
//! assert_eq!(max_wait.as_secs() / 60, 65);
//! # Ok::<(), prt_protocol::InvalidChallenge>(())
//! ```
#![forbid(unsafe_code)]

mod admission;
mod checkpoints;
mod chunk_server;
mod chunks;
mod client;
mod conduct;
mod cost_model;
mod dispute;
mod fetch;
mod final_state;
mod job;
mod job_store;
mod metrics;
mod node;
mod panel;
mod quota;
mod receipt_file;
mod receipts;
mod router;
mod run_profile;
mod store_dir;
mod straggler_timeout;
mod submit;
mod watch;
mod worker_pool;

pub use admission::Limits;
pub use client::{Client, OutcomeFault, SubmitError};
pub use conduct::{Conduct, Honest};
pub use cost_model::CostModel;
pub use dispute::{sign_up::withdraw_from_all, turn::Turn};
pub use final_state::{FinalState, Settled};
pub use node::{Node, Settings};
pub use panel::{Action, PanelClient, PanelReport, RefereeReport, RefereeState};
pub use submit::Submitter;
pub use worker_pool::WorkerPool;

/// The name of [`CostModel`] in release 1.
#[deprecated(note = "use `CostModel`")]
pub type Pace = CostModel;
/// The name of [`WorkerPool`] in release 1.
#[deprecated(note = "use `WorkerPool`")]
pub type Workshop = WorkerPool;

use prt_network::runtime::blocking;

/// Locks a mutex and ignores poisoning. Use it only for data that stays valid if a holder panics.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
