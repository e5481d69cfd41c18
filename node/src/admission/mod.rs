//! Admission control. A dispute is granted disk space, then memory for its run, and then thread time for
//! its prompts, each as soon as that puts no other dispute at risk.
//!
//! Liars decide how long a dispute lasts, so one that only waits must not keep its memory. When another
//! needs the room it is *parked*: it drops its machine, and loads it from the store for a later prompt.
//!
//! Each referee has its own queue and an equal share of the limits. A job that several referees judge
//! counts against the share of each. `queue` makes the decisions, and this module shares them among tasks.

mod queue;

pub(crate) use queue::{Demand, Queue, Wait};

use parking_lot::Mutex;
use prt_network::runtime::now;
use prt_protocol::{Hash, Stride};
use std::{sync::Arc, time::Duration};
use tokio::sync::watch;

/// Room can also come from the passing of time, or from a finished job's eviction.
const RETRY_EVERY: Duration = Duration::from_millis(250);

/// The most resources that a node uses. Start from the default and change fields.
///
/// The node sits out a dispute that would pass a limit by itself, and queues one that fits only once
/// others have made room.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// The largest step limit, as an exponent. The default is 2^40 steps.
    pub steps: Stride,
    /// The RAM, drives and commitments of all disputes in memory together, in bytes. Once a guest has
    /// run, only what it used counts. The default is 8 GiB.
    pub memory: u64,
    /// The size of the stores of all disputes, live and finished, in bytes. Finished ones are deleted to
    /// make room. The default is 32 GiB.
    pub disk: u64,
    /// The number of disputes that are in memory at once. One that only waits for others gives up its
    /// place when a new one needs it. The default is 16.
    pub disputes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { steps: Stride(40), memory: 8 << 30, disk: 32 << 30, disputes: 16 }
    }
}

/// One referee's queue, shared among the tasks of its disputes.
#[derive(Debug)]
pub(crate) struct Admission {
    queue: Mutex<Queue>,
    changes: watch::Sender<()>,
}

impl Admission {
    pub fn new(queue: Queue) -> Arc<Self> {
        Arc::new(Self { queue: Mutex::new(queue), changes: watch::Sender::default() })
    }

    /// Calls `act` on the queue, and wakes the waiting tasks if that changed anything.
    pub fn with<T>(&self, act: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = self.queue.lock();
        let result = act(&mut queue);
        if queue.take_has_changed() {
            self.changes.send_replace(());
        }
        result
    }

    /// Puts a dispute at the end of the queue.
    pub fn enqueue(self: &Arc<Self>, dispute: Hash) -> Ticket {
        let number = self.with(|queue| queue.enqueue(dispute, now()));
        Ticket { number, admission: self.clone() }
    }

    pub fn changes(&self) -> Changes {
        Changes(self.changes.subscribe())
    }
}

/// Tells a task when to look at the queue again.
pub(crate) struct Changes(watch::Receiver<()>);

impl Changes {
    pub async fn next(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// Waits until it is worth asking again for something that was not granted.
    pub async fn next_try(&mut self) {
        let _ = tokio::time::timeout(RETRY_EVERY, self.next()).await;
    }
}

/// A dispute's place in the queue, and the resources that it holds. Dropping it releases both.
#[derive(Debug)]
pub(crate) struct Ticket {
    number: u64,
    admission: Arc<Admission>,
}

impl Ticket {
    /// Calls `act` with the queue and this ticket's number there.
    pub fn with<T>(&self, act: impl FnOnce(&mut Queue, u64) -> T) -> T {
        self.admission.with(|queue| act(queue, self.number))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.with(Queue::remove);
    }
}
