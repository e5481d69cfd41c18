//! Estimates of how long a party's work takes.

use prt_emulator::Engine;
use prt_protocol::{Allowances, Challenge, Interval, Step, Stride};
use std::time::Duration;

/// The time for a state hash after one step.
const HASH_SECONDS: f64 = 5e-6;
/// A hash after n steps takes n^0.4 times as long: longer strides dirty more pages, but far from in
/// proportion.
const HASH_GROWTH: f64 = 0.4;
/// The number of snapshots that a party is assumed to hold. Reaching any step then reruns at most
/// 1/32 of the computation.
const ASSUMED_SNAPSHOTS: f64 = 32.0;
/// The time for one try at a proof of work, times 7. One search in a thousand takes 7 times the
/// mean number of tries.
const PROOF_OF_WORK_SECONDS: f64 = 7.0 * 0.6e-6;
const FETCH_BYTES_PER_SECOND: f64 = 5e6;
/// The speeds of a guest and a link that are slow but ordinary. Time limits that could shut out an
/// honest party assume no more than these.
const SLOW_STEPS_PER_SECOND: f64 = 20e6;
const SLOW_BYTES_PER_SECOND: f64 = 100e3;
/// Time to hear of a challenge and sign up, even if the gossip is lost.
const ENTRY_WINDOW: Duration = Duration::from_secs(10);
const MIN_MAX_WAIT: Duration = Duration::from_secs(600);
/// Default allowances leave time for a party to work on this many prompts at once.
const CONCURRENT_PROMPTS: u32 = 4;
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
    steps_per_second: f64,
}

impl Default for CostModel {
    /// The speed that a submitter expects of a party: 400 million steps a second.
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
    /// The levels that a move opens by default. More levels mean fewer openings, each of which a
    /// Sybil can stall for an allowance. But each further level doubles an opening's size in the
    /// transcript.
    pub const OPENING_LEVELS: u8 = 6;

    /// A host that runs this many million steps a second.
    pub fn from_mips(mips: u32) -> Self {
        Self { steps_per_second: f64::from(mips.max(1)) * 1e6 }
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

    /// The default strides for `step_limit`. For example, 2^36 steps get strides 20 and 0.
    ///
    /// Each inner commitment should take only a few seconds: about 2^20 state hashes, or 2^32
    /// steps. Within that aim there are as few stages as possible, since each stage multiplies the
    /// delay that Sybils can cause. Short computations get shorter strides, which balance the
    /// stages.
    pub fn strides(step_limit: Stride) -> Vec<Stride> {
        let strides = match step_limit.0 {
            ..=20 => vec![0],
            n @ 21..=42 => vec![((n + 6) / 2).min(20), 0],
            43..=54 => vec![32, 20, 0],
            n => vec![n - 22, 32, 20, 0],
        };
        strides.into_iter().map(Stride).collect()
    }

    /// The bytes of memory that a party's commitments take if the machine never halts.
    pub fn commitment_bytes(challenge: &Challenge) -> u64 {
        Self::commitment_bytes_within(challenge, u64::MAX)
    }

    /// The bytes of memory that a party's commitments take if the machine halts after `steps`.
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

    /// The time within which 999 of 1,000 searches find the entry's proof of work.
    pub fn entry_work(challenge: &Challenge) -> Duration {
        seconds(PROOF_OF_WORK_SECONDS * f64::from(challenge.entry_work).exp2())
    }

    /// The default entry window of a challenge with sign-up: 10 seconds and the entry work.
    pub fn entry_window(challenge: &Challenge) -> Duration {
        ENTRY_WINDOW + Self::entry_work(challenge)
    }

    /// The default longest wait: the time to run to the step limit at 20 million steps a second,
    /// fetch `image_bytes` at 100 kB/s, and do the entry work. It is never less than 10 minutes or
    /// the challenge's entry window.
    pub fn max_wait(challenge: &Challenge, image_bytes: u64) -> Duration {
        let run = challenge.step_limit.steps() as f64 / SLOW_STEPS_PER_SECOND;
        let wait = seconds(run + image_bytes as f64 / SLOW_BYTES_PER_SECOND);
        let wait = wait + Self::entry_work(challenge);
        wait.max(MIN_MAX_WAIT).max(challenge.entry_window.into())
    }

    /// The worst time to make an access log, which is the time to rerun from a snapshot to its
    /// step.
    pub fn log(&self, challenge: &Challenge) -> Duration {
        seconds(challenge.step_limit.steps() as f64 / ASSUMED_SNAPSHOTS / self.steps_per_second)
    }

    /// The worst time to make an inner commitment, or zero if there is one stage.
    pub fn commitment(&self, challenge: &Challenge) -> Duration {
        let work = self.inner_stage(challenge, u64::MAX);
        work.map_or(Duration::ZERO, |work| seconds((work + self.log(challenge)).as_secs_f64()))
    }

    /// The default allowances, given the allowance for an `opening`. Those for a commitment and an
    /// access log add the time to compute four of them.
    pub fn allowances(&self, challenge: &Challenge, opening: Duration) -> Allowances {
        // The referee extends this allowance by the time that the outermost run took. That does not
        // cover an inner stage, which hashes more often, so assume a slow guest for it.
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
