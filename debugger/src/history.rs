//! A machine that can go back: it restores a snapshot, and runs from there.

use prt_emulator_core::{Machine, Snapshot};
use prt_protocol::{Machine as _, Step};
use std::collections::BTreeMap;

/// A run leaves a checkpoint this often.
const CHECKPOINT_EVERY: u64 = 1 << 25;
/// Going to a step leaves checkpoints this far before it, since the next wish is often the step before.
const LADDER: [u64; 3] = [1 << 20, 1 << 14, 1 << 8];
const MAX_CHECKPOINTS: usize = 256;
const MAX_BYTES: usize = 3 << 30;

struct Checkpoint {
    snapshot: Snapshot,
    /// What it does not share with the one before.
    bytes: usize,
}

pub struct History<'a> {
    pub(crate) machine: &'a mut Machine,
    /// By step. The first is where the history begins, and stays.
    checkpoints: BTreeMap<u64, Checkpoint>,
    /// The furthest step so far. What the machine prints before it has been printed already.
    frontier: u64,
}

impl<'a> History<'a> {
    /// It begins where `machine` is.
    pub fn new(machine: &'a mut Machine) -> Self {
        let mut history = Self { machine, checkpoints: BTreeMap::new(), frontier: 0 };
        history.begin_here();
        history
    }

    pub fn machine(&mut self) -> &mut Machine {
        self.machine
    }

    /// Forgets the past and the future, as after a change that running again would not repeat.
    pub(crate) fn begin_here(&mut self) {
        self.checkpoints.clear();
        self.frontier = self.step();
        self.add_checkpoint();
    }

    /// It does not count on past a halt.
    pub fn step(&self) -> u64 {
        self.machine.steps_run()
    }

    pub(crate) fn first(&self) -> &Snapshot {
        &self.checkpoints.values().next().expect("the first stays").snapshot
    }

    pub(crate) fn frontier(&self) -> u64 {
        self.frontier
    }

    /// The step of the last checkpoint before `step`.
    pub(crate) fn checkpoint_before(&self, step: u64) -> Option<u64> {
        self.checkpoints.range(..step).next_back().map(|(step, _)| *step)
    }

    /// Lets `run` take up to `limit`, but no further than the frontier or the next checkpoint that is due. It gets the
    /// most steps to take.
    fn advance(&mut self, limit: u64, run: impl FnOnce(&mut Machine, u64)) {
        let from = self.step();
        let is_replay = from < self.frontier;
        let due = (from / CHECKPOINT_EVERY + 1).saturating_mul(CHECKPOINT_EVERY);
        let end = if is_replay { limit.min(self.frontier) } else { limit };
        run(self.machine, end.min(due) - from);
        if is_replay {
            self.machine.take_console_parts();
        }
        self.frontier = self.frontier.max(self.step());
        if self.step() == due {
            self.add_checkpoint();
        }
    }

    /// As [`Machine::run_to_pause`], up to the step `limit`, which must not lie behind.
    pub(crate) fn run_to_pause(&mut self, limit: u64) {
        self.advance(limit, Machine::run_to_pause);
    }

    fn run_to(&mut self, target: u64) {
        while self.step() < target && !self.machine.is_halted() {
            self.advance(target, |machine, steps| machine.run_to(Step(machine.step().0 + steps)));
        }
    }

    /// Goes to `target`, or to the halt if that comes first. It must not lie before the history begins.
    pub fn go_to(&mut self, target: u64) {
        let (&step, checkpoint) =
            self.checkpoints.range(..=target).next_back().expect("it is in the history");
        if !(step..=target).contains(&self.step()) {
            self.machine.restore(&checkpoint.snapshot);
        }
        self.run_to(target);
    }

    /// As [`go_to`](Self::go_to), and makes it cheap to go a little further back.
    pub(crate) fn go_back_to(&mut self, target: u64) {
        for distance in LADDER {
            if self.checkpoint_before(target + 1).is_some_and(|step| target - step > 2 * distance) {
                self.go_to(target - distance);
                self.add_checkpoint();
            }
        }
        self.go_to(target);
    }

    fn add_checkpoint(&mut self) {
        let step = self.step();
        if self.checkpoints.contains_key(&step) {
            return;
        }
        let snapshot = self.machine.snapshot().at_step(Step(step));
        self.checkpoints.insert(step, Checkpoint { snapshot, bytes: 0 });
        self.measure_from(step);
        loop {
            let is_memory_short =
                self.checkpoints.values().map(|one| one.bytes).sum::<usize>() > MAX_BYTES;
            if !is_memory_short && self.checkpoints.len() <= MAX_CHECKPOINTS {
                break;
            }
            let Some(evicted) = self.least_useful(is_memory_short) else { break };
            self.checkpoints.remove(&evicted);
            self.measure_from(evicted);
        }
    }

    /// Updates the bytes of the checkpoints that a change at `step` affects.
    fn measure_from(&mut self, step: u64) {
        let mut earlier =
            self.checkpoints.range(..step).next_back().map(|(_, one)| one.snapshot.clone());
        for (_, checkpoint) in self.checkpoints.range_mut(step..).take(2) {
            checkpoint.bytes =
                earlier.map_or(0, |earlier| checkpoint.snapshot.unshared_bytes(Some(&earlier)));
            earlier = Some(checkpoint.snapshot.clone());
        }
    }

    /// The checkpoint that leaves the smallest gap for its distance from here, so that they thin out with distance. If
    /// memory is short, that is for each byte that it frees.
    fn least_useful(&self, is_memory_short: bool) -> Option<u64> {
        let all: Vec<_> =
            self.checkpoints.iter().map(|(step, checkpoint)| (*step, checkpoint.bytes)).collect();
        let loss = |[(before, _), (step, bytes), (after, next_bytes)]: &[(u64, usize); 3]| {
            let freed = if is_memory_short { *bytes.min(next_bytes) } else { 1 };
            (after - before) as f64 / (step.abs_diff(self.step()) as f64 + 1.0) / freed as f64
        };
        all.array_windows()
            .min_by(|one, other| loss(one).total_cmp(&loss(other)))
            .map(|[_, (step, _), _]| *step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_emulator_core::{Engine, load_elf};

    #[test]
    fn going_back_gives_the_same_states_with_a_bounded_number_of_checkpoints() {
        let initial = load_elf(include_bytes!("../../examples/guests/sort.elf")).unwrap();
        let mut plain = Machine::new(&initial, Engine::default());
        let hash_at = |target| {
            plain.run_to(Step(target));
            (target, plain.state_hash())
        };
        let hashes: Vec<_> = (0..400).map(|index| index * 1237).map(hash_at).collect();

        let mut machine = Machine::new(&initial, Engine::default());
        let mut history = History::new(&mut machine);
        for (target, hash) in hashes.iter().chain(hashes.iter().rev()) {
            history.go_back_to(*target);
            assert_eq!((history.step(), history.machine.state_hash()), (*target, *hash));
        }
        assert_eq!(history.checkpoints.len(), MAX_CHECKPOINTS);
    }

    #[test]
    fn a_replay_prints_nothing_again() {
        let initial = load_elf(include_bytes!("../../examples/guests/hello.elf")).unwrap();
        let mut machine = Machine::new(&initial, Engine::default());
        machine.capture_console(true);
        let mut history = History::new(&mut machine);
        history.go_to(u64::MAX);
        let end = history.step();
        assert!(!history.machine.take_console().is_empty());
        history.go_back_to(1);
        history.go_to(u64::MAX);
        assert_eq!((history.step(), history.machine.take_console()), (end, Vec::new()));
    }
}
