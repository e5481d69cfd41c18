//! Steps, strides, leaf positions and time, each with its own type so that they cannot be mixed up.

use serde::{Deserialize, Serialize};
use std::{
    ops::{Add, Sub},
    time::Duration,
};

/// A point in a run: `Step(n)` is the state after n steps, and `Step(0)` is the initial state.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Step(pub u64);

/// A power-of-two number of steps, held as its exponent: `Stride(g)` is 2^g steps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stride(pub u8);

/// A leaf's index in a commitment. Leaf 0 is the state after the first stride.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(pub u64);

impl Stride {
    /// The number of steps, or `u64::MAX` if that is more than fits.
    pub fn steps(self) -> u64 {
        1u64.checked_shl(self.0.into()).unwrap_or(u64::MAX)
    }

    /// The shortest stride of at least `steps` steps.
    pub fn covering(steps: u64) -> Self {
        Self(steps.checked_next_power_of_two().map_or(64, |power| power.ilog2() as u8))
    }
}

impl Step {
    /// The step `count` strides later.
    pub fn after(self, count: u64, stride: Stride) -> Self {
        Self(self.0.saturating_add(count.saturating_mul(stride.steps())))
    }
}

/// A span of the referee's time, or an instant counted from the challenge. Arithmetic saturates.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Millis(pub u64);

impl Add for Millis {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Millis {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl From<Duration> for Millis {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis().try_into().unwrap_or(u64::MAX))
    }
}

impl From<Millis> for Duration {
    fn from(millis: Millis) -> Self {
        Self::from_millis(millis.0)
    }
}
