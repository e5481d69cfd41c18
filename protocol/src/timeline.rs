//! Snapshots along a run, within a budget.

use crate::{Machine, Step};
use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

/// More snapshots than this shorten no seek noticeably.
const MAX_SNAPSHOTS: usize = 256;

#[derive(Debug, Clone)]
struct Kept<S> {
    snapshot: S,
    /// The bytes that it does not share with the snapshot before it, or `None` until measured.
    bytes: Option<u64>,
    /// The time to run from the snapshot before it to this one.
    run: Duration,
}

/// A party's snapshots, by step. It always holds step 0, which the budget does not count.
#[derive(Debug, Clone)]
pub(crate) struct Timeline<S> {
    kept: BTreeMap<Step, Kept<S>>,
    budget: u64,
}

impl<S> Timeline<S> {
    pub fn new(initial: S, budget: u64) -> Self {
        let initial = Kept { snapshot: initial, bytes: Some(0), run: Duration::ZERO };
        Self { kept: BTreeMap::from([(Step(0), initial)]), budget }
    }

    /// The latest snapshot at or before `step`.
    pub fn nearest(&self, step: Step) -> (Step, &S) {
        let (at, kept) = self.kept.range(..=step).next_back().expect("step 0 is never dropped");
        (*at, &kept.snapshot)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Step, &S)> {
        self.kept.iter().map(|(step, kept)| (*step, &kept.snapshot))
    }

    /// The longest time to run from a snapshot to the next.
    pub fn longest_run(&self) -> Duration {
        self.kept.values().map(|kept| kept.run).max().unwrap_or_default()
    }

    /// Adds a snapshot. `took` is the running time from the snapshot before it, if that was
    /// measured; otherwise a step counts as a nanosecond.
    ///
    /// Between two snapshots `took` is ignored, and their time is split in proportion to the steps:
    /// a rerun may hash far more than the first run did, so its time is not comparable.
    pub fn insert(&mut self, step: Step, snapshot: S, took: Option<Duration>) {
        let before = self.nearest(step).0;
        if before == step {
            return;
        }
        let steps = step.0 - before.0;
        let run = match self.kept.range_mut(step..).next() {
            Some((after, next)) => {
                let share = next.run.mul_f64(steps as f64 / (after.0 - before.0) as f64);
                next.run = next.run.saturating_sub(share);
                next.bytes = None;
                share
            }
            None => took.unwrap_or(Duration::from_nanos(steps)),
        };
        self.kept.insert(step, Kept { snapshot, bytes: None, run });
    }

    /// Adds the snapshots that `other` has within `steps`.
    pub fn adopt(&mut self, other: &Self, steps: RangeInclusive<Step>)
    where
        S: Clone,
    {
        for (step, kept) in other.kept.range(steps) {
            self.insert(*step, kept.snapshot.clone(), Some(kept.run));
        }
    }

    /// Drops the snapshots that are closest in time to their neighbours until the rest fit. Those
    /// at the `pinned` steps stay, since work resumes from them.
    pub fn trim<M: Machine<Snapshot = S>>(&mut self, pinned: &[Step]) {
        while self.total_bytes::<M>() > self.budget || self.kept.len() > MAX_SNAPSHOTS {
            let runs: Vec<_> = self.kept.iter().map(|(step, kept)| (*step, kept.run)).collect();
            let gap =
                |at: usize| runs.get(at + 1).map_or(Duration::MAX, |next| runs[at].1 + next.1);
            let victim = (1..runs.len())
                .filter(|at| !pinned.contains(&runs[*at].0))
                .min_by_key(|at| gap(*at));
            let Some((step, run)) = victim.map(|at| runs[at]) else { return };
            self.kept.remove(&step);
            if let Some((_, next)) = self.kept.range_mut(step..).next() {
                next.run += run;
                next.bytes = None;
            }
        }
    }

    fn total_bytes<M: Machine<Snapshot = S>>(&mut self) -> u64 {
        let mut earlier = None;
        let mut total = 0;
        for Kept { snapshot, bytes, .. } in self.kept.values_mut() {
            if let Some(earlier) = earlier {
                total += *bytes.get_or_insert_with(|| M::snapshot_bytes(snapshot, earlier));
            }
            earlier = Some(&*snapshot);
        }
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::toy::Toy;

    #[test]
    fn a_long_run_keeps_evenly_spread_snapshots_within_the_budget() {
        let toy = Toy::new(0, 0);
        let mut timeline = Timeline::new(toy, 16 * size_of::<Toy>() as u64);
        for step in (1..=1000).map(Step) {
            timeline.insert(step, toy, None);
            timeline.trim::<Toy>(&[step]);
            assert_eq!(timeline.nearest(step).0, step);
        }
        let steps: Vec<u64> = timeline.iter().map(|(step, _)| step.0).collect();
        assert_eq!(steps.len(), 17);
        assert!(steps.windows(2).all(|pair| pair[1] - pair[0] <= 2 * 1000 / 15), "{steps:?}");
    }
}
