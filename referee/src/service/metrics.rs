//! The referee's metrics.

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prt_monitoring::Metrics;
use prt_protocol::Pause;
use std::sync::atomic::AtomicU64;

type Counters<const N: usize> = Family<[(&'static str, &'static str); N], Counter>;

pub(super) struct RefereeMetrics {
    pub live: Gauge,
    pub records: Counter,
    pub busy: Counter<f64, AtomicU64>,
    pub moves: Counters<2>,
    pauses: Counters<1>,
    pub outcomes: Counters<1>,
}

impl RefereeMetrics {
    pub fn new(metrics: &Metrics) -> Self {
        let metrics = Self {
            live: metrics.register("referee_disputes", "Disputes under way", Gauge::default()),
            records: metrics.register(
                "referee_records",
                "Records added to transcripts",
                Counter::default(),
            ),
            busy: metrics.register("referee_busy_seconds", "Time at work", Counter::default()),
            moves: metrics.register("referee_moves", "Moves by kind and result", Family::default()),
            pauses: metrics.register("referee_pauses", "Grace periods by cause", Family::default()),
            outcomes: metrics.register("referee_outcomes", "Disputes ended", Family::default()),
        };
        // A counter that first appears at 1 hides that first case from an alert.
        for kind in ["sign-up", "progress", "withdrawal", "cancellation", "entry", "answer"] {
            for result in ["logged", "repeated", "refused"] {
                metrics.moves.get_or_create(&[("kind", kind), ("result", result)]).inc_by(0);
            }
        }
        for cause in [Pause::Restart, Pause::Freeze, Pause::Shedding] {
            metrics.pauses.get_or_create(&[("cause", name(cause))]).inc_by(0);
        }
        for outcome in ["settled", "no-winner", "void", "cancelled"] {
            metrics.outcomes.get_or_create(&[("outcome", outcome)]).inc_by(0);
        }
        metrics
    }

    /// Counts a pause, and returns the name of its cause.
    pub fn count_pause(&self, cause: Pause) -> &'static str {
        self.pauses.get_or_create(&[("cause", name(cause))]).inc();
        name(cause)
    }
}

fn name(cause: Pause) -> &'static str {
    match cause {
        Pause::Restart => "restart",
        Pause::Freeze => "freeze",
        Pause::Shedding => "shedding",
    }
}
