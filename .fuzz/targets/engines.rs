//! The interpreter and the JIT take any state where the reference engine takes it.
//!
//! The input seeds a generator of programs and states, and then overrules its choices: each record
//! of ten bytes names a choice and gives its value.
#![no_main]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../emulator/tests/machine/differential.rs"]
mod differential;

use std::collections::BTreeMap;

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
    let mut dice = differential::Dice(&mut next);
    let start = if kind % 4 == 0 { dice.garbage() } else { dice.program() };
    dice.compare_engines(&start, 6000);
});

/// Spreads each bit over all the others.
fn mix(value: u64) -> u64 {
    (0..3).fold(value, |value, _| {
        (value ^ value >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
    })
}
