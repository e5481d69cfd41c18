//! What a role tells its monitors: Prometheus metrics, and whether it is alive and ready.

use crate::HttpHosts;
use parking_lot::{Mutex, MutexGuard};
use prometheus_client::{
    encoding::text::encode,
    metrics::{family::Family, gauge::Gauge},
    registry::{Metric, Registry},
};
use prt_records::PeerId;
use std::{
    sync::Arc,
    time::{Duration, Instant},
};

/// A role that has taken no event for this long, or whose network has stood still, is not healthy.
const STUCK: Duration = Duration::from_secs(10);

/// A role's metrics. Clones share them.
#[derive(Debug, Clone)]
pub struct Metrics {
    state: Arc<Mutex<State>>,
    http_hosts: Arc<HttpHosts>,
}

// Earlier releases had these traits, which `parking_lot`'s locks do not pass on.
impl std::panic::UnwindSafe for Metrics {}
impl std::panic::RefUnwindSafe for Metrics {}

#[derive(Debug)]
struct State {
    registry: Registry,
    /// When the network last reported, and how far the role then lagged behind it.
    alive: (Instant, Duration),
    referees: Vec<Link>,
    /// Why the chain that the role follows cannot be read.
    chain_trouble: Option<String>,
}

#[derive(Debug)]
struct Link {
    referee: PeerId,
    /// Why there is no connection.
    trouble: Option<String>,
    connected: Gauge,
}

impl Metrics {
    /// The metrics of a role that follows `referees`, none of which is connected yet.
    #[doc(hidden)]
    pub fn new(referees: impl IntoIterator<Item = PeerId>, http_hosts: HttpHosts) -> Self {
        let referees: Vec<PeerId> = referees.into_iter().collect();
        let link = |referee| {
            let trouble = "not connected to the referee yet; check its address, and that it runs";
            Link { referee, trouble: Some(trouble.into()), connected: Gauge::default() }
        };
        let state = State {
            registry: Registry::with_prefix("prt"),
            alive: (Instant::now(), Duration::ZERO),
            referees: referees.iter().copied().map(link).collect(),
            chain_trouble: None,
        };
        let metrics = Self { state: Arc::new(Mutex::new(state)), http_hosts: http_hosts.into() };
        let connected = Family::<_, Gauge>::default();
        for (at, referee) in referees.iter().enumerate() {
            let gauge = connected.get_or_create(&metrics.referee_labels(referee)).clone();
            metrics.state().referees[at].connected = gauge;
        }
        if !referees.is_empty() {
            metrics.register("referee_connected", "1 while the referee is connected", connected);
        }
        metrics
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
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

    pub(crate) fn http_hosts(&self) -> &HttpHosts {
        &self.http_hosts
    }

    /// Notes that the network runs, and that the role is `lag` behind it.
    #[doc(hidden)]
    pub fn note_alive(&self, lag: Duration) {
        self.state().alive = (Instant::now(), lag);
    }

    pub(crate) fn unhealthy(&self) -> Option<String> {
        let (reported, lag) = self.state().alive;
        let stuck = lag + reported.elapsed();
        (stuck > STUCK).then(|| format!("no message has been handled for {} s", stuck.as_secs()))
    }

    /// Notes why `referee` is not connected, or with `None` that it is.
    #[doc(hidden)]
    pub fn set_referee_trouble(&self, referee: &PeerId, cause: Option<String>) {
        if let Some(link) = self.state().referees.iter_mut().find(|link| link.referee == *referee) {
            link.connected.set(cause.is_none().into());
            link.trouble = cause;
        }
    }

    /// Why `referee` is not connected, if it is not.
    #[doc(hidden)]
    pub fn referee_trouble(&self, referee: &PeerId) -> Option<String> {
        self.state().referees.iter().find(|link| link.referee == *referee)?.trouble.clone()
    }

    /// Notes why the chain cannot be read, or with `None` that it can.
    #[doc(hidden)]
    pub fn set_chain_trouble(&self, cause: Option<String>) {
        self.state().chain_trouble = cause;
    }

    /// Why the chain cannot be read, or why no referee is connected, for a role that needs one.
    pub(crate) fn unready(&self) -> Option<String> {
        let state = self.state();
        if state.chain_trouble.is_some() {
            return state.chain_trouble.clone();
        }
        let troubles = state.referees.iter().map(|link| link.trouble.clone());
        troubles.collect::<Option<Vec<_>>>()?.into_iter().next()
    }
}
