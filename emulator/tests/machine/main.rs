//! The machine through its public interface.

mod access_logs;
mod caches;
mod differential;
mod drives;
mod engines;
mod formats;
mod loading;
mod semantics;
mod snapshots;
mod stops;
mod support;
mod trap_loops;
