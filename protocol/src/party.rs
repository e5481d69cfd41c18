//! A party's strategy: every answer is a function of the prompt and the machine, so a party that
//! lost its memory only needs time.

use crate::{
    Answer, Challenge, Commitment, Interval, Leaves, Machine, Position, Prompt, Step, Task,
    stopwatch::Stopwatch, timeline::Timeline,
};
use std::{sync::Arc, time::Duration};

/// The most leaves between two chances to pause.
const QUANTUM_LEAVES: u64 = 1 << 12;

/// The prompt does not belong to the challenge.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the prompt does not fit the challenge")]
#[non_exhaustive]
pub struct InvalidPrompt;

#[derive(Debug, Clone)]
enum Tree {
    Partial(Leaves),
    /// Shared, so that a party is cheap to clone.
    Complete(Arc<Commitment>),
}

impl Tree {
    fn new(interval: Interval, leaves: Leaves) -> Self {
        if leaves.len() == interval.leaves() {
            let commitment =
                Commitment::new(leaves).expect("an interval has a power of two of leaves");
            Self::Complete(Arc::new(commitment))
        } else {
            Self::Partial(leaves)
        }
    }
}

/// What a party remembers of one dispute: snapshots of type `S`, and one commitment for each stage.
///
/// It borrows a machine only while it works, so one machine can serve many parties.
#[derive(Debug, Clone)]
pub struct Party<S> {
    challenge: Challenge,
    timeline: Timeline<S>,
    stopwatch: Stopwatch,
    /// The start of the latest second-stage interval. Every later prompt of that match lies after it.
    inner_start: Step,
    /// Where the machine stood when work last paused.
    paused_at: Step,
    trees: Vec<Option<(Interval, Tree)>>,
}

impl<S: Clone> Party<S> {
    /// A party that starts from `initial`, at step 0, and keeps later snapshots within
    /// `snapshot_budget` bytes, or just the two that it works from if those alone are larger.
    pub fn new(challenge: Challenge, initial: S, snapshot_budget: u64) -> Self {
        let trees = vec![None; challenge.strides.len()];
        Self {
            challenge,
            timeline: Timeline::new(initial, snapshot_budget),
            stopwatch: Stopwatch::untimed(),
            inner_start: Step(0),
            paused_at: Step(0),
            trees,
        }
    }

    /// Gives the party a clock: a function that returns the time since any fixed instant. It then
    /// spaces its snapshots and its chances to pause by time, where it would otherwise count steps.
    pub fn with_clock(self, clock: fn() -> Duration) -> Self {
        Self { stopwatch: Stopwatch::new(clock), ..self }
    }

    /// The longest that it took to run from one of the kept snapshots to the next, which is about
    /// what reaching any step may take. Without a clock, a step counts as a nanosecond.
    pub fn longest_seek(&self) -> Duration {
        self.timeline.longest_run()
    }

    /// The answer to `prompt`, however long it takes. An entry's proof of work is left at 0.
    pub fn answer<M: Machine<Snapshot = S>>(
        &mut self,
        machine: &mut M,
        prompt: &Prompt,
    ) -> Result<Answer, InvalidPrompt> {
        loop {
            if let Some(answer) = self.work(machine, prompt, || false)? {
                return Ok(answer);
            }
        }
    }

    /// Works on `prompt` until it has the answer, or until `keep_going` says no. Each call makes
    /// progress and ends with a snapshot, from which the next goes on.
    pub fn work<M: Machine<Snapshot = S>>(
        &mut self,
        machine: &mut M,
        prompt: &Prompt,
        keep_going: impl FnMut() -> bool,
    ) -> Result<Option<Answer>, InvalidPrompt> {
        if let Task::Prove { step, .. } = prompt.task {
            let arrived = self.reach(machine, step, keep_going)?;
            return Ok(arrived.then(|| Answer::Prove(machine.access_log())));
        }
        self.commit(machine, prompt.interval, keep_going)?;
        self.answer_from_memory(prompt)
    }

    /// The answer to `prompt`, if it needs no machine.
    pub fn answer_from_memory(&self, prompt: &Prompt) -> Result<Option<Answer>, InvalidPrompt> {
        let Some(tree) = self.commitment(prompt.interval) else { return Ok(None) };
        let answer = match prompt.task {
            Task::Prove { .. } => return Ok(None),
            Task::Commit { .. } => tree
                .last_leaf(prompt.interval.root())
                .map(|proof| Answer::Commit { proof, work: 0 }),
            Task::Open { levels, .. } if levels > Challenge::MAX_OPENING_LEVELS => None,
            Task::Open { node, levels } => tree.open(node, levels).map(Answer::Open),
            Task::Seal { node } => tree.last_leaf(node).map(Answer::Seal),
        };
        answer.map(Some).ok_or(InvalidPrompt)
    }

    /// Works on the commitment to `interval` like [`work`](Self::work), and returns it when whole.
    pub fn commit<M: Machine<Snapshot = S>>(
        &mut self,
        machine: &mut M,
        interval: Interval,
        mut keep_going: impl FnMut() -> bool,
    ) -> Result<Option<&Commitment>, InvalidPrompt> {
        let stage = self.challenge.stage_of(&interval).ok_or(InvalidPrompt)?;
        if stage == 1 {
            self.inner_start = interval.start;
        }
        if self.commitment(interval).is_none() {
            let mut leaves = match self.trees[stage].take() {
                Some((held, Tree::Partial(leaves))) if held == interval => leaves,
                _ => Leaves::default(),
            };
            // A snapshot within the next stride is as good as one at its start.
            let next_leaf = interval.before(Position(leaves.len() + 1));
            machine.restore(self.timeline.nearest(Step(next_leaf.0 - 1)).1);
            self.stopwatch.start(machine.step());
            while leaves.len() < interval.leaves() {
                self.extend(machine, interval, &mut leaves);
                self.stopwatch.end_quantum(machine.step());
                if !keep_going() {
                    break;
                }
            }
            self.save_snapshot(machine);
            self.trees[stage] = Some((interval, Tree::new(interval, leaves)));
        }
        Ok(self.commitment(interval))
    }

