//! Estimates of how long a party's work takes.

use prt_emulator_core::Engine;
use prt_protocol::{Allowances, Challenge, HostSpeed, Step};
use std::time::Duration;

const FETCH_BYTES_PER_SECOND: f64 = 5e6;
/// A commitment holds a label and a count for each leaf, and a quarter as many above them.
const BYTES_PER_LEAF: u64 = 50;

/// A host's speed, and the estimates that follow from it.
///
/// A node uses it for the part of a prompt's work that it cannot measure beforehand. The estimates are slower
/// than the measurements in `docs/benchmarks.md`, to leave a margin.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CostModel {
    speed: HostSpeed,
}

impl Default for CostModel {
    /// The speed that a submitter expects of a party: 400 million steps a second.
    fn default() -> Self {
        Self { speed: HostSpeed::TYPICAL }
    }
}

impl CostModel {
    /// A host that runs this many million steps a second.
    pub fn from_mips(mips: u32) -> Self {
        Self { speed: HostSpeed::from_mips(mips) }
    }

    /// A typical host that runs `engine`: 20 million steps a second for the reference engine, 150
    /// million for the interpreter, and 400 million for the JIT.
    pub fn of(engine: Engine) -> Self {
        match engine {
            Engine::Reference => Self::from_mips(20),
            Engine::Interpreter => Self::from_mips(150),
            _ => Self::default(),
        }
    }

    /// The bytes of memory that a party's commitments take if the machine never halts.
    pub fn commitment_bytes(challenge: &Challenge) -> u64 {
        Self::commitment_bytes_within(challenge, u64::MAX)
    }

    /// The bytes of memory that a party's commitments take if the machine halts after `steps`.
    pub(crate) fn commitment_bytes_within(challenge: &Challenge, steps: u64) -> u64 {
        let intervals = (0..).map_while(|stage| challenge.interval(stage, Step(0)));
        intervals.fold(0, |sum, interval| {
            interval.leaves_within(steps).saturating_mul(BYTES_PER_LEAF).saturating_add(sum)
        })
    }

    /// The worst time to make an inner commitment from its start, if there is an inner stage.
    pub(crate) fn inner_stage(&self, challenge: &Challenge, steps: u64) -> Option<Duration> {
        self.speed.inner_stage(challenge, steps)
    }

    /// The time to fetch `image_bytes`, find the proof of work, run to the step limit and commit.
    pub fn entry(&self, challenge: &Challenge, image_bytes: u64) -> Duration {
        let run = self.speed.stage(challenge, 0, u64::MAX).unwrap_or(0.0);
        let fetch = image_bytes as f64 / FETCH_BYTES_PER_SECOND;
        HostSpeed::seconds(fetch + run) + challenge.entry_work_time()
    }

    /// The worst time to make an access log, which is the time to rerun from a snapshot to its
    /// step.
    pub fn log(&self, challenge: &Challenge) -> Duration {
        self.speed.log(challenge)
    }

    /// The worst time to make an inner commitment, or zero if there is one stage.
    pub fn commitment(&self, challenge: &Challenge) -> Duration {
        self.speed.commitment(challenge)
    }

    /// The default allowances, given the allowance for an `opening`. Those for a commitment and an
    /// access log add the time to compute four of them.
    pub fn allowances(&self, challenge: &Challenge, opening: Duration) -> Allowances {
        self.speed.allowances(challenge, opening)
    }
}
