//! The machine through its public interface.

mod access_logs;
mod caches;
mod differential;
mod drives;
mod engines;
mod formats;
mod idioms;
mod loading;
mod semantics;
mod snapshots;
mod stops;
mod straddlers;
mod support;
mod trap_loops;
