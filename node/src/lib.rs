//! A party of `prt`, and the client that submits jobs.
//!
//! A [`Node`] hears its referees' challenges, fetches each initial state by hash, runs it in a
//! [`WorkerPool`], and defends its claim. A [`Submitter`] opens a dispute, and a [`Client`] follows
//! one and collects its result. A [`PanelClient`] does both before several referees, and checks what each
//! signs. [`CostModel`] is the model of cost behind the default strides and clocks.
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
mod grace_period;
mod job;
mod job_store;
mod metrics;
mod node;
mod panel;
mod receipts;
mod router;
mod store_dir;
mod submit;
mod topic_quota;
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

/// Locks a mutex whose data stays whole even if a holder panicked.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
