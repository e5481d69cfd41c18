//! The terms that a submitter chooses.

use prt_protocol::{Challenge, Hash, HostSpeed, InvalidChallenge, PartyId, Schedule, Stride};
use std::time::Duration;

/// The terms of a job. Start from the default, which is that of `prt submit`, and change fields. A verdict
/// doubts a result whose clocks are shorter than the default ones, or whose entry was not open to all.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// The machine runs for 2 to the power of this many steps. The default is 36.
    pub step_limit: Stride,
    /// The stride of each stage, falling to 0. `None` picks them from the step limit.
    pub strides: Option<Vec<Stride>>,
    /// How teams are paired.
    pub schedule: Schedule,
    /// The levels of a commitment that one move opens, from 1 to 8.
    pub opening_levels: u8,
    /// The least time for which entry is open. `None` gives 10 seconds and the time for the entry work.
    pub entry_window: Option<Duration>,
    /// The longest that entry waits for nodes. It cuts a longer entry window short. `None` gives enough for a
    /// slow node to fetch the machine and run it to the step limit.
    pub max_wait: Option<Duration>,
    /// The time for an opening that costs no reserve. Moves that need computing get more.
    pub allowance: Duration,
    /// The share of the time that entry took, in percent, that is added to the time for a move that needs
    /// computing.
    pub allowance_growth: u8,
    /// How long each party may be late, added up over the whole dispute.
    pub reserve: Duration,
    /// The bits of each entry's proof of work.
    pub entry_work: u8,
    /// The dispute is void if this many parties sign up or enter.
    pub entry_limit: u32,
    /// If set, only these parties may enter, and entry closes as soon as all have.
    pub roster: Option<Vec<PartyId>>,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            step_limit: Stride(36),
            strides: None,
            schedule: Schedule::Rounds,
            opening_levels: Challenge::DEFAULT_OPENING_LEVELS,
            entry_window: None,
            max_wait: None,
            allowance: Challenge::DEFAULT_ALLOWANCE.into(),
            allowance_growth: Challenge::DEFAULT_ALLOWANCE_GROWTH,
            reserve: Challenge::DEFAULT_RESERVE.into(),
            entry_work: 0,
            entry_limit: Challenge::ENTRY_LIMIT,
            roster: None,
        }
    }
}

impl Terms {
    /// A new challenge with these terms. Each call gives it another nonce.
    pub(crate) fn challenge(
        &self,
        referee: PartyId,
        submitter: PartyId,
        initial_hash: Hash,
        image_bytes: u64,
        required: &[PartyId],
    ) -> Result<Challenge, InvalidChallenge> {
        let strides =
            self.strides.clone().unwrap_or_else(|| Challenge::default_strides(self.step_limit));
        let mut job = Challenge::new(referee, submitter, initial_hash, self.step_limit, strides);
        job.schedule = self.schedule;
        job.opening_levels = self.opening_levels;
        job.roster.clone_from(&self.roster);
        job.entry_work = self.entry_work;
        job.entry_limit = self.entry_limit;
        // The default clocks are computed from the terms so far.
        job.validate()?;
        let window = self.entry_window.unwrap_or_else(|| job.default_entry_window());
        job.entry_window = window.min(self.max_wait.unwrap_or(window)).into();
        let max_wait = self.max_wait.unwrap_or_else(|| job.default_max_wait(image_bytes));
        job.max_wait = Some(max_wait.into());
        job.required = required.into();
        job.allowance_growth = self.allowance_growth;
        job.allowances = HostSpeed::TYPICAL.allowances(&job, self.allowance);
        job.reserve = self.reserve.into();
        job.nonce = new_nonce();
        job.validate()?;
        Ok(job)
    }
}

/// It is below 2^53, so that a certificate survives a JSON tool that has only floats.
pub(crate) fn new_nonce() -> u64 {
    rand::random_range(0..1 << 53)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_terms_are_those_that_a_verdict_expects_and_make_a_new_job_each_time() {
        let initial_hash = Hash([3; 32]);
        let image_bytes = 1 << 30;
        let [referee, submitter] = [1, 2].map(|key| PartyId([key; 32]));
        let job = || {
            Terms::default().challenge(referee, submitter, initial_hash, image_bytes, &[]).unwrap()
        };
        let first = job();
        let mut expected = Challenge::with_default_terms(
            referee,
            submitter,
            initial_hash,
            Stride(36),
            image_bytes,
        );
        expected.nonce = first.nonce;
        assert_eq!(first, expected);
        assert_ne!(first.id(), job().id());
    }

    /// Two processes can read the same time, and would then submit one job where they meant two.
    #[test]
    fn nonces_do_not_follow_the_clock_and_are_exact_as_floats() {
        let nonces: Vec<u64> = (0..64).map(|_| new_nonce()).collect();
        assert!(!nonces.is_sorted(), "{nonces:?}");
        assert!(nonces.iter().all(|nonce| *nonce < 1 << 53), "{nonces:?}");
    }
}
