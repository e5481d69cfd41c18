//! The public choice of engine.

use super::jit;
use std::{fmt, str::FromStr};

/// How a [`Machine`](crate::Machine) runs. All engines reach the same states.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// Runs the same step function that the verifier replays, with no cache.
    Reference,
    /// Pre-decoded instructions and a TLB.
    Interpreter,
    /// Translation to x86-64. On a host that cannot run it, this is the interpreter.
    Jit,
}

impl Engine {
    /// Every engine, from the slowest to the fastest.
    pub const ALL: &[Self] = &[Self::Reference, Self::Interpreter, Self::Jit];

    fn name(self) -> &'static str {
        match self {
            Self::Reference => "reference",
            Self::Interpreter => "interpreter",
            Self::Jit => "jit",
        }
    }
}

/// The fastest engine on this host.
impl Default for Engine {
    fn default() -> Self {
        if jit::is_supported() { Self::Jit } else { Self::Interpreter }
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The text names no engine.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the engines are reference, interpreter and jit")]
#[non_exhaustive]
pub struct ParseEngineError;

impl FromStr for Engine {
    type Err = ParseEngineError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let named = |engine: &Self| engine.name().eq_ignore_ascii_case(text.trim());
        Self::ALL.iter().copied().find(named).ok_or(ParseEngineError)
    }
}
