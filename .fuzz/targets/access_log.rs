//! No access log makes the verifier panic, or give any hash but the true next one.
//!
//! The first byte picks a state, and the rest is the access log.
#![no_main]

use prt_emulator_core::{Engine, Machine, Verifier};
use prt_protocol::{Hash, Machine as _, StepVerifier, Stride};
use std::sync::LazyLock;

/// A state hash, its access log, and the next state hash.
static STEPS: LazyLock<Vec<(Hash, Vec<u8>, Hash)>> = LazyLock::new(|| {
    let step = |state| {
        let mut machine = Machine::new(&state, Engine::Reference);
        let before = machine.state_hash();
        let log = machine.access_log();
        machine.run_to(machine.step().after(1, Stride(0)));
        (before, log, machine.state_hash())
    };
    prt_fuzz::states().into_iter().map(step).collect()
});

fn seed() {
    let inputs = (0..).zip(STEPS.iter()).map(|(index, step)| [&[index], &step.1[..]].concat());
    prt_fuzz::seed("access_log", inputs);
}

libfuzzer_sys::fuzz_target!(init: seed(), |input: &[u8]| {
    let Some((index, log)) = input.split_first() else { return };
    let (before, true_log, after) = &STEPS[usize::from(*index) % STEPS.len()];
    match Verifier.next_hash(before, log) {
        Ok(next) => assert_eq!(next, *after),
        Err(error) => assert!(log != true_log, "{error}"),
    }
});
