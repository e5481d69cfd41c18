//! What work costs: the model behind default strides and default clocks, and behind the part of a
//! prompt's work that a node cannot measure beforehand. It is slower than the measurements in `docs/benchmarks.md`, to leave a margin.

use prt_emulator::Engine;
use prt_protocol::{Allowances, Challenge, Interval, Step, Stride};
use std::time::Duration;

/// A state hash after one step. Longer strides dirty more, but far from in proportion.
const HASH_SECONDS: f64 = 5e-6;
const HASH_GROWTH: f64 = 0.4;
/// The snapshots that a budget is taken to hold: a seek reruns this share of the computation.
const ASSUMED_SNAPSHOTS: f64 = 32.0;
/// One try at a proof of work, times seven: one search in a thousand is that unlucky.
const PROOF_OF_WORK_SECONDS: f64 = 7.0 * 0.6e-6;
const FETCH_BYTES_PER_SECOND: f64 = 5e6;
/// A guest and a link that are slow but ordinary. What must not shut out an honest party counts on
/// no more than these.
const SLOW_STEPS_PER_SECOND: f64 = 20e6;
const SLOW_BYTES_PER_SECOND: f64 = 100e3;
/// Time to hear of a challenge and sign up, even if the gossip is lost.
const ENTRY_WINDOW: Duration = Duration::from_secs(10);
const MIN_MAX_WAIT: Duration = Duration::from_secs(600);
/// Default allowances leave room for this many such prompts at once.
const CONCURRENT_PROMPTS: u32 = 4;
/// A commitment holds a label and a count for each leaf, and a quarter as many above them.
const BYTES_PER_LEAF: u64 = 50;

/// A host's speed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CostModel {
    steps_per_second: f64,
}

impl Default for CostModel {
    /// The pace that a submitter expects of a party.
    fn default() -> Self {
        Self::from_mips(400)
    }
}

fn seconds(seconds: f64) -> Duration {
    const HALF_A_YEAR: f64 = 180.0 * 24.0 * 3600.0 / CONCURRENT_PROMPTS as f64;
    Duration::from_secs_f64(seconds.clamp(0.0, HALF_A_YEAR))
}

/// The leaves of `interval` that can differ if the machine halts after `steps`.
fn leaves_within(interval: Interval, steps: u64) -> u64 {
    interval.leaves().min((steps >> interval.stride.0).saturating_add(1))
}

impl CostModel {
    /// The levels that a move opens by default. Each opening lets a Sybil stall for an allowance, and
    /// each further level doubles its bytes in the referee's log.
    pub const OPENING_LEVELS: u8 = 6;

    /// A host that runs this many million steps a second.
    pub fn from_mips(mips: u32) -> Self {
        Self { steps_per_second: f64::from(mips.max(1)) * 1e6 }
    }

    /// A common host with `engine`.
    pub fn of(engine: Engine) -> Self {
        match engine {
            Engine::Reference => Self::from_mips(20),
            Engine::Interpreter => Self::from_mips(150),
            _ => Self::default(),
        }
    }

    /// The fewest stages, since each multiplies the delay that Sybils can cause, that keep each inner
    /// commitment to a few seconds: 2^20 state hashes, or 2^32 steps. Short computations get shorter
    /// strides, which balance the stages.
    pub fn strides(step_limit: Stride) -> Vec<Stride> {
        let strides = match step_limit.0 {
            ..=20 => vec![0],
            n @ 21..=42 => vec![((n + 6) / 2).min(20), 0],
            43..=54 => vec![32, 20, 0],
            n => vec![n - 22, 32, 20, 0],
        };
        strides.into_iter().map(Stride).collect()
    }

    /// The memory that a party's commitments take if the machine never halts.
    pub fn commitment_bytes(challenge: &Challenge) -> u64 {
        Self::commitment_bytes_within(challenge, u64::MAX)
    }

