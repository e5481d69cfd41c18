//! A peer's link: how long bytes take to leave it and to reach it.

use crate::runtime::{self, Rng};
use rand::RngExt;
use std::time::{Duration, Instant};

const PACKET_BYTES: usize = 1400;
/// What a message takes on the wire beside its own bytes.
const OVERHEAD_BYTES: usize = 200;
const LEAST_RETRANSMISSION: Duration = Duration::from_millis(200);

/// The quality of a peer's link, which is the same in both directions.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    /// The one-way delay from the peer to the middle of the network.
    pub latency: Duration,
    /// The bandwidth in each direction.
    pub bits_per_second: u64,
    /// The share of packets that TCP must send again.
    pub loss: f64,
}

pub(super) struct LinkState {
    link: Link,
    /// When each direction will have carried what it was given.
    free: [Instant; 2],
    pub sent: u64,
    rng: Rng,
}

impl LinkState {
    pub fn new(link: Link, rng: Rng) -> Self {
        Self { link, free: [runtime::now(); 2], sent: 0, rng }
    }

    /// When `bytes` that are sent now reach the middle of the network.
    pub fn send(&mut self, bytes: usize) -> Instant {
        self.sent += bytes as u64;
        self.carry(0, bytes)
    }

    /// When `bytes` that are in the middle now reach the peer.
    pub fn receive(&mut self, bytes: usize) -> Instant {
        self.carry(1, bytes)
    }

    fn carry(&mut self, direction: usize, bytes: usize) -> Instant {
        let Link { latency, bits_per_second, loss } = self.link;
        let bytes = bytes + OVERHEAD_BYTES;
        let free = &mut self.free[direction];
        *free = runtime::now().max(*free)
            + Duration::from_secs_f64(8.0 * bytes as f64 / bits_per_second as f64);
        let rng = &mut self.rng;
        let mut delay = latency;
        let mut risk = 1.0 - (1.0 - loss).powi(bytes.div_ceil(PACKET_BYTES) as i32);
        while rng.random_bool(risk) {
            delay = 2 * delay + LEAST_RETRANSMISSION;
            risk = loss;
        }
        *free + delay.mul_f64(rng.random_range(1.0..1.2))
    }
}
