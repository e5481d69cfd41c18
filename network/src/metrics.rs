//! What a role tells its monitors: Prometheus metrics, and whether it is alive and ready.

use crate::{Config, Role, Traffic};
use prometheus_client::{
    encoding::text::encode,
    metrics::gauge::Gauge,
    registry::{Metric, Registry},
};
use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

/// A role that has taken no event for this long, or whose network has stood still, is not healthy.
const STUCK: Duration = Duration::from_secs(10);

/// A role's metrics. Clones share them.
#[derive(Debug, Clone)]
pub struct Metrics {
    state: Arc<Mutex<State>>,
    http_hosts: Arc<[String]>,
}

#[derive(Debug)]
struct State {
    registry: Registry,
    /// When the network last reported, and how far the role then lagged behind it.
    alive: (Instant, Duration),
    /// Why there is no connection to the referee, for a role that needs one.
    unready: Option<String>,
    referee_connected: Gauge,
}

impl Metrics {
    pub(crate) fn new(config: &Config, traffic: &Traffic) -> Self {
        let (registry, referee_connected) = (Registry::with_prefix("prt"), Gauge::default());
        let alive = (Instant::now(), Duration::ZERO);
        let state =
            State { registry, alive, unready: None, referee_connected: referee_connected.clone() };
        let metrics = Self {
            state: Arc::new(Mutex::new(state)),
            http_hosts: config.http_hosts.clone().into(),
        };
        metrics.register("sent_bytes", "Bytes written to peers", traffic.sent.clone());
        metrics.register("received_bytes", "Bytes read from peers", traffic.received.clone());
        if matches!(config.role, Role::Party(_) | Role::Submitter(_)) {
            metrics.register(
                "referee_connected",
                "1 while the referee is connected",
                referee_connected,
            );
            metrics.set_unready(Some(
                "not connected to the referee yet; check its address, and that it runs".into(),
            ));
        }
        metrics
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Exports `metric` as `prt_` and `name`, and returns it.
    pub fn register<M: Metric + Clone>(&self, name: &str, help: &str, metric: M) -> M {
        self.state().registry.register(name, help, metric.clone());
        metric
    }

    /// The OpenMetrics text.
    pub fn text(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.state().registry).expect("writing to a string cannot fail");
        text
    }

    pub(crate) fn http_hosts(&self) -> &[String] {
        &self.http_hosts
    }

    pub(crate) fn note_alive(&self, lag: Duration) {
        self.state().alive = (Instant::now(), lag);
    }

    pub(crate) fn unhealthy(&self) -> Option<String> {
        let (reported, lag) = self.state().alive;
        let stuck = lag + reported.elapsed();
        (stuck > STUCK).then(|| format!("no message has been handled for {} s", stuck.as_secs()))
    }

    pub(crate) fn set_unready(&self, cause: Option<String>) {
        let mut state = self.state();
        state.referee_connected.set(cause.is_none().into());
        state.unready = cause;
    }

    pub(crate) fn unready(&self) -> Option<String> {
        self.state().unready.clone()
    }
}