    /// The same, if it halts after `steps`.
    pub(crate) fn commitment_bytes_within(challenge: &Challenge, steps: u64) -> u64 {
        let intervals = (0..).map_while(|stage| challenge.interval(stage, Step(0)));
        intervals.fold(0, |sum, interval| {
            leaves_within(interval, steps).saturating_mul(BYTES_PER_LEAF).saturating_add(sum)
        })
    }

    /// The seconds to commit in `stage`, from its start, if the machine halts after `steps`.
    fn stage(&self, challenge: &Challenge, stage: usize, steps: u64) -> Option<f64> {
        let interval = challenge.interval(stage, Step(0))?;
        let hash = HASH_SECONDS * (HASH_GROWTH * f64::from(interval.stride.0)).exp2();
        let run = interval.end().0.min(steps) as f64 / self.steps_per_second;
        Some(run + leaves_within(interval, steps) as f64 * hash)
    }

    /// The worst time to make an inner commitment from its start, if there is an inner stage.
    pub(crate) fn inner_stage(&self, challenge: &Challenge, steps: u64) -> Option<Duration> {
        (1..).map_while(|stage| self.stage(challenge, stage, steps)).reduce(f64::max).map(seconds)
    }

    /// The time to fetch `image_bytes`, find the proof of work, run to the step limit and commit.
    pub fn entry(&self, challenge: &Challenge, image_bytes: u64) -> Duration {
        let run = self.stage(challenge, 0, u64::MAX).unwrap_or(0.0);
        seconds(image_bytes as f64 / FETCH_BYTES_PER_SECOND + run) + Self::entry_work(challenge)
    }

    /// The time to find the proof of work, with bad luck.
    pub fn entry_work(challenge: &Challenge) -> Duration {
        seconds(PROOF_OF_WORK_SECONDS * f64::from(challenge.entry_work).exp2())
    }

    /// The default entry window of a challenge with sign-up: 10 seconds and the entry work.
    pub fn entry_window(challenge: &Challenge) -> Duration {
        ENTRY_WINDOW + Self::entry_work(challenge)
    }

    /// The default longest wait: the step limit at 20 million steps a second and `image_bytes` at
    /// 100 kB/s, and at least 10 minutes and the challenge's entry window.
    pub fn max_wait(challenge: &Challenge, image_bytes: u64) -> Duration {
        let run = challenge.step_limit.steps() as f64 / SLOW_STEPS_PER_SECOND;
        let wait = seconds(run + image_bytes as f64 / SLOW_BYTES_PER_SECOND);
        let wait = wait + Self::entry_work(challenge);
        wait.max(MIN_MAX_WAIT).max(challenge.entry_window.into())
    }

    /// The worst time to make an access log: that of reaching its step.
    pub fn log(&self, challenge: &Challenge) -> Duration {
        seconds(challenge.step_limit.steps() as f64 / ASSUMED_SNAPSHOTS / self.steps_per_second)
    }

    /// The worst time to make an inner commitment, or zero if there is one stage.
    pub fn commitment(&self, challenge: &Challenge) -> Duration {
        let work = self.inner_stage(challenge, u64::MAX);
        work.map_or(Duration::ZERO, |work| seconds((work + self.log(challenge)).as_secs_f64()))
    }

    /// The allowances that add each kind of work to that of an `opening`.
    pub fn allowances(&self, challenge: &Challenge, opening: Duration) -> Allowances {
        // An inner stage hashes more often than the run that the allowances grow by.
        let slow = Self { steps_per_second: SLOW_STEPS_PER_SECOND };
        let inner = slow.inner_stage(challenge, u64::MAX).unwrap_or_default();
        let commitment = inner.max(CONCURRENT_PROMPTS * self.commitment(challenge));
        Allowances {
            opening: opening.into(),
            commitment: opening.saturating_add(commitment).into(),
            log: opening.saturating_add(CONCURRENT_PROMPTS * self.log(challenge)).into(),
        }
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
