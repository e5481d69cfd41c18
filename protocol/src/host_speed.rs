//! Estimates of how long a party's work takes.

use crate::{Allowances, Challenge, Step};
use std::time::Duration;

/// The time for a state hash after one step.
const HASH_SECONDS: f64 = 5e-6;
/// A hash after n steps takes n^0.4 times as long: longer strides dirty more pages, but far from in
/// proportion.
const HASH_GROWTH: f64 = 0.4;
/// The number of snapshots that a party is assumed to hold. Reaching any step then reruns at most
/// 1/32 of the computation.
const ASSUMED_SNAPSHOTS: f64 = 32.0;
/// Default allowances leave time for a party to work on this many prompts at once.
const CONCURRENT_PROMPTS: u32 = 4;

/// A host's speed, and the estimates that follow from it. They are slower than the measurements in
/// `docs/benchmarks.md`, to leave a margin. Users get it through `prt_node::CostModel`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct HostSpeed {
    pub(crate) steps_per_second: f64,
}

impl HostSpeed {
    /// The speed that a submitter expects of a party.
    pub const TYPICAL: Self = Self { steps_per_second: 400e6 };
    /// A guest that is slow but ordinary. Time limits that could shut out an honest party assume no
    /// more than this. The slowest that `docs/benchmarks.md` lists under "Committing" is over twice as fast.
    pub(crate) const SLOW: Self = Self { steps_per_second: 20e6 };

    /// A host that runs this many million steps a second.
    pub fn from_mips(mips: u32) -> Self {
        Self { steps_per_second: f64::from(mips.max(1)) * 1e6 }
    }

    /// An estimate as a duration, small enough for the terms that follow from it to be valid.
    pub fn seconds(seconds: f64) -> Duration {
        const HALF_A_YEAR: f64 = 180.0 * 24.0 * 3600.0;
        Duration::from_secs_f64(seconds.clamp(0.0, HALF_A_YEAR / f64::from(CONCURRENT_PROMPTS)))
    }

    /// The seconds to commit in `stage`, from its start, if the machine halts after `steps`.
    pub fn stage(&self, challenge: &Challenge, stage: usize, steps: u64) -> Option<f64> {
        let interval = challenge.interval(stage, Step(0))?;
        let hash = HASH_SECONDS * (HASH_GROWTH * f64::from(interval.stride.0)).exp2();
        let run = interval.end().0.min(steps) as f64 / self.steps_per_second;
        Some(run + interval.leaves_within(steps) as f64 * hash)
    }

    /// The worst time to make an inner commitment from its start, if there is an inner stage.
    pub fn inner_stage(&self, challenge: &Challenge, steps: u64) -> Option<Duration> {
        let stages = (1..).map_while(|stage| self.stage(challenge, stage, steps));
        stages.reduce(f64::max).map(Self::seconds)
    }

    /// The worst time to make an access log, which is the time to rerun from a snapshot to its
    /// step.
    pub fn log(&self, challenge: &Challenge) -> Duration {
        let steps = challenge.step_limit.steps() as f64 / ASSUMED_SNAPSHOTS;
        Self::seconds(steps / self.steps_per_second)
    }

    /// The worst time to make an inner commitment, or zero if there is one stage.
    pub fn commitment(&self, challenge: &Challenge) -> Duration {
        match self.inner_stage(challenge, u64::MAX) {
            Some(work) => Self::seconds((work + self.log(challenge)).as_secs_f64()),
            None => Duration::ZERO,
        }
    }

    /// The default allowances, given the allowance for an `opening`. Those for a commitment and an
    /// access log add the time to compute four of them.
    pub fn allowances(&self, challenge: &Challenge, opening: Duration) -> Allowances {
        // This allowance grows with the time that the outermost run took. That does not cover an
        // inner stage, which hashes more often, so assume a slow guest for it.
        let inner = Self::SLOW.inner_stage(challenge, u64::MAX).unwrap_or_default();
        let commitment = inner.max(CONCURRENT_PROMPTS * self.commitment(challenge));
        Allowances {
            opening: opening.into(),
            commitment: opening.saturating_add(commitment).into(),
            log: opening.saturating_add(CONCURRENT_PROMPTS * self.log(challenge)).into(),
        }
    }
}
