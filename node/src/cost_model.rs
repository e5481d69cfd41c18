//! Estimates of how long a party's work takes.

use prt_emulator_core::Engine;
use prt_protocol::{Allowances, Challenge, HostSpeed, Step, Stride};
use std::time::Duration;

const FETCH_BYTES_PER_SECOND: f64 = 5e6;
/// A commitment holds a label and a count for each leaf, and a quarter as many above them.
const BYTES_PER_LEAF: u64 = 50;

/// A host's speed, and the estimates that follow from it.
///
/// A submitter uses it for a challenge's default strides and time limits, as in the [crate's
/// example](crate#choosing-a-jobs-terms). A node uses it for the part of a prompt's work that it
/// cannot measure beforehand. The estimates are slower than the measurements in
/// `docs/benchmarks.md`, to leave a margin.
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
    /// The levels that a move opens [by default](Challenge::DEFAULT_OPENING_LEVELS).
    pub const OPENING_LEVELS: u8 = Challenge::DEFAULT_OPENING_LEVELS;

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

    /// The [default strides](Challenge::default_strides) for `step_limit`.
    pub fn strides(step_limit: Stride) -> Vec<Stride> {
        Challenge::default_strides(step_limit)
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

    /// The time within which 999 of 1,000 searches find the entry's proof of work.
    pub fn entry_work(challenge: &Challenge) -> Duration {
        challenge.entry_work_time()
    }

    /// The [default entry window](Challenge::default_entry_window).
    pub fn entry_window(challenge: &Challenge) -> Duration {
        challenge.default_entry_window()
    }

    /// The [default longest wait](Challenge::default_max_wait).
    pub fn max_wait(challenge: &Challenge, image_bytes: u64) -> Duration {
        challenge.default_max_wait(image_bytes)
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

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::{Hash, PartyId};

    #[test]
    fn default_terms_are_valid_for_every_step_limit() {
        for limit in (1..=Challenge::MAX_STEP_LIMIT.0).map(Stride) {
            let (nobody, model) = (PartyId([0; 32]), CostModel::default());
            let mut challenge =
                Challenge::new(nobody, nobody, Hash([0; 32]), limit, CostModel::strides(limit));
            challenge.allowances = model.allowances(&challenge, Duration::from_secs(30));
            challenge.entry_window = (model.entry(&challenge, 1 << 30)).into();
            challenge.max_wait = Some(CostModel::max_wait(&challenge, 1 << 30).into());
            assert_eq!(challenge.validate(), Ok(()), "2^{}", limit.0);
        }
    }

    #[test]
    fn the_longest_wait_covers_a_slow_guest_on_a_slow_link() {
        let wait = |limit, image_bytes| {
            let (nobody, limit) = (PartyId([0; 32]), Stride(limit));
            let strides = CostModel::strides(limit);
            let challenge = Challenge::new(nobody, nobody, Hash([0; 32]), limit, strides);
            CostModel::max_wait(&challenge, image_bytes).as_secs()
        };
        assert_eq!([wait(20, 0), wait(36, 0), wait(36, 50_000_000)], [600, 3435, 3935]);
    }

    #[test]
    fn a_million_steps_need_one_stage_and_ten_billion_two() {
        assert_eq!(CostModel::strides(Stride::covering(1_000_000)), [Stride(0)]);
        assert_eq!(CostModel::strides(Stride::covering(10_000_000_000)), [Stride(20), Stride(0)]);
        assert_eq!(CostModel::strides(Stride(36)), [Stride(20), Stride(0)]);
    }
}
