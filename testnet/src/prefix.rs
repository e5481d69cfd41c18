//! The honest run that the liars of one process share, up to each one's lie.

use prt_emulator_core::{Machine, Snapshot};
use prt_protocol::{Interval, Leaves, Machine as _, Step, Stride};
use std::{collections::BTreeMap, sync::OnceLock};

/// Snapshots are at least 2^24 steps apart, and there are at most 2^10 of them.
const MIN_SNAPSHOT_SPACING: Stride = Stride(24);
const MAX_SNAPSHOTS_LOG2: u8 = 10;

/// An honest run that several [`Liar`](crate::Liar)s share, so that each computes only from its own
/// lie on. It serves one challenge, and the first liar that needs it computes it.
#[derive(Debug)]
pub struct Prefix {
    initial: Snapshot,
    run: OnceLock<Run>,
}

#[derive(Debug)]
pub(crate) struct Run {
    interval: Interval,
    leaves: Leaves,
    snapshots: BTreeMap<Step, Snapshot>,
}

impl Prefix {
    /// Prepares a run from the state `initial`. Nothing is computed yet.
    pub fn new(initial: Snapshot) -> Self {
        Self { initial, run: OnceLock::new() }
    }

    /// Returns the shared run, and computes it on `machine` on the first call. Returns `None` if
    /// the shared run has another initial state or another outermost `interval`.
    pub(crate) fn run(
        &self,
        machine: &mut Machine,
        initial: &Snapshot,
        interval: Interval,
    ) -> Option<&Run> {
        if initial.state_hash() != self.initial.state_hash() {
            return None;
        }
        let run = self.run.get_or_init(|| {
            let height = MIN_SNAPSHOT_SPACING
                .0
                .saturating_sub(interval.stride.0)
                .max(interval.height.saturating_sub(MAX_SNAPSHOTS_LOG2));
            let count = 1 << height.min(interval.height);
            let mut leaves = Leaves::default();
            let mut snapshots = BTreeMap::new();
            machine.restore(&self.initial);
            while leaves.len() < interval.leaves() {
                snapshots.insert(machine.step(), machine.snapshot());
                machine.hash_strides(interval.stride, count, &mut leaves);
            }
            Run { interval, leaves, snapshots }
        });
        (run.interval == interval).then_some(run)
    }
}

impl Run {
    /// The latest snapshot at or before `step`.
    pub fn nearest(&self, step: Step) -> &Snapshot {
        self.snapshots.range(..=step).next_back().expect("the run starts at step 0").1
    }

    /// The leaves at or before `step`.
    pub fn leaves_until(&self, step: Step) -> Leaves {
        self.leaves.prefix(step.0 >> self.interval.stride.0)
    }
}
