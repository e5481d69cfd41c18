//! What a role tells its monitors: Prometheus metrics, and whether it is alive and ready.

use crate::{Config, PeerId, Traffic};
use prometheus_client::{
    encoding::text::encode,
    metrics::{family::Family, gauge::Gauge},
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
    referees: Vec<Link>,
}

#[derive(Debug)]
struct Link {
    referee: PeerId,
    /// Why there is no connection.
    trouble: Option<String>,
    connected: Gauge,
}

impl Metrics {
    pub(crate) fn new(config: &Config, traffic: &Traffic) -> Self {
        let link = |referee| {
            let trouble = "not connected to the referee yet; check its address, and that it runs";
            Link { referee, trouble: Some(trouble.into()), connected: Gauge::default() }
        };
        let state = State {
            registry: Registry::with_prefix("prt"),
            alive: (Instant::now(), Duration::ZERO),
            referees: config.referees().map(link).collect(),
        };
        let metrics = Self {
            state: Arc::new(Mutex::new(state)),
            http_hosts: config.http_hosts.clone().into(),
        };
        metrics.register("sent_bytes", "Bytes written to peers", traffic.sent.clone());
        metrics.register("received_bytes", "Bytes read from peers", traffic.received.clone());
        let connected = Family::<_, Gauge>::default();
        for (at, referee) in config.referees().enumerate() {
            let gauge = connected.get_or_create(&metrics.referee_labels(&referee)).clone();
            metrics.state().referees[at].connected = gauge;
        }
        if config.referees().next().is_some() {
            metrics.register("referee_connected", "1 while the referee is connected", connected);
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

    /// The labels that tell the metrics of `referee` from those of the others: none if it is the only one.
    pub fn referee_labels(&self, referee: &PeerId) -> Vec<(&'static str, String)> {
        let has_panel = self.state().referees.len() > 1;
        has_panel.then(|| ("referee", referee.to_string())).into_iter().collect()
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

    pub(crate) fn set_referee_trouble(&self, referee: &PeerId, cause: Option<String>) {
        if let Some(link) = self.state().referees.iter_mut().find(|link| link.referee == *referee) {
            link.connected.set(cause.is_none().into());
            link.trouble = cause;
        }
    }

    pub(crate) fn referee_trouble(&self, referee: &PeerId) -> Option<String> {
        self.state().referees.iter().find(|link| link.referee == *referee)?.trouble.clone()
    }

    /// Why no referee is connected, for a role that needs one.
    pub(crate) fn unready(&self) -> Option<String> {
        let state = self.state();
        let troubles = state.referees.iter().map(|link| link.trouble.clone());
        troubles.collect::<Option<Vec<_>>>()?.into_iter().next()
    }
}
