//! A party of `prt`, and the client that submits jobs.
//!
//! A [`Node`] hears a referee's challenges, fetches each initial state by hash, runs it in a
//! [`Workshop`], and defends its claim. A [`Submitter`] opens a dispute and collects its result.
//! [`Pace`] is the model of cost from which both size their clocks.
#![forbid(unsafe_code)]

mod admission;
mod chunks;
mod conduct;
mod dispute;
mod fetch;
mod meters;
mod node;
mod pace;
mod receipts;
mod submit;
mod vault;
mod workshop;

pub use admission::Limits;
pub use conduct::{Conduct, Honest};
pub use dispute::turn::Turn;
pub use node::{Node, Settings};
pub use pace::Pace;
pub use submit::{SubmitError, Submitter};
pub use workshop::Workshop;

/// Locks a mutex whose data stays whole even if a holder panicked.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Runs disk or hashing work off the network's threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(failed) if failed.is_panic() => std::panic::resume_unwind(failed.into_panic()),
        // The runtime is shutting down, and will drop the caller.
        Err(_) => std::future::pending().await,
    }
}
