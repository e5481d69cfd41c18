//! The node's metrics. With several referees, each has its own, under the label `referee`.

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prt_monitoring::Metrics;
use prt_protocol::Hash;
use std::{sync::atomic::AtomicU64, time::Duration};

type Labels = Vec<(&'static str, String)>;
type Counters = Family<Labels, Counter>;

/// How a dispute has ended for the node.
#[derive(Clone, Copy)]
pub(crate) enum ResultLabel {
    Won,
    /// The node entered, and is out.
    Lost,
    /// The node meant to enter, but entry closed first.
    Missed,
    /// The node chose not to enter, or was not allowed to.
    SatOut,
    /// The dispute is void, cancelled, or unknown to the referee.
    Over,
}

impl ResultLabel {
    /// The values of the label `result`, in the order of the variants.
    const NAMES: [&str; 5] = ["won", "lost", "missed", "sat out", "over"];
}

/// The metrics of all referees.
#[derive(Clone)]
pub(crate) struct MetricFamilies {
    reserve: Family<Labels, Gauge<f64, AtomicU64>>,
    disputes: Counters,
    leaves: Counters,
    moves: Counters,
    chunks: Counters,
    parked: Counters,
    lost_receipts: Counters,
}

/// The metrics of one referee.
pub(crate) struct RefereeMetrics {
    families: MetricFamilies,
    labels: Labels,
    pub computed_leaves: Counter,
    pub stored_leaves: Counter,
    pub moves: Counter,
    pub chunks: Counter,
    pub parked: Counter,
    pub lost_receipts: Counter,
}

fn with_label(labels: &Labels, name: &'static str, value: impl ToString) -> Labels {
    [(name, value.to_string())].into_iter().chain(labels.clone()).collect()
}

impl MetricFamilies {
    pub fn new(metrics: &Metrics) -> Self {
        let counters = |name, help| metrics.register(name, help, Counters::default());
        let reserve = "Reserve left in each live dispute";
        Self {
            reserve: metrics.register("node_reserve_seconds", reserve, Family::default()),
            disputes: counters("node_disputes", "Disputes ended, by result"),
            leaves: counters("node_leaves", "Leaves of commitments, by source"),
            moves: counters("node_moves", "Moves sent"),
            chunks: counters("node_fetched_chunks", "Chunks fetched from peers"),
            parked: counters("node_parked_disputes", "Times that a dispute gave up its memory"),
            lost_receipts: counters(
                "node_lost_receipts",
                "Receipts whose records the referee has lost",
            ),
        }
    }

    /// The metrics with these `labels`. Every counter starts at 0.
    pub fn for_referee(&self, labels: Labels) -> RefereeMetrics {
        let counter = |family: &Counters, labels: &Labels| family.get_or_create(labels).clone();
        for result in ResultLabel::NAMES {
            counter(&self.disputes, &with_label(&labels, "result", result));
        }
        RefereeMetrics {
            computed_leaves: counter(&self.leaves, &with_label(&labels, "source", "computed")),
            stored_leaves: counter(&self.leaves, &with_label(&labels, "source", "stored")),
            moves: counter(&self.moves, &labels),
            chunks: counter(&self.chunks, &labels),
            parked: counter(&self.parked, &labels),
            lost_receipts: counter(&self.lost_receipts, &labels),
            families: self.clone(),
            labels,
        }
    }
}

impl RefereeMetrics {
    pub fn set_reserve(&self, dispute: Hash, reserve: Duration) {
        let labels = with_label(&self.labels, "dispute", dispute);
        self.families.reserve.get_or_create(&labels).set(reserve.as_secs_f64());
    }

    pub fn count_result(&self, dispute: Hash, result: ResultLabel) {
        let result = ResultLabel::NAMES[result as usize];
        self.families.reserve.remove(&with_label(&self.labels, "dispute", dispute));
        self.families.disputes.get_or_create(&with_label(&self.labels, "result", result)).inc();
    }
}
