//! Time, randomness and blocking work, as the roles get them. In a [simulation](crate::simulation) all
//! three follow from a seed.

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use std::{cell::RefCell, time::Instant};

thread_local! {
    static SEEDED: RefCell<Option<Xoshiro256PlusPlus>> = const { RefCell::new(None) };
}

/// Makes this thread part of a simulation with this seed, or with `None` ends that.
pub(crate) fn simulate(seed: Option<u64>) {
    SEEDED.set(seed.map(Xoshiro256PlusPlus::seed_from_u64));
    prt_storage::durability::set_skips_syncs(seed.is_some());
}

/// Whether this thread runs a simulation. Nothing may then start another thread.
pub fn is_simulated() -> bool {
    SEEDED.with_borrow(Option::is_some)
}

/// The time on Tokio's clock, which a simulation moves by itself.
pub fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// A random number generator. It is not fit for keys.
pub fn rng() -> Xoshiro256PlusPlus {
    SEEDED.with_borrow_mut(|seeded| match seeded {
        Some(seeded) => Xoshiro256PlusPlus::from_rng(seeded),
        None => Xoshiro256PlusPlus::from_rng(&mut rand::rng()),
    })
}

/// Runs disk or hashing work off the network's threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if is_simulated() {
        tokio::task::yield_now().await;
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(failed) if failed.is_panic() => std::panic::resume_unwind(failed.into_panic()),
        // The runtime is shutting down, and will drop the caller.
        Err(_) => std::future::pending().await,
    }
}
