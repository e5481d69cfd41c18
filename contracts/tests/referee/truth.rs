//! A real machine's run. What one dispute has computed of it serves the next.

use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_protocol::{Commitment, Hash, Interval, Leaves, Machine as _, Step};
use std::{collections::HashMap, rc::Rc};

pub struct Truth {
    initial: Snapshot,
    machine: Machine,
    commitments: HashMap<Interval, Rc<Commitment>>,
    access_logs: HashMap<Step, Vec<u8>>,
}

impl Truth {
    pub fn of(guest: &str) -> Self {
        let path = format!("{}/../examples/guests/{guest}.elf", env!("CARGO_MANIFEST_DIR"));
        let initial = prt_emulator_core::load(path).unwrap();
        let machine = Machine::new(&initial, Engine::default());
        Self { initial, machine, commitments: HashMap::new(), access_logs: HashMap::new() }
    }

    pub fn initial_hash(&self) -> Hash {
        self.initial.state_hash()
    }

    fn go_to(&mut self, step: Step) {
        if self.machine.step() > step {
            self.machine.restore(&self.initial);
        }
        self.machine.run_to(step);
    }

    pub fn commitment(&mut self, interval: Interval) -> Rc<Commitment> {
        if !self.commitments.contains_key(&interval) {
            self.go_to(interval.start);
            let mut leaves = Leaves::default();
            self.machine.hash_strides(interval.stride, interval.leaves(), &mut leaves);
            self.commitments.insert(interval, Rc::new(Commitment::new(leaves).unwrap()));
        }
        self.commitments[&interval].clone()
    }

    pub fn access_log(&mut self, step: Step) -> Vec<u8> {
        if !self.access_logs.contains_key(&step) {
            self.go_to(step);
            self.access_logs.insert(step, self.machine.access_log());
        }
        self.access_logs[&step].clone()
    }
}
