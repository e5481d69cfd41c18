//! The congestion window for one provider: enough chunks in flight to fill the link, but so few
//! that other messages do not wait long behind them.

use prt_network::wire::MAX_CHUNKS;
use std::time::Duration;

pub(super) const MAX_REQUESTS: usize = 12;
const INITIAL_WINDOW: f64 = 4.0;
/// The window grows while a response's delay beyond that of the quickest one is less than this. It
/// shrinks when the extra delay is more than twice this.
const TARGET_QUEUE_DELAY: Duration = Duration::from_millis(500);
/// The quickest response may itself have waited behind others, so it counts as no more than this.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Window {
    chunks: f64,
    quickest: Duration,
    /// The time that the last response took.
    pub latency: Duration,
}

impl Window {
    pub fn new() -> Self {
        Self { chunks: INITIAL_WINDOW, quickest: MAX_ROUND_TRIP, latency: Duration::ZERO }
    }

    /// How many chunks the next request may name, when `in_flight` are requested already.
    pub fn room(&self, in_flight: usize) -> usize {
        let window = self.chunks as usize;
        let batch = window.div_ceil(4).min(MAX_CHUNKS);
        if in_flight + batch <= window { batch } else { 0 }
    }

    /// Adjusts the window after a response that brought `chunks` and took `latency`.
    pub fn update(&mut self, chunks: usize, latency: Duration) {
        self.latency = latency;
        self.quickest = self.quickest.min(latency);
        let waited = latency - self.quickest;
        if waited < TARGET_QUEUE_DELAY {
            self.chunks += chunks as f64;
        } else if waited > 2 * TARGET_QUEUE_DELAY {
            self.chunks -= chunks as f64 / 2.0;
        }
        self.chunks = self.chunks.clamp(1.0, (MAX_REQUESTS * MAX_CHUNKS) as f64);
    }
}
