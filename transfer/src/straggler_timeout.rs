//! A short wait for a panel's slower referees, once the first answers are in.

use prt_network::runtime::now;
use std::time::{Duration, Instant};
use tokio::time::timeout_at;

/// A time limit that runs only once it has been started.
pub struct StragglerTimeout {
    length: Duration,
    ends: Option<Instant>,
}

impl StragglerTimeout {
    pub fn new(length: Duration) -> Self {
        Self { length, ends: None }
    }

    /// Starts the timeout, unless it has started already.
    pub fn start(&mut self) {
        self.ends.get_or_insert_with(|| now() + self.length);
    }

    /// Starts the timeout from now, even if it is running.
    pub fn restart(&mut self) {
        self.ends = Some(now() + self.length);
    }

    pub fn is_over(&self) -> bool {
        self.ends.is_some_and(|ends| now() > ends)
    }

    /// Waits for `answer`, and returns `None` if the timeout ends first.
    pub async fn wait_for<T>(&self, answer: impl Future<Output = T>) -> Option<T> {
        match self.ends {
            Some(ends) => timeout_at(ends.into(), answer).await.ok(),
            None => Some(answer.await),
        }
    }
}
