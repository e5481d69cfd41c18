//! The dishonest machine: a wrapper that makes the honest machine lie.

use crate::cheat::{Change, Lie};
use prt_emulator_core::Snapshot;
use prt_protocol::{Hash, Leaves, Machine, Step, Stride};

/// A lie that only inner commitments show. It falsifies the state hashes between the leaves of the
/// outermost commitment, and leaves the state alone.
#[derive(Debug, Clone, Copy)]
pub(crate) struct InnerLie {
    pub outer: Stride,
    pub salt: Hash,
    /// How many steps after each outermost leaf stay true.
    pub true_steps: u64,
}

impl InnerLie {
    fn hash(&self, step: Step, truth: Hash) -> Hash {
        if step.0 % self.outer.steps() <= self.true_steps {
            truth
        } else {
            Hash::join(&truth, &self.salt)
        }
    }
}

/// Runs the honest machine, and applies `lie` right after its step. The state at that step, and
/// every snapshot from there on, includes the lie.
pub(crate) struct DishonestMachine<'a> {
    pub honest: &'a mut prt_emulator_core::Machine,
    pub lie: Option<Lie>,
    pub inner_lie: Option<InnerLie>,
}

impl DishonestMachine<'_> {
    fn pending(&self) -> Option<Lie> {
        self.lie.filter(|lie| lie.step > self.step())
    }

    /// Flips the bit. An address outside RAM and the drives is ignored.
    fn apply(&mut self, change: Change) {
        let machine = &mut *self.honest;
        let (address, bit) = match change {
            Change::Register(index) => {
                return machine.set_register(index, machine.register(index) ^ 1);
            }
            Change::Memory(address) => (Some(address), 0),
            // Bit 7 is part of a register number or an offset in every format.
            Change::Instruction => (machine.translate(machine.pc()), 7),
        };
        let mut byte = [0];
        if let Some(address) = address.filter(|at| machine.read_memory(*at, &mut byte).is_ok()) {
            let _ = machine.write_memory(address, &[byte[0] ^ 1 << bit]);
        }
    }

    fn hash_without_inner_lie(&mut self, stride: Stride, mut count: u64, leaves: &mut Leaves) {
        if let Some(lie) = self.pending() {
            let before = ((lie.step.0 - 1 - self.step().0) >> stride.0).min(count);
            self.honest.hash_strides(stride, before, leaves);
            count -= before;
            if count > 0 {
                self.run_to(self.step().after(1, stride));
                leaves.push(self.honest.state_hash());
                count -= 1;
            }
        }
        self.honest.hash_strides(stride, count, leaves);
    }
}

impl Machine for DishonestMachine<'_> {
    type Snapshot = Snapshot;

    fn step(&self) -> Step {
        self.honest.step()
    }

    fn run_to(&mut self, step: Step) {
        if let Some(lie) = self.pending().filter(|lie| lie.step <= step) {
            self.honest.run_to(lie.step);
            self.apply(lie.change);
        }
        self.honest.run_to(step);
    }

    fn is_halted(&self) -> bool {
        self.honest.is_halted() && self.pending().is_none() && self.inner_lie.is_none()
    }

    fn state_hash(&mut self) -> Hash {
        let truth = self.honest.state_hash();
        self.inner_lie.map_or(truth, |inner_lie| inner_lie.hash(self.step(), truth))
    }

    fn access_log(&mut self) -> Vec<u8> {
        self.honest.access_log()
    }

    fn snapshot(&mut self) -> Snapshot {
        self.honest.snapshot()
    }

    fn restore(&mut self, snapshot: &Snapshot) {
        self.honest.restore(snapshot);
    }

    fn snapshot_bytes(snapshot: &Snapshot, earlier: &Snapshot) -> u64 {
        prt_emulator_core::Machine::snapshot_bytes(snapshot, earlier)
    }

    fn hash_strides(&mut self, stride: Stride, count: u64, leaves: &mut Leaves) {
        let Some(inner_lie) = self.inner_lie else {
            return self.hash_without_inner_lie(stride, count, leaves);
        };
        let start = self.step();
        let mut truths = Leaves::default();
        self.hash_without_inner_lie(stride, count, &mut truths);
        let truths = truths.runs().flat_map(|(hash, run)| (0..run).map(move |_| hash));
        (1..)
            .zip(truths)
            .for_each(|(at, truth)| leaves.push(inner_lie.hash(start.after(at, stride), truth)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use prt_emulator_core::Engine;
    use prt_protocol::Position;

    #[test]
    fn a_lie_shows_from_its_own_step_on_at_any_stride() {
        let addi = prt_emulator_core::load(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../examples/guests/addi.elf"
        ))
        .unwrap();
        let leaves = |lie, stride: u8| {
            let mut honest = prt_emulator_core::Machine::new(&addi, Engine::default());
            let mut leaves = Leaves::default();
            DishonestMachine { honest: &mut honest, lie, inner_lie: None }.hash_strides(
                Stride(stride),
                1024 >> stride,
                &mut leaves,
            );
            leaves
        };
        let truth = leaves(None, 0);
        for change in [Change::Register(0), Change::Memory(0x8010_0000), Change::Instruction] {
            for step in [1, 15, 16, 17, 900, 1024] {
                let lie = Some(Lie { change, step: Step(step) });
                let dense = leaves(lie, 0);
                let sparse = leaves(lie, 4);
                let first = (0..1024).map(Position).find(|at| dense.get(*at) != truth.get(*at));
                assert_eq!(first, Some(Position(step - 1)), "{lie:?}");
                assert!(
                    (0..64).all(|at| sparse.get(Position(at)) == dense.get(Position(16 * at + 15)))
                );
            }
        }
    }
}
