//! The rules of permissionless refereed tournaments, as pure state machines.
//!
//! Nothing here does I/O or reads a clock. [`Rules`] is the referee: it takes moves and the time,
//! and yields [`Event`]s. [`Party`] is a party's strategy: it turns each [`Prompt`] into an
//! [`Answer`]. Any machine that implements [`Machine`] and [`StepVerifier`] can be disputed;
//! [`toy`] is the smallest one, and `examples/collatz.rs` builds another and plays a dispute on it.
#![forbid(unsafe_code)]

mod challenge;
pub mod codec;
mod commitment;
mod computation;
mod event;
mod hash;
mod leaves;
mod machine;
mod message;
mod party;
mod rules;
mod stopwatch;
mod timeline;
pub mod toy;
mod units;
mod update;

pub use challenge::{Allowances, Challenge, InvalidChallenge, Schedule};
pub use commitment::{Commitment, Interval, LastLeaf, Node};
pub use computation::computation_hash;
pub use event::{Ending, Event, Outcome, Pause, VoidCause};
pub use hash::{Hash, ParseHashError};
pub use leaves::Leaves;
pub use machine::{InvalidLog, MAX_ACCESS_LOG_BYTES, Machine, StepVerifier};
pub use message::{
    Accepted, Answer, MatchId, Move, PartyId, Pass, Prompt, PromptId, Refusal, Seat, Standing,
    Task, TeamId, TournamentId,
};
pub use party::{InvalidPrompt, Party};
pub use rules::Rules;
pub use units::{Millis, Position, Step, Stride};
pub use update::{Progress, Turnout, Update, UpdateKind};
