//! What the protocol needs from a machine: parties run one, the referee only verifies its steps.

use crate::{Hash, Leaves, Step, Stride};

/// The largest access log that a referee accepts. Every step of a machine must have an access log
/// that fits.
pub const MAX_ACCESS_LOG_BYTES: usize = 48 * 1024;

/// A deterministic machine in which every state has a next state.
///
/// A [`Party`](crate::Party) calls its methods in this order:
///
/// 1. [`restore`](Self::restore), to start from the nearest saved state. One machine may serve many
///    parties, so a party never assumes where it was left.
/// 2. [`run_to`](Self::run_to) and [`state_hash`](Self::state_hash), or
///    [`hash_strides`](Self::hash_strides) for many at once, to compute a commitment's leaves.
/// 3. [`snapshot`](Self::snapshot) whenever it pauses, so that no later prompt has to run from step
///    0.
/// 4. [`access_log`](Self::access_log) at the one step that a match ends on. The referee has no
///    machine, and gets the next state hash from the access log through a [`StepVerifier`].
///
/// The verifier and the machine must agree on every step, or an honest party can lose. A halted
/// machine is its own next state, which pads a short run up to the step limit.
///
/// ```
/// use prt_protocol::toy::{Toy, ToyVerifier};
/// use prt_protocol::{Machine, Step, StepVerifier};
///
/// let mut machine = Toy::new(7, 100);
/// let initial = machine.snapshot();
/// machine.run_to(Step(42));
/// let after = machine.state_hash();
///
/// // Go back, and prove the step from state 41 to state 42.
/// machine.restore(&initial);
/// machine.run_to(Step(41));
/// let (before, access_log) = (machine.state_hash(), machine.access_log());
/// assert_eq!(ToyVerifier.next_hash(&before, &access_log), Ok(after));
/// ```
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

    /// The bytes that `snapshot` holds and does not share with `earlier`. A party counts them
    /// against its snapshot budget.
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
    /// The access log comes from an untrusted party. For any bytes at all, this must return the
    /// true next hash or an error, and never panic.
    ///
    /// # Errors
    ///
    /// If `access_log` is malformed, or is not for the state with hash `before`.
    fn next_hash(&self, before: &Hash, access_log: &[u8]) -> Result<Hash, InvalidLog>;
}

/// Why an access log proves nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid access log: {0}")]
pub struct InvalidLog(pub String);
