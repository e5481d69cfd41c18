//! What the protocol needs from a machine: parties run one, the referee only verifies its steps.

use crate::{Hash, Leaves, Step, Stride};

/// The largest access log that a referee accepts. Every state of a machine must have a log that
/// fits.
pub const MAX_ACCESS_LOG_BYTES: usize = 48 * 1024;

/// A deterministic machine in which every state has a next state.
pub trait Machine {
    /// A saved state with its step, cheap to take and to clone.
    type Snapshot: Clone;

    /// The step that the machine is at. It goes on counting after a halt.
    fn step(&self) -> Step;

    /// Runs to exactly `step`, and does nothing if the machine is there or past it. Steps after a
    /// halt must cost no time.
    fn run_to(&mut self, step: Step);

    /// Whether no later step will change the state.
    fn is_halted(&self) -> bool;

    /// The hash of the current state. It does not cover [`step`](Self::step).
    fn state_hash(&mut self) -> Hash;

    /// The proof of the next step, for a [`StepVerifier`]. The machine stays where it is.
    fn access_log(&mut self) -> Vec<u8>;

    /// Saves the current state.
    fn snapshot(&mut self) -> Self::Snapshot;

    /// Goes back, or forward, to a saved state.
    fn restore(&mut self, snapshot: &Self::Snapshot);

    /// The memory that `snapshot` holds and `earlier` does not share, for a party's budget.
    fn snapshot_bytes(snapshot: &Self::Snapshot, earlier: &Self::Snapshot) -> u64 {
        let _ = earlier;
        size_of_val(snapshot) as u64
    }

    /// Runs `count` strides and appends the state hash after each to `leaves`. Override it to hash
    /// faster; the result must be the same.
    fn hash_strides(&mut self, stride: Stride, count: u64, leaves: &mut Leaves) {
        let start = self.step();
        for done in 0..count {
            if self.is_halted() {
                leaves.push_repeated(self.state_hash(), count - done);
                break;
            }
            self.run_to(start.after(done + 1, stride));
            leaves.push(self.state_hash());
        }
        self.run_to(start.after(count, stride));
    }
}

/// Checks one step with no access to the machine: the paper's `step-hash`.
pub trait StepVerifier {
    /// The hash of the state that follows the one with hash `before`.
    ///
    /// For any `log` at all, this must return the true next hash or an error, and never panic.
    fn next_hash(&self, before: &Hash, access_log: &[u8]) -> Result<Hash, InvalidLog>;
}

/// Why an access log proves nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid access access_log: {0}")]
pub struct InvalidLog(pub String);
