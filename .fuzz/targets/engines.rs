//! The interpreter and the JIT take any state where the reference engine takes it, and not much more slowly.
//!
//! The input seeds a generator of programs and states, and then overrules its choices: each record
//! of ten bytes names a choice and gives its value.
#![no_main]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../emulator/tests/machine/differential.rs"]
mod differential;

use prt_emulator_core::{Engine, Machine, Snapshot};
use prt_protocol::{Machine as _, Step};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

const TIMED_STEPS: u64 = 1 << 19;
/// An engine fails if it takes this many times as long as the reference, beyond the credit that it starts with.
const SLOWEST: u32 = 3;
const FIRST_CREDIT: Duration = Duration::from_millis(5);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(([kind, seed @ ..], records)) = input.split_first_chunk::<9>() else { return };
    let choice = |&[low, high, value @ ..]: &[u8; 10]| {
        (u16::from_le_bytes([low, high]).into(), u64::from_le_bytes(value))
    };
    let overruled: BTreeMap<u64, u64> = records.as_chunks().0.iter().map(choice).collect();
    let mut count = 0;
    let mut next = || {
        count += 1;
        overruled
            .get(&(count - 1))
            .copied()
            .unwrap_or_else(|| mix(mix(u64::from_le_bytes(*seed)).wrapping_add(count)))
    };
    let mut generator = differential::Generator(&mut next);
    let start = if kind % 4 == 0 { generator.garbage() } else { generator.program() };
    generator.compare_engines(&start, 6000);
    for engine in [Engine::Interpreter, Engine::Jit] {
        // A busy host can spoil one measurement.
        let is_fast =
            |_| time(&start, engine) < FIRST_CREDIT + SLOWEST * time(&start, Engine::Reference);
        assert!((0..5).any(is_fast), "the {engine} is far slower than the reference engine");
    }
});

fn time(start: &Snapshot, engine: Engine) -> Duration {
    let mut machine = Machine::new(start, engine);
    let began = Instant::now();
    machine.run_to(Step(TIMED_STEPS));
    began.elapsed()
}

/// Spreads each bit over all the others.
fn mix(value: u64) -> u64 {
    (0..3).fold(value, |value, _| {
        (value ^ value >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
    })
}
