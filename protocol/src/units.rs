//! Steps, strides and leaf positions, each with its own type so that they cannot be mixed up.

use serde::{Deserialize, Serialize};

/// The state after this many steps, counted from the machine as given.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Step(pub u64);

/// A distance of 2^`g` steps, held as `g`.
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
