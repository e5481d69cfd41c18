//! The node's metrics.

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prt_network::Metrics;
use std::sync::atomic::AtomicU64;

type Label<T> = [(&'static str, T); 1];

pub(crate) struct Meters {
    pub reserve: Family<Label<String>, Gauge<f64, AtomicU64>>,
    pub disputes: Family<Label<&'static str>, Counter>,
    pub leaves: Family<Label<&'static str>, Counter>,
    pub moves: Counter,
    pub chunks: Counter,
    pub lost_receipts: Counter,
}

impl Meters {
    pub fn new(metrics: &Metrics) -> Self {
        let meters = Self {
            reserve: metrics.register(
                "node_reserve_seconds",
                "Reserve left in each live dispute",
                Family::default(),
            ),
            disputes: metrics.register(
                "node_disputes",
                "Disputes ended, by result",
                Family::default(),
            ),
            leaves: metrics.register(
                "node_leaves",
                "Leaves of commitments, by source",
                Family::default(),
            ),
            moves: metrics.register("node_moves", "Moves sent", Counter::default()),
            chunks: metrics.register(
                "node_fetched_chunks",
                "Chunks fetched from peers",
                Counter::default(),
            ),
            lost_receipts: metrics.register(
                "node_lost_receipts",
                "Receipts whose records the referee has lost",
                Counter::default(),
            ),
        };
        for source in ["computed", "stored"] {
            meters.leaves.get_or_create(&[("source", source)]).inc_by(0);
        }
        for result in crate::dispute::RESULTS {
            meters.disputes.get_or_create(&[("result", result)]).inc_by(0);
        }
        meters
    }
}
