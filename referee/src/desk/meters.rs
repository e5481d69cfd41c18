//! The referee's metrics.

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prt_network::Metrics;
use std::sync::atomic::AtomicU64;

type Counters<const N: usize> = Family<[(&'static str, &'static str); N], Counter>;

pub(super) struct Meters {
    pub live: Gauge,
    pub records: Counter,
    pub busy: Counter<f64, AtomicU64>,
    pub moves: Counters<2>,
    pub pauses: Counters<1>,
    pub outcomes: Counters<1>,
}

impl Meters {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            live: metrics.register("referee_disputes", "Disputes under way", Gauge::default()),
            records: metrics.register("referee_records", "Records logged", Counter::default()),
            busy: metrics.register("referee_busy_seconds", "Time at work", Counter::default()),
            moves: metrics.register("referee_moves", "Moves by kind and result", Family::default()),
            pauses: metrics.register("referee_pauses", "Grace periods by cause", Family::default()),
            outcomes: metrics.register("referee_outcomes", "Disputes ended", Family::default()),
        }
    }
}
