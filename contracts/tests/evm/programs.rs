//! Each step of whole programs.

use crate::{
    checker::{Agreement, Checker},
    differential::Generator,
};
use prt_emulator_core::{Engine, Machine, Snapshot, load, load_elf};
use prt_protocol::{Machine as _, Step};
use rand::{Rng, SeedableRng, rngs::ChaCha8Rng};
use std::{env, fs, ops::Range};

/// These run for hundreds of millions of steps, or for ever.
const LONG_GUESTS: [&str; 10] = [
    "chase",
    "floats",
    "histogram",
    "matrix",
    "primes",
    "scatter",
    "sha256",
    "sort",
    "spin",
    "visits",
];
const STRESS_LOOPS: u64 = 21;

fn guest(name: &str) -> Snapshot {
    load(format!("{}/../examples/guests/{name}.elf", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn machine(start: &Snapshot) -> Machine {
    Machine::new(start, Engine::default())
}

/// All of the short guests, and `steps` steps at each of three places in each of the others.
pub fn check_guests(checker: &mut Checker, steps: u64) -> Agreement {
    for name in ["addi", "hello"] {
        checker.follow(&mut machine(&guest(name)), u64::MAX)?;
    }
    let stress_loops = (0..STRESS_LOOPS).map(|number| {
        let mut machine = machine(&guest("stress"));
        machine.set_register(10, number);
        machine.set_register(12, 1 << 20);
        machine
    });
    for mut machine in LONG_GUESTS.iter().map(|name| machine(&guest(name))).chain(stress_loops) {
        for skipped in [0, 20_000, 400_000] {
            machine.run_to(Step(machine.step().0 + skipped));
            checker.follow(&mut machine, steps)?;
        }
    }
    Ok(())
}

/// The random programs on which the engines are compared with each other, and with Spike.
pub fn check_random_programs(checker: &mut Checker, seeds: Range<u64>, steps: u64) -> Agreement {
    for seed in seeds {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut generator = Generator(&mut || rng.next_u64());
        checker.follow(&mut machine(&generator.program()), steps)?;
        checker.follow(&mut machine(&generator.garbage()), steps / 10)?;
        checker
            .follow(&mut machine(&load_elf(&crate::generator::program(seed)).unwrap()), steps)?;
    }
    Ok(())
}

/// Each step of riscv-tests. Returns the number of its programs.
pub fn check_riscv_tests(checker: &mut Checker) -> Agreement<usize> {
    let folder = env::var_os("RISCV_TESTS").expect("set RISCV_TESTS to riscv-tests' isa folder");
    let mut paths: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| {
        let name = path.file_name().unwrap().to_string_lossy();
        let is_ours = |group| name.starts_with(&format!("rv64{group}-"));
        ["ui", "um", "ua", "uf", "ud", "uc", "mi", "si"].into_iter().any(is_ours)
            && !name.contains('.')
    });
    for path in &paths {
        let mut machine = machine(&load(path).unwrap());
        checker.follow(&mut machine, 1 << 20)?;
        // The machine has no PMP entries.
        assert!(machine.exit_code() == Some(0) || path.ends_with("rv64mi-p-pmpaddr"), "{path:?}");
    }
    Ok(paths.len())
}
