//! One honest party against any number of Sybils, on a virtual clock.
//!
//! The tournament runs the real [`Rules`](prt_protocol::Rules) and the real
//! [`Party`](prt_protocol::Party) on the toy machine, without signatures. Messages take time and
//! computing takes none. The same [`Setup`] always gives the same [`Report`].

mod baselines;
mod chain;
mod forgery;
mod honest;
mod invariants;
mod nested;
mod referee;
mod search;
mod setup;
mod splitters;
mod strategy;
mod sybils;
mod tournament;
mod world;

pub use setup::{Algorithm, Attack, Setup};

use serde::Serialize;

/// What a simulated dispute cost, and how it ended.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// `settled`, `no-winner` or `void`.
    pub outcome: &'static str,
    /// Whether the dispute settled on the true result, with the honest party still in.
    pub honest_won: bool,
    /// The honest party's matches in all stages; under `linear`, the searches that it joined.
    pub honest_matches: u64,
    /// The moves that it sent, resent ones included.
    pub honest_moves: u64,
    /// Their encoded size.
    pub honest_bytes: u64,
    /// The moves that the referee accepted from anybody.
    pub referee_moves: u64,
    /// The hashes that the referee computed.
    pub referee_hashes: u64,
    /// The part of those that the honest party's moves caused.
    pub referee_hashes_for_honest: u64,
    /// The machine's steps that the referee ran or verified.
    pub referee_steps: u64,
    /// The time from the challenge to the outcome, with the entry window and the referee's pauses.
    pub delay_seconds: f64,
    /// How all matches ended.
    pub matches: Endings,
    /// In a tournament, the longest chain of matches of which each had to wait for the one before,
    /// or was part of it. The honest party never plays more.
    pub matches_in_a_row: u64,
}

/// Counts of matches. One that an inner tournament decided is in neither.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Endings {
    /// Decided by an access log.
    pub by_proof: u64,
    /// Decided by the clock.
    pub by_timeout: u64,
}

/// Why a simulation has no report.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The setup makes no sense.
    #[error("{0}")]
    Setup(String),
    /// The rules broke one of their promises.
    #[error("an invariant broke: {0}; this is a bug in prt, which the same seed reproduces")]
    Invariant(String),
}

/// Plays one dispute. `progress` hears now and then how much of it is done, from 0 to 1.
pub fn simulate(setup: &Setup, mut progress: impl FnMut(f64)) -> Result<Report, Error> {
    setup.validate().map_err(Error::Setup)?;
    let world = world::World::new(setup);
    match setup.algorithm {
        Algorithm::Tournament | Algorithm::Rounds => match setup.attack {
            Attack::Search | Attack::SearchDelay => search::worst(setup, &mut progress),
            _ => tournament::play(world, &mut progress),
        }
        .map_err(Error::Invariant),
        Algorithm::Linear => Ok(baselines::linear(world, &mut progress)),
        Algorithm::Reexecute => Ok(baselines::reexecute(world)),
        Algorithm::NaiveBracket => Ok(baselines::naive_bracket(world)),
    }
}
