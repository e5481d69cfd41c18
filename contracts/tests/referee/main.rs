//! The referee's real bytecode in `revm`, played through the translation that a node uses.

mod chain;
mod costs;
mod dispute;
mod party;
mod rules;
#[allow(dead_code, reason = "the benchmark uses the rest")]
mod scenarios;
mod seeds;
mod truth;
