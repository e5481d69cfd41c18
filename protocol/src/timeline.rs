//! Snapshots along a run, within a budget.

use crate::{Machine, Step};
use std::collections::BTreeMap;

/// More snapshots than this shorten no seek noticeably.
const MOST: usize = 256;

#[derive(Debug, Clone)]
struct Kept<S> {
    snapshot: S,
    /// What it holds beyond the snapshot before it, once weighed.
    bytes: Option<u64>,
}

/// Always holds step 0, which the budget does not count.
#[derive(Debug, Clone)]
pub(crate) struct Timeline<S> {
    kept: BTreeMap<Step, Kept<S>>,
    budget: u64,
}

impl<S> Timeline<S> {
    pub fn new(initial: S, budget: u64) -> Self {
        Self {
            kept: BTreeMap::from([(Step(0), Kept { snapshot: initial, bytes: Some(0) })]),
            budget,
        }
    }

    /// The latest snapshot at or before `step`.
    pub fn nearest(&self, step: Step) -> (Step, &S) {
        let (at, kept) = self.kept.range(..=step).next_back().expect("step 0 is never dropped");
        (*at, &kept.snapshot)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Step, &S)> {
        self.kept.iter().map(|(step, kept)| (*step, &kept.snapshot))
    }

    pub fn insert(&mut self, step: Step, snapshot: S) {
        self.kept.entry(step).or_insert(Kept { snapshot, bytes: None });
        self.unweigh_after(step);
    }

    fn unweigh_after(&mut self, step: Step) {
        if let Some((_, next)) = self.kept.range_mut(Step(step.0.saturating_add(1))..).next() {
            next.bytes = None;
        }
    }

    /// Drops the snapshots that are closest to their neighbours until the rest fit. Those at
    /// `needed` stay, since work goes on from them.
    pub fn trim<M: Machine<Snapshot = S>>(&mut self, needed: [Step; 2]) {
        while self.weigh::<M>() > self.budget || self.kept.len() > MOST {
            let steps: Vec<Step> = self.kept.keys().copied().collect();
            let gap =
                |at: usize| steps.get(at + 1).map_or(u64::MAX, |next| next.0 - steps[at - 1].0);
            let spare = (1..steps.len())
                .filter(|at| !needed.contains(&steps[*at]))
                .min_by_key(|at| gap(*at));
            let Some(at) = spare else { return };
            self.kept.remove(&steps[at]);
            self.unweigh_after(steps[at]);
        }
    }

    fn weigh<M: Machine<Snapshot = S>>(&mut self) -> u64 {
        let mut earlier = None;
        let mut total = 0;
        for Kept { snapshot, bytes } in self.kept.values_mut() {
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
            timeline.insert(step, toy);
            timeline.trim::<Toy>([step; 2]);
            assert_eq!(timeline.nearest(step).0, step);
        }
        let steps: Vec<u64> = timeline.iter().map(|(step, _)| step.0).collect();
        assert_eq!(steps.len(), 17);
        assert!(steps.windows(2).all(|pair| pair[1] - pair[0] <= 2 * 1000 / 15), "{steps:?}");
    }
}
