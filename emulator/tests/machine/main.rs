//! The machine through its public interface.

mod caches;
mod differential;
mod drives;
mod engines;
mod formats;
mod loading;
mod logs;
mod semantics;
mod snapshots;
mod support;
mod trap_loops;
