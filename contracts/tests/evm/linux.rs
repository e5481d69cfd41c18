//! Steps of a Linux boot and job.

use crate::checker::{Agreement, Checker};
use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_protocol::{Machine as _, Step};
use prt_verifier::internal::isa::processor::{Processor, Word};
use std::{collections::BTreeSet, process::Command};

/// A trap is sought among this many steps.
const WINDOW: u64 = 256;

/// A job that boots and runs `faults.c`. It needs `mmdebstrap` and a C compiler for RISC-V.
pub fn job() -> Snapshot {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("faults");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/evm/faults.c");
    let mut compiler = Command::new("riscv64-linux-gnu-gcc");
    assert!(
        compiler.args(["-O1", "-static", source, "-o"]).arg(&program).status().unwrap().success()
    );
    let mut job = prt_linux::Job::new("job");
    job.program = Some(program);
    job.build(&folder.path().join("job"), |_| {}).unwrap();
    prt_emulator_core::load(folder.path().join("job/power-on.toml")).unwrap()
}

/// Checks about `count` steps, spread evenly from the boot to the power-off.
pub fn check_evenly(checker: &mut Checker, job: &Snapshot, count: u64) -> Agreement {
    let mut machine = Machine::new(job, Engine::default());
    machine.run_to(Step(1 << 36));
    assert_eq!(machine.exit_code(), Some(0));
    let steps = machine.steps_run();
    let mut machine = Machine::new(job, Engine::default());
    for sample in 0..=count {
        machine.run_to(Step((steps - 1) * sample / count));
        checker.follow(&mut machine, 1)?;
    }
    Ok(())
}

/// Checks each step around the first trap of each cause, for M-mode and for S-mode.
pub fn check_traps(checker: &mut Checker, job: &Snapshot) -> Agreement {
    let mut scout = Machine::new(job, Engine::default());
    let mut follower = Machine::new(job, Engine::default());
    let mut seen = BTreeSet::new();
    while !scout.is_halted() {
        let start = scout.step();
        scout.run_to(Step(start.0 + WINDOW));
        let processor = Processor::from_bytes(&scout.processor());
        let is_new =
            [Word::MCAUSE, Word::SCAUSE].map(|word| seen.insert((word.0, processor[word])));
        if is_new.contains(&true) {
            follower.run_to(start);
            checker.follow(&mut follower, WINDOW)?;
        }
    }
    Ok(())
}
