//! A party's strategy. Every answer is a function of the prompt and the machine, so a party that
//! restarts with nothing can compute it again.

use crate::{
    Answer, Challenge, Commitment, Interval, Leaves, Machine, Position, Prompt, Step, Task,
    stopwatch::Stopwatch, timeline::Timeline,
};
use std::{sync::Arc, time::Duration};

/// The most leaves in one quantum, which is the work between two chances to pause.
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

/// An honest party in one dispute. It turns prompts into answers, and caches snapshots of type `S`
/// and one commitment for each stage.
///
/// 1. Create it with [`new`](Self::new) from the initial state. Add
///    [`with_clock`](Self::with_clock) if some steps take far longer than others.
/// 2. For each prompt, try [`answer_from_memory`](Self::answer_from_memory). Most moves only read a
///    commitment that the party holds, and need not wait for a machine.
/// 3. Otherwise call [`answer`](Self::answer), which blocks until it is done, or
///    [`work`](Self::work), which can pause. The party borrows the machine only for the call, so
///    one machine can serve many parties in turn.
/// 4. To restart quickly, store [`leaves`](Self::leaves) and [`snapshots`](Self::snapshots), and
///    give them to the new party with [`recall_leaves`](Self::recall_leaves) and
///    [`recall_snapshot`](Self::recall_snapshot). This only saves time: the answers are the same
///    without it.
///
/// ```
/// use prt_protocol::{Challenge, Machine, Party, PartyId, Rules, Stride, toy::Toy};
///
/// let [referee, us] = [PartyId([0; 32]), PartyId([1; 32])];
/// let mut machine = Toy::new(7, 10_000);
/// let challenge = Challenge::new(referee, us, machine.state_hash(), Stride(14), vec![Stride(0)]);
/// let prompt = *Rules::new(challenge.clone())?.standing(&us).prompt().unwrap();
///
/// let mut party = Party::new(challenge, machine.snapshot(), 1 << 20);
/// assert_eq!(party.answer_from_memory(&prompt)?, None);
/// let answer = loop {
///     // Pause at every chance. A real caller would pause when a more urgent prompt arrives.
///     if let Some(answer) = party.work(&mut machine, &prompt, || false)? {
///         break answer;
///     }
/// };
/// assert_eq!(party.answer_from_memory(&prompt)?, Some(answer));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct Party<S> {
    challenge: Challenge,
    timeline: Timeline<S>,
    stopwatch: Stopwatch,
    /// Where the latest interval of stage 1 starts. Every later prompt of that match is at or after
    /// this step, so its snapshot is never dropped.
    inner_start: Step,
    /// Where the machine stood when work last paused.
    paused_at: Step,
    /// For each stage, the latest interval with its commitment.
    trees: Vec<Option<(Interval, Tree)>>,
}

impl<S: Clone> Party<S> {
    /// A party that starts from `initial`, the snapshot of step 0.
    ///
    /// It keeps its later snapshots within `snapshot_budget` bytes. Two are kept even if they
    /// exceed that: where it last paused, and the start of the disputed stride.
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

    /// The longest running time between two neighbouring snapshots, which is about the longest that
    /// reaching any step may take. Without a clock, a step counts as a nanosecond.
    pub fn longest_seek(&self) -> Duration {
        self.timeline.longest_run()
    }

    /// The answer to `prompt`, however long it takes. An entry's proof of work is left at 0.
    ///
    /// # Errors
    ///
    /// As for [`work`](Self::work).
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

    /// Works on `prompt` until it has the answer, or returns `None` once `keep_going` returns
    /// false. Each call makes progress and ends with a snapshot, from which the next call resumes.
    ///
    /// # Errors
    ///
    /// If the prompt's interval is not one of the challenge's, its step is past the step limit, or
    /// it asks for labels that [`answer_from_memory`](Self::answer_from_memory) refuses.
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

    /// The answer to `prompt`, or `None` if computing it needs the machine.
    ///
    /// # Errors
    ///
    /// If the party holds the commitment, but the prompt asks for nodes outside it, or opens more
    /// than [`Challenge::MAX_OPENING_LEVELS`] levels.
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

    /// Works on the commitment to `interval`, pausing as [`work`](Self::work) does, and returns it
    /// once it is complete.
    ///
    /// # Errors
    ///
    /// If `interval` is not one of the challenge's.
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

    /// Brings `machine` toward `step`, pausing as [`work`](Self::work) does, and returns whether it
    /// has arrived.
    ///
    /// # Errors
    ///
    /// If `step` is past the step limit.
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

    /// Runs one quantum toward `step`, and returns whether the machine has arrived.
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

    /// The challenge that the party was created for.
    pub fn challenge(&self) -> &Challenge {
        &self.challenge
    }

    fn tree(&self, interval: Interval) -> Option<&Tree> {
        self.trees.iter().flatten().find(|held| held.0 == interval).map(|held| &held.1)
    }

    /// The commitment to `interval`, if it is complete. Work on another interval of the same stage
    /// replaces it.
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

    /// Restores stored [`leaves`](Self::leaves) of `interval`: all of them, or a prefix. They are
    /// trusted, not checked.
    ///
    /// # Errors
    ///
    /// If `interval` is not one of the challenge's, or has fewer leaves than these.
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

    /// Copies the work that `other` has done on `interval`: the commitment, if it is complete, and
    /// the snapshots within the interval. Both parties must have the same machine and strides.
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

    /// Restores one of the stored [`snapshots`](Self::snapshots).
    pub fn recall_snapshot(&mut self, step: Step, snapshot: S) {
        self.timeline.insert(step, snapshot, None);
    }
}
