//! The machine against things that we did not write: the riscv-tests suite, and Spike.

mod assembler;
mod generator;
mod operands;
mod paging;
mod riscv_tests;
mod spike;

use generator::program;
use prt_emulator_core::{Engine, Machine, Snapshot, Verifier};
use prt_protocol::{Machine as _, Step, StepVerifier};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

/// Runs at most `steps` steps, and checks that each one's access log leads to the next state hash.
fn replay_each_step(start: &Snapshot, steps: u64, name: &str) -> Machine {
    let mut machine = Machine::new(start, Engine::Reference);
    while !machine.is_halted() && machine.step() < Step(steps) {
        let replayed = Verifier.next_hash(&machine.state_hash(), &machine.access_log());
        machine.run_to(Step(machine.step().0 + 1));
        assert_eq!(replayed, Ok(machine.state_hash()), "{name}: {machine:?}");
    }
    machine
}

/// Checks that every engine has the same state hash at each of `stops`.
fn compare_engines(start: &Snapshot, stops: &[u64], name: &str) {
    let mut machines: Vec<_> =
        Engine::ALL.iter().map(|&engine| Machine::new(start, engine)).collect();
    // Code that runs once is translated only by an eager JIT.
    let mut eager = Machine::new(start, Engine::Jit);
    eager.make_jit_eager();
    machines.push(eager);
    for &stop in stops {
        machines.iter_mut().for_each(|machine| machine.run_to(Step(stop)));
        let expected = machines[0].state_hash();
        for machine in &mut machines[1..] {
            assert_eq!(machine.state_hash(), expected, "{name}: {machine:?}");
        }
    }
}

#[test]
fn the_engines_agree_on_random_programs() {
    for seed in 0..24 {
        let start = prt_emulator_core::load_elf(&program(seed)).unwrap();
        // Long enough for each snippet to get hot.
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut stops = [(); 12].map(|()| rng.random_range(0..2_000_000));
        stops.sort();
        compare_engines(&start, &stops, &format!("seed {seed}"));
    }
}

#[test]
fn each_step_of_random_programs_replays() {
    for seed in 0..4 {
        let start = prt_emulator_core::load_elf(&program(seed)).unwrap();
        replay_each_step(&start, 10_000, &format!("seed {seed}"));
    }
}
