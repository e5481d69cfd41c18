//! How many chunks to have on their way from one provider: enough to fill the link, and so few that
//! nothing waits long behind them.

use prt_network::wire::MAX_CHUNKS;
use std::time::Duration;

pub(super) const MAX_REQUESTS: usize = 12;
const INITIAL_WINDOW: f64 = 4.0;
/// The window grows while responses take less than this beyond the quickest, and shrinks past twice that.
const TARGET_QUEUE_DELAY: Duration = Duration::from_millis(500);
/// The quickest response may itself have waited behind others, so it counts as no more than this.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Window {
    chunks: f64,
    quickest: Duration,
    /// What the last response took.
    pub latency: Duration,
}

impl Window {
    pub fn new() -> Self {
        Self { chunks: INITIAL_WINDOW, quickest: MAX_ROUND_TRIP, latency: Duration::ZERO }
    }

    /// How many chunks the next request may name, with `in_flight` on their way.
    pub fn room(&self, in_flight: usize) -> usize {
        let window = self.chunks as usize;
        let batch = window.div_ceil(4).min(MAX_CHUNKS);
        if in_flight + batch <= window { batch } else { 0 }
    }

    /// A response brought `chunks` after `latency`.
    pub fn update(&mut self, chunks: usize, latency: Duration) {
        (self.latency, self.quickest) = (latency, self.quickest.min(latency));
        let waited = latency - self.quickest;
        if waited < TARGET_QUEUE_DELAY {
            self.chunks += chunks as f64;
        } else if waited > 2 * TARGET_QUEUE_DELAY {
            self.chunks -= chunks as f64 / 2.0;
        }
        self.chunks = self.chunks.clamp(1.0, (MAX_REQUESTS * MAX_CHUNKS) as f64);
    }
}
