//! Time, randomness and blocking work, as the roles get them. A role takes its [`Runtime`] from its
//! network, so the same code runs in a process and in a [simulation](crate::simulation).

use futures::{FutureExt, future::BoxFuture};
use rand::SeedableRng;
use std::{
    fmt::Debug,
    panic::{AssertUnwindSafe, resume_unwind},
    sync::Arc,
    time::Instant,
};
use tokio::{runtime::Handle, sync::oneshot};

/// A random number generator. It is not fit for keys.
pub type Rng = rand::rngs::Xoshiro256PlusPlus;

/// The time on Tokio's clock, which a simulation moves by itself.
pub fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

/// What differs between a process and a simulation.
pub(crate) trait Executor: Debug + Send + Sync {
    /// Starts `work`, which may block, where it holds up no other task.
    fn spawn_blocking(&self, work: BoxFuture<'static, ()>);

    fn rng(&self) -> Rng;
}

impl Executor for Handle {
    fn spawn_blocking(&self, work: BoxFuture<'static, ()>) {
        Handle::spawn_blocking(self, move || Handle::current().block_on(work));
    }

    fn rng(&self) -> Rng {
        Rng::from_rng(&mut rand::rng())
    }
}

/// Where a role runs blocking work, and gets random numbers. Clones share it.
#[derive(Debug, Clone)]
pub struct Runtime(Arc<dyn Executor>);

impl Runtime {
    pub(crate) fn new(executor: impl Executor + 'static) -> Self {
        Self(Arc::new(executor))
    }

    /// A generator of its own for the caller.
    pub fn rng(&self) -> Rng {
        self.0.rng()
    }

    /// Starts disk or hashing work off the network's threads. Any thread may call this.
    pub fn spawn_blocking(&self, work: impl FnOnce() + Send + 'static) {
        self.0.spawn_blocking(async { work() }.boxed());
    }

    /// Runs disk or hashing work off the network's threads, and returns its result. Once started,
    /// the work runs to its end even if the future is dropped.
    pub fn blocking<T, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        self.clone().on_own_thread(async { work() })
    }

    /// Runs a future that blocks between its waits. If the caller is dropped, it ends at its next wait.
    pub async fn on_own_thread<T: Send + 'static>(
        self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let (mut sender, result) = oneshot::channel();
        let task = async move {
            tokio::select! {
                biased;
                value = AssertUnwindSafe(work).catch_unwind() => drop(sender.send(value)),
                () = sender.closed() => {}
            }
        };
        self.0.spawn_blocking(task.boxed());
        match result.await {
            Ok(Ok(value)) => value,
            Ok(Err(panic)) => resume_unwind(panic),
            // The runtime is shutting down, and will drop the caller.
            Err(_) => std::future::pending().await,
        }
    }
}
