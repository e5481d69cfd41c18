//! What a job's run took, and so how long its prompts may take. Nothing here does I/O or reads a clock.

use crate::CostModel;
use prt_protocol::{Allowances, Challenge, Millis, Step};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, time::Duration};

/// Loading a state reads and hashes all of it.
const LOAD_BYTES_PER_SECOND: f64 = 100e6;
/// A prompt may overrun its allowance by this part of the reserve. A million Sybils force fewer slow
/// prompts than that.
const LATE_PROMPTS: u64 = 64;

/// The running time from step 0 to some steps of a run.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct RunTimes(BTreeMap<Step, Duration>);

impl RunTimes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, step: Step, time: Duration) {
        self.0.insert(step, time);
    }

    /// The running time to `step`. Between two known steps it is in proportion. Past the last, a step
    /// counts as a nanosecond.
    pub fn at(&self, step: Step) -> Duration {
        let (from, time) = self.0.range(..=step).next_back().unwrap_or((&Step(0), &Duration::ZERO));
        let steps = step.0 - from.0;
        match self.0.range(step..).next() {
            Some((to, later)) if to != from => {
                *time + later.saturating_sub(*time).mul_f64(steps as f64 / (to.0 - from.0) as f64)
            }
            _ => time.saturating_add(Duration::from_nanos(steps)),
        }
    }

    /// The longest that reaching a step up to `end` takes, from the nearest of `checkpoints` before it.
    pub fn longest_seek(&self, checkpoints: &[Step], end: Step) -> Duration {
        let before_end = checkpoints.iter().copied().filter(|step| *step < end);
        let steps = [Step(0)].into_iter().chain(before_end).chain([end]);
        let times: Vec<_> = steps.map(|step| self.at(step)).collect();
        times.windows(2).map(|pair| pair[1].saturating_sub(pair[0])).max().unwrap_or_default()
    }
}

/// What a finished run took.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct RunProfile {
    /// The steps until the halt, or the step limit.
    pub steps: u64,
    pub time: Duration,
    /// The size of the larger of its initial and its final state.
    pub state_bytes: u64,
    /// The longest that reaching any step takes, from the snapshots in memory.
    pub seek: Duration,
}

/// The time that the slowest prompt of each kind takes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct PromptTimes {
    /// Zero if there is one stage.
    commitment: Duration,
    log: Duration,
}

impl RunProfile {
    /// The times of prompts while the run is in memory.
    pub fn in_memory(&self, challenge: &Challenge, model: CostModel) -> PromptTimes {
        self.after_seek(self.seek, challenge, model)
    }

    /// The times of prompts for a parked run, if its stored checkpoints are up to `seek` apart.
    pub fn parked(&self, seek: Duration, challenge: &Challenge, model: CostModel) -> PromptTimes {
        // The initial state and one checkpoint.
        self.after_seek(2 * self.load_time() + seek, challenge, model)
    }

    /// The time to load one of the run's states from the store.
    pub fn load_time(&self) -> Duration {
        Duration::from_secs_f64(self.state_bytes as f64 / LOAD_BYTES_PER_SECOND)
    }

    fn after_seek(&self, seek: Duration, challenge: &Challenge, model: CostModel) -> PromptTimes {
        let share_of_run = challenge.strides[0].steps() as f64 / self.steps.max(1) as f64;
        let one_stride = self.time.mul_f64(share_of_run.min(1.0));
        let inner = model.inner_stage(challenge, self.steps);
        let commitment = inner.map_or(Duration::ZERO, |inner| seek + inner.max(one_stride));
        PromptTimes { commitment, log: seek }
    }
}

impl PromptTimes {
    /// The largest share of its allowance that a prompt takes.
    pub fn load(&self, allowances: Allowances) -> f64 {
        let commitment = self.commitment.div_duration_f64(allowances.commitment.into());
        commitment.max(self.log.div_duration_f64(allowances.log.into()))
    }

    pub fn slowest(&self) -> Duration {
        self.commitment.max(self.log)
    }

    /// The earliest entry after which the allowances have grown enough for these prompts. `None` if that
    /// is not before the longest wait ends.
    pub fn earliest_entry(&self, challenge: &Challenge) -> Option<Millis> {
        let Allowances { commitment, log, .. } = challenge.allowances;
        let overrun =
            (Millis::from(self.commitment) - commitment).max(Millis::from(self.log) - log);
        let lacking = overrun - Millis(challenge.reserve.0 / LATE_PROMPTS);
        if lacking == Millis(0) {
            return Some(Millis(0));
        }
        let time = lacking.0.saturating_mul(100).checked_div(challenge.allowance_growth.into())?;
        Some(Millis(time)).filter(|time| Some(*time) < challenge.max_wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_protocol::{Hash, PartyId, Stride};

    fn seconds(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn a_seek_is_measured_in_time_and_not_in_steps() {
        let mut times = RunTimes::default();
        times.insert(Step(900), seconds(10));
        times.insert(Step(1000), seconds(110));
        assert_eq!([450, 900, 950].map(|step| times.at(Step(step))), [5, 10, 60].map(seconds));
        assert_eq!(times.longest_seek(&[Step(900), Step(1 << 36)], Step(1000)), seconds(100));
        assert_eq!(times.longest_seek(&[Step(950)], Step(1000)), seconds(60));
    }

    #[test]
    fn a_run_with_few_snapshots_enters_later_or_not_at_all() {
        let nobody = PartyId([0; 32]);
        let terms = Challenge::with_default_terms(nobody, nobody, Hash([0; 32]), Stride(36), 0);
        let times = |seek| {
            let run = RunProfile { steps: 1 << 34, time: seconds(1200), state_bytes: 0, seek };
            run.in_memory(&terms, CostModel::default())
        };
        assert_eq!(times(seconds(40)).earliest_entry(&terms), Some(Millis(0)));
        let slow = times(seconds(200));
        let entry = slow.earliest_entry(&terms).unwrap();
        let loads = [Millis(0), entry].map(|entry| slow.load(terms.grown_allowances(entry)));
        assert!(loads[0] > 3.0 && (1.0..1.03).contains(&loads[1]), "{loads:?}");
        assert_eq!(times(seconds(600)).earliest_entry(&terms), None);
    }
}
