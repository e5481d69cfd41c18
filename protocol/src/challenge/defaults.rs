//! The terms that a job gets unless its submitter chooses others. A verdict compares a job's clocks
//! with these.

use super::{Allowances, Challenge, Schedule};
use crate::{Hash, HostSpeed, Millis, PartyId, Stride};
use std::time::Duration;

/// Time to hear of a challenge and sign up, even if the gossip is lost.
const ENTRY_WINDOW: Duration = Duration::from_secs(10);
const MIN_MAX_WAIT: Duration = Duration::from_secs(600);
/// A link that is slow but ordinary.
const SLOW_BYTES_PER_SECOND: f64 = 100e3;
/// The time for one try at a proof of work, times 7. One search in a thousand takes 7 times the
/// mean number of tries.
const PROOF_OF_WORK_SECONDS: f64 = 7.0 * 0.6e-6;

impl Challenge {
    /// The levels that a move opens by default. More levels mean fewer openings, each of which a
    /// Sybil can stall for an allowance. But each further level doubles an opening's size in the
    /// transcript.
    pub const DEFAULT_OPENING_LEVELS: u8 = 6;
    /// The default allowance for an opening: a round trip to the referee on a bad day.
    pub const DEFAULT_ALLOWANCE: Millis = Millis(30_000);
    /// The default [`reserve`](Self::reserve).
    pub const DEFAULT_RESERVE: Millis = Millis(300_000);
    /// The default [`allowance_growth`](Self::allowance_growth). It covers a party that keeps a
    /// checkpoint for each twelfth of its run's time.
    pub const DEFAULT_ALLOWANCE_GROWTH: u8 = 8;

    /// A challenge with the terms that `prt submit` chooses, for a machine of which each node must
    /// fetch `image_bytes`. Give it a new [`nonce`](Self::nonce) each time that you submit it.
    pub fn with_default_terms(
        referee: PartyId,
        submitter: PartyId,
        initial_hash: Hash,
        step_limit: Stride,
        image_bytes: u64,
    ) -> Self {
        let strides = Self::default_strides(step_limit);
        let mut terms = Self::new(referee, submitter, initial_hash, step_limit, strides);
        terms.schedule = Schedule::Rounds;
        terms.opening_levels = Self::DEFAULT_OPENING_LEVELS;
        terms.reserve = Self::DEFAULT_RESERVE;
        terms.allowance_growth = Self::DEFAULT_ALLOWANCE_GROWTH;
        terms.allowances = terms.default_allowances();
        terms.entry_window = terms.default_entry_window().into();
        terms.max_wait = Some(terms.default_max_wait(image_bytes).into());
        terms
    }

    /// The default strides for `step_limit`. For example, 2^36 steps get strides 22 and 0.
    ///
    /// Each inner commitment should take only a few seconds: at most 2^22 state hashes, or 2^32
    /// steps. Within that aim there are as few stages as possible, since each stage multiplies the
    /// delay that Sybils can cause. A long first stride makes it cheaper to hash a guest that writes
    /// all over its memory. Short computations get shorter strides, which balance the stages.
    pub fn default_strides(step_limit: Stride) -> Vec<Stride> {
        let strides = match step_limit.0 {
            ..=20 => vec![0],
            n @ 21..=34 => vec![(n + 6) / 2, 0],
            35..=42 => vec![22, 0],
            43..=54 => vec![32, 20, 0],
            n => vec![n - 22, 32, 20, 0],
        };
        strides.into_iter().map(Stride).collect()
    }

    /// The default allowances for this step limit and these strides.
    pub fn default_allowances(&self) -> Allowances {
        HostSpeed::TYPICAL.allowances(self, Self::DEFAULT_ALLOWANCE.into())
    }

    /// The time within which 999 of 1,000 searches find the entry's proof of work.
    pub fn entry_work_time(&self) -> Duration {
        HostSpeed::seconds(PROOF_OF_WORK_SECONDS * f64::from(self.entry_work).exp2())
    }

    /// The default entry window of a challenge with sign-up: 10 seconds and the entry work.
    pub fn default_entry_window(&self) -> Duration {
        ENTRY_WINDOW + self.entry_work_time()
    }

    /// The default longest wait: the time to run to the step limit at 20 million steps a second,
    /// fetch `image_bytes` at 100 kB/s, and do the entry work. It is never less than 10 minutes or
    /// the entry window.
    pub fn default_max_wait(&self, image_bytes: u64) -> Duration {
        let run = self.step_limit.steps() as f64 / HostSpeed::SLOW.steps_per_second;
        let wait = HostSpeed::seconds(run + image_bytes as f64 / SLOW_BYTES_PER_SECOND);
        let wait = wait + self.entry_work_time();
        wait.max(MIN_MAX_WAIT).max(self.entry_window.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(step_limit: u8, image_bytes: u64) -> Challenge {
        let nobody = PartyId([0; 32]);
        Challenge::with_default_terms(
            nobody,
            nobody,
            Hash([0; 32]),
            Stride(step_limit),
            image_bytes,
        )
    }

    #[test]
    fn default_terms_are_valid_for_every_step_limit() {
        for limit in 1..=Challenge::MAX_STEP_LIMIT.0 {
            assert_eq!(terms(limit, 1 << 30).validate(), Ok(()), "2^{limit}");
        }
    }

    #[test]
    fn the_longest_wait_covers_a_slow_guest_on_a_slow_link() {
        let wait = |limit, image_bytes| terms(limit, image_bytes).max_wait.unwrap().0 / 1000;
        assert_eq!([wait(20, 0), wait(36, 0), wait(36, 50_000_000)], [600, 3435, 3935]);
    }

    #[test]
    fn a_million_steps_need_one_stage_and_ten_billion_two() {
        assert_eq!(Challenge::default_strides(Stride::covering(1_000_000)), [Stride(0)]);
        assert_eq!(
            Challenge::default_strides(Stride::covering(10_000_000_000)),
            [Stride(20), Stride(0)]
        );
        assert_eq!(Challenge::default_strides(Stride(36)), [Stride(22), Stride(0)]);
    }
}
