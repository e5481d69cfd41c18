//! The rules of permissionless refereed tournaments, as pure state machines.
#![forbid(unsafe_code)]

pub mod codec;
mod hash;
mod leaves;
mod machine;
mod units;

pub use hash::{Hash, ParseHashError};
pub use leaves::Leaves;
pub use machine::{InvalidLog, MAX_ACCESS_LOG_BYTES, Machine, StepVerifier};
pub use units::{Position, Step, Stride};
