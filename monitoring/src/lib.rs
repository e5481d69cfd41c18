//! What a role of `prt` tells its monitors: Prometheus metrics, and whether it is alive and ready.
//!
//! A role gets its [`Metrics`] from its network handle. It adds its own with [`Metrics::register`], and
//! then spawns [`serve_http`], which answers `/metrics`, `/healthz` and `/readyz` beside the role's own
//! routes.
//!
//! ```
//! use prometheus_client::metrics::counter::Counter;
//! # let metrics = prt_monitoring::Metrics::new([], Default::default());
//!
//! let jobs = metrics.register("jobs", "Jobs taken", Counter::<u64>::default());
//! jobs.inc();
//! assert!(metrics.text().contains("prt_jobs_total 1"));
//! ```
#![forbid(unsafe_code)]

mod http;
mod metrics;

#[doc(hidden)]
pub use http::HttpHosts;
pub use http::serve_http;
pub use metrics::Metrics;
