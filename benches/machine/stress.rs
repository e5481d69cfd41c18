//! The guests that are worst for the engines' caches, and for hashing.

use crate::{
    race::{header, row, timed},
    workloads::{STRIDE, source},
};
use anyhow::Result;
use prt_emulator_core::{Engine, Machine, Snapshot, load};
use prt_protocol::{Leaves, Machine as _, Step, Stride};

/// The loops of `examples/guests/stress.S`, in its order.
const CASES: [&str; 21] = [
    "aliases",
    "rewritten_code",
    "recompiled_code",
    "new_code_pages",
    "new_entries",
    "remapped_code",
    "rewritten_tables",
    "switched_tables",
    "new_tables",
    "traps",
    "csrs",
    "counters",
    "split_accesses",
    "store_beside_code",
    "nans",
    "subnormals",
    "aliases_and_stores",
    "stores_near_each_other",
    "scattered_tables",
    "scattered_calls",
    "store_to_each_page",
];
const STEPS: u64 = 1 << 24;
/// The word of the processor state that holds the length of RAM.
const RAM_LENGTH: usize = 45;

/// A machine at the start of its loop, with no credit saved up from the set-up.
fn start(guest: &Snapshot, case: usize, span: u64, engine: Engine) -> Machine {
    let mut processor = guest.processor();
    processor.as_chunks_mut().0[RAM_LENGTH] = (2 * span).to_le_bytes();
    let mut machine = Machine::new(&guest.with_processor(&processor), Engine::Reference);
    machine.set_register(10, case as u64);
    machine.set_register(12, span);
    machine.run_to(Step(1 << 22));
    Machine::new(&machine.snapshot().at_step(Step(0)), engine)
}

pub fn measure(rounds: u32) -> Result<()> {
    let guest = load(source("examples/guests/stress.elf"))?;
    header(&["loop", "reference, ns a step", "interpreter", "jit", "jit / reference"]);
    for (case, name) in CASES.into_iter().enumerate() {
        let mut best = [f64::INFINITY; 3];
        for _ in 0..rounds {
            for (engine, best) in Engine::ALL.iter().zip(&mut best) {
                let mut machine = start(&guest, case, 128 << 20, *engine);
                *best = best.min(timed(|| machine.run_to(Step(STEPS))).1 * 1e9 / STEPS as f64);
            }
        }
        row(name, best.into_iter().chain([best[2] / best[0]]).map(Some));
    }

    header(&[
        "`store_to_each_page` at the default stride, over",
        "million steps a second: 1 thread",
        "2 threads",
    ]);
    for mib in [16, 128, 512, 1024, 4096] {
        let mut machine = start(&guest, CASES.len() - 1, mib << 20, Engine::default());
        let speeds = [1, 2].map(|threads| {
            machine.set_threads(threads);
            // A node keeps a snapshot several times a second, and each changed page is then copied.
            let commit = |_| {
                let kept = machine.snapshot();
                let strides = (256 / mib).max(1);
                let seconds =
                    timed(|| machine.hash_strides(Stride(STRIDE), strides, &mut Leaves::default()))
                        .1;
                drop(kept);
                (strides << STRIDE) as f64 / seconds / 1e6
            };
            (0..rounds).map(commit).reduce(f64::max)
        });
        row(&format!("{mib} MiB"), speeds);
    }
    Ok(())
}
