//! The smallest machine that can be disputed, for tests, simulations and study.
//!
//! Its state is a counter and a value, and each step adds a constant to the value until the
//! counter runs out. So it reaches any step at once, and a wrong value stays wrong. The access log
//! is the whole state.

use crate::{Hash, InvalidLog, Machine, Step, StepVerifier};

const INCREMENT: u64 = 0x9e37_79b9_7f4a_7c15;

/// The toy machine. It is its own snapshot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Toy {
    step: Step,
    remaining: u64,
    value: u64,
}

impl Toy {
    /// A machine at step 0 that halts after `steps` steps.
    pub fn new(value: u64, steps: u64) -> Self {
        Self { step: Step(0), remaining: steps, value }
    }

    /// The value. Change it in the middle of a run to make a machine that lies.
    pub fn value_mut(&mut self) -> &mut u64 {
        &mut self.value
    }

    fn bytes(&self) -> [u8; 16] {
        (u128::from(self.value) << 64 | u128::from(self.remaining)).to_le_bytes()
    }
}

impl Machine for Toy {
    type Snapshot = Self;

    fn step(&self) -> Step {
        self.step
    }

    fn run_to(&mut self, step: Step) {
        let steps = step.0.saturating_sub(self.step.0).min(self.remaining);
        self.remaining -= steps;
        self.value = self.value.wrapping_add(INCREMENT.wrapping_mul(steps));
        self.step = self.step.max(step);
    }

    fn is_halted(&self) -> bool {
        self.remaining == 0
    }

    fn state_hash(&mut self) -> Hash {
        Hash::of(&self.bytes())
    }

    fn access_log(&mut self) -> Vec<u8> {
        self.bytes().to_vec()
    }

    fn snapshot(&mut self) -> Self {
        *self
    }

    fn restore(&mut self, snapshot: &Self) {
        *self = *snapshot;
    }
}

/// Verifies a step of [`Toy`].
#[derive(Debug, Clone, Copy, Default)]
pub struct ToyVerifier;

impl StepVerifier for ToyVerifier {
    fn next_hash(&self, before: &Hash, access_log: &[u8]) -> Result<Hash, InvalidLog> {
        let bytes = access_log.try_into().ok().filter(|_| Hash::of(access_log) == *before);
        let state = u128::from_le_bytes(bytes.ok_or_else(|| InvalidLog("another state".into()))?);
        let mut toy = Toy::new((state >> 64) as u64, state as u64);
        toy.run_to(Step(1));
        Ok(toy.state_hash())
    }
}
