//! Every state, whatever garbage it holds, has a next state and an access log that proves it.
//!
//! The input is the processor, then the first bytes of RAM.
#![no_main]

use prt_emulator_core::{Engine, Machine, PROCESSOR_BYTES, RAM_START, Snapshot};
use prt_protocol::Machine as _;
use std::sync::LazyLock;

static STATES: LazyLock<Vec<Snapshot>> = LazyLock::new(prt_fuzz::states);

fn seed() {
    let input = |state: &Snapshot| {
        let mut memory = [0; 2048];
        state.read(RAM_START, &mut memory).unwrap();
        [&state.processor()[..], &memory].concat()
    };
    prt_fuzz::seed("step", STATES.iter().step_by(4).map(input));
}

libfuzzer_sys::fuzz_target!(init: seed(), |input: &[u8]| {
    let Some((processor, memory)) = input.split_first_chunk::<PROCESSOR_BYTES>() else { return };
    let mut machine = Machine::new(&STATES[0], Engine::Reference);
    machine.write_memory(RAM_START, memory).unwrap();
    prt_fuzz::assert_provable(&machine.snapshot().with_processor(processor), 3);
});