    /// Does one quantum of work toward the leaves of `interval`.
    fn extend<M: Machine<Snapshot = S>>(
        &mut self,
        machine: &mut M,
        interval: Interval,
        leaves: &mut Leaves,
    ) {
        let stride_start = interval.before(Position(leaves.len()));
        let missing = interval.leaves() - leaves.len();
        let quantum = self.stopwatch.quantum();
        if machine.step() < stride_start {
            if self.approach(machine, stride_start) && leaves.is_empty() {
                // Every prompt of the stages below starts at or after this step.
                self.save_snapshot(machine);
            }
        } else if machine.is_halted() {
            leaves.push_repeated(machine.state_hash(), missing);
            machine.run_to(interval.end());
        } else if machine.step() == stride_start && interval.stride <= quantum {
            let count = (quantum.steps() >> interval.stride.0).min(QUANTUM_LEAVES);
            machine.hash_strides(interval.stride, count.min(missing), leaves);
        } else if self.approach(machine, stride_start.after(1, interval.stride)) {
            leaves.push(machine.state_hash());
        }
    }

    /// Works like [`work`](Self::work) on bringing `machine` to `step`, and says if it is there.
    pub fn reach<M: Machine<Snapshot = S>>(
        &mut self,
        machine: &mut M,
        step: Step,
        mut keep_going: impl FnMut() -> bool,
    ) -> Result<bool, InvalidPrompt> {
        if step.0 > self.challenge.step_limit.steps() {
            return Err(InvalidPrompt);
        }
        machine.restore(self.timeline.nearest(step).1);
        self.stopwatch.start(machine.step());
        while !self.approach(machine, step) {
            self.stopwatch.end_quantum(machine.step());
            if !keep_going() {
                break;
            }
        }
        self.save_snapshot(machine);
        Ok(machine.step() == step)
    }

    /// Runs one quantum toward `step`, and says if the machine is there.
    fn approach(&self, machine: &mut impl Machine, step: Step) -> bool {
        let pause = machine.step().after(1, self.stopwatch.quantum());
        let next = if machine.is_halted() { step } else { step.min(pause) };
        machine.run_to(next);
        next == step
    }

    fn save_snapshot<M: Machine<Snapshot = S>>(&mut self, machine: &mut M) {
        self.timeline.insert(machine.step(), machine.snapshot(), self.stopwatch.lap());
        self.paused_at = machine.step();
        self.timeline.trim::<M>(&[self.paused_at, self.inner_start]);
    }

    /// The terms.
    pub fn challenge(&self) -> &Challenge {
        &self.challenge
    }

    fn tree(&self, interval: Interval) -> Option<&Tree> {
        self.trees.iter().flatten().find(|held| held.0 == interval).map(|held| &held.1)
    }

    /// The commitment to `interval`, if it is whole and still held.
    pub fn commitment(&self, interval: Interval) -> Option<&Commitment> {
        match self.tree(interval)? {
            Tree::Complete(commitment) => Some(commitment),
            Tree::Partial(_) => None,
        }
    }

    /// The leaves of `interval` so far: what to store, with the snapshots, to resume later.
    pub fn leaves(&self, interval: Interval) -> Option<&Leaves> {
        Some(match self.tree(interval)? {
            Tree::Complete(commitment) => commitment.leaves(),
            Tree::Partial(leaves) => leaves,
        })
    }

    /// The snapshots, earliest first.
    pub fn snapshots(&self) -> impl Iterator<Item = (Step, &S)> {
        self.timeline.iter()
    }

    /// Takes back the first leaves of `interval`, or all of them.
    pub fn recall_leaves(
        &mut self,
        interval: Interval,
        leaves: Leaves,
    ) -> Result<(), InvalidPrompt> {
        let stage =
            self.challenge.stage_of(&interval).filter(|_| leaves.len() <= interval.leaves());
        self.trees[stage.ok_or(InvalidPrompt)?] = Some((interval, Tree::new(interval, leaves)));
        Ok(())
    }

    /// Takes over the work on `interval` that `other` has done for the same machine and strides: the
    /// commitment, if it is whole, and the snapshots within it.
    pub fn adopt<M: Machine<Snapshot = S>>(&mut self, other: &Self, interval: Interval) {
        let Some(stage) = self.challenge.stage_of(&interval) else { return };
        if let Some(complete @ Tree::Complete(_)) = other.tree(interval) {
            self.trees[stage] = Some((interval, complete.clone()));
        }
        match stage {
            1 => self.inner_start = interval.start,
            _ if self.inner_start == Step(0) => self.inner_start = other.inner_start,
            _ => {}
        }
        self.timeline.adopt(&other.timeline, interval.start..=interval.end());
        self.timeline.trim::<M>(&[
            interval.start,
            self.inner_start,
            self.paused_at,
            other.paused_at,
        ]);
    }

    /// Takes back the snapshot of `step`.
    pub fn recall_snapshot(&mut self, step: Step, snapshot: S) {
        self.timeline.insert(step, snapshot, None);
    }
}
