//! A party of `prt`, and the client that submits jobs.
//!
//! A [`Node`] hears its referees' challenges, fetches each initial state by hash, runs it in a
//! [`Workshop`], and defends its claim. A [`Submitter`] opens a dispute, and a [`Client`] follows
//! one and collects its result. A [`PanelClient`] does both before several referees, and checks what each
//! signs. [`Pace`] is the model of cost behind the default strides and clocks.
#![forbid(unsafe_code)]

mod admission;
mod checkpoints;
mod chunk_server;
mod chunks;
mod client;
mod conduct;
mod dispute;
mod fetch;
mod final_state;
mod job;
mod meters;
mod node;
mod pace;
mod panel;
mod receipts;
mod router;
mod shelf;
mod submit;
mod topic_quota;
mod vault;
mod watch;
mod workshop;

pub use admission::Limits;
pub use client::{Client, SubmitError};
pub use conduct::{Conduct, Honest};
pub use dispute::{sign_up::withdraw_from_all, turn::Turn};
pub use final_state::{FinalState, Settled};
pub use node::{Node, Settings};
pub use pace::Pace;
pub use panel::{Action, PanelClient, PanelReport, RefereeReport, RefereeState};
pub use submit::Submitter;
pub use workshop::Workshop;

use prt_network::runtime::blocking;

/// Locks a mutex whose data stays whole even if a holder panicked.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
