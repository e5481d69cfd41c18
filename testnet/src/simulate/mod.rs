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
    /// How many matches the honest party played, over all stages. Under [`Algorithm::Linear`], how
    /// many searches it joined.
    pub honest_matches: u64,
    /// How many moves the honest party sent, counting resent ones.
    pub honest_moves: u64,
    /// The encoded size of the honest party's moves.
    pub honest_bytes: u64,
    /// How many moves the referee accepted from all parties.
    pub referee_moves: u64,
    /// How many hashes the referee computed.
    pub referee_hashes: u64,
    /// How many of the referee's hashes were for the honest party's moves.
    pub referee_hashes_for_honest: u64,
    /// How many steps of the machine the referee ran or verified.
    pub referee_steps: u64,
    /// The virtual time from the challenge to the outcome, including the entry window and the
    /// referee's pauses.
    pub delay_seconds: f64,
    /// How many matches ended in each way, over all parties and stages.
    pub matches: Endings,
    /// In a tournament, the length of the longest chain of matches that could not overlap: each
    /// waited for the one before, or was an inner match of it. The honest party never plays more.
    pub matches_in_a_row: u64,
}

/// How many matches ended in each way. A match that an inner tournament decided is not counted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Endings {
    /// Matches that an access log decided.
    pub by_proof: u64,
    /// Matches in which a team ran out of time.
    pub by_timeout: u64,
}

/// Why a simulation has no report.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A field of the [`Setup`] is out of range or conflicts with another, or a name is unknown.
    #[error("{0}")]
    Setup(String),
    /// The rules broke an invariant, such as that a reserve never grows. This is a bug.
    #[error("an invariant broke: {0}; this is a bug in prt, which the same seed reproduces")]
    Invariant(String),
}

/// Plays one dispute. `progress` is called now and then with the share that is done, from 0 to 1.
///
/// # Errors
///
/// [`Error::Setup`] if a field of `setup` is out of range or does not fit the algorithm, and
/// [`Error::Invariant`] if the run finds a bug in the rules. A dispute that the honest party loses
/// is no error: see [`Report::honest_won`].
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
